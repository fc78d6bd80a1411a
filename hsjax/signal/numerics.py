"""Keeping the host program's JAX settings out of hsjax's arithmetic."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

Decorated = TypeVar("Decorated", bound=Callable[..., Any])

_NARROWER = {"float64": "float32", "complex128": "complex64", "int64": "int32", "uint64": "uint32"}


class standard_numerics(contextlib.ExitStack):
    """Turns off 64-bit types and strict promotion, in a `with` block or as the decorator `@standard_numerics()`.

    A decorated function gets its 64-bit JAX arrays in 32 bits. On a class, it decorates the constructor, `__call__` and
    the public methods.

    The settings belong to a thread and to the moment of tracing. Whatever runs elsewhere or later must enter this
    itself: a worker thread, the body of a generator, or the rule of a `custom_jvp`.
    """

    def __enter__(self) -> "standard_numerics":
        for setting in jax.enable_x64(False), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            self.enter_context(setting)
        return self

    def __call__(self, target: Decorated) -> Decorated:
        if inspect.isclass(target):
            for name, method in list(vars(target).items()):
                if inspect.isfunction(method) and (name in ("__init__", "__call__") or not name.startswith("_")):
                    setattr(target, name, self(method))
            return target

        @functools.wraps(target)
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            with standard_numerics():
                return target(*map(_narrow, args), **{name: _narrow(value) for name, value in kwargs.items()})

        return cast(Decorated, wrapper)


def _narrow(value: Any) -> Any:
    """Any other argument stays the same object, so that the function can still change it."""
    if not _is_wide(value):
        return value
    with jax.enable_x64(True):  # Without it, JAX takes a float64 array for a float32 one and converts nothing.
        return jax.tree.map(lambda leaf: leaf.astype(_NARROWER[leaf.dtype.name]) if _is_wide(leaf) else leaf, value)


def _is_wide(value: Any) -> bool:
    if isinstance(value, list | tuple | dict):
        return any(map(_is_wide, value.values() if isinstance(value, dict) else value))
    return isinstance(value, jax.Array) and value.dtype.name in _NARROWER
