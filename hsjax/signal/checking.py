"""What every public array function asks of its arguments. Its annotations are the contract."""

import functools
import inspect
import math
import numbers
from collections.abc import Callable
from typing import Any, TypeVar, cast, get_args

import jax
import jax.numpy as jnp
import numpy as np

from hsjax.errors import InputError

F = TypeVar("F", bound=Callable[..., Any])
Axes = tuple[str, ...]

_LENGTHS = ("length", "n_frames")
_MAY_BE_ZERO = ("level", "context", "n_masks", "length", "win_length", "max_partners")
_MOST_CHANNELS, _ROWS_PER_CHANNEL = 8, 100


def checked(function: F) -> F:
    """Makes a function refuse wrong shapes, lengths and options by name, and accept an empty batch.

    Lists become arrays, and whole floats become integers where those are wanted.
    """
    return _wrap(function, None)


def checked_finite(name: str = "x") -> Callable[[F], F]:
    """As `checked`, for a function whose arithmetic would hide a NaN in the named argument.

    Values that can be seen are refused. Under `jit`, that signal's results are NaN, or -1 if they are integers.
    """
    return functools.partial(_wrap, must_be_finite=name)


def whole_number(name: str, value: Any, *, least: int = 1) -> int:
    """Returns `value` as an `int`, if it is one in all but its type."""
    number = _number(name, value)
    if not math.isfinite(number) or number != int(number):
        raise InputError(f"{name} must be a whole number, got {value}")
    if number < least:
        raise InputError(f"{name} must be at least {least}, got {value}")
    return int(number)


def is_traced(*values: Any) -> bool:
    """Tells whether any of the values is hidden by a JAX transformation."""
    return any(isinstance(value, jax.core.Tracer) for value in values)


def _wrap(function: F, must_be_finite: str | None) -> F:
    signature = inspect.signature(function)
    kinds = {name: parameter.annotation for name, parameter in signature.parameters.items()}
    shapes = {name: axes for name, kind in kinds.items() if name not in ("key", *_LENGTHS) and (axes := _axes(kind))}
    main = must_be_finite or next(iter(shapes), "")
    length_name = next((name for name in _LENGTHS if kinds.get(name, int) is not int), "")

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        bound = signature.bind(*args, **kwargs)
        given = bound.arguments
        try:
            for name, value in given.items():
                if name in shapes and (value is not None or name == main):
                    given[name] = _array(name, value, shapes[name], is_main=name == main)
                elif name != length_name:
                    given[name] = _option(name, value, kinds[name])
            if main and given.get(length_name) is not None:
                given[length_name] = _length(length_name, given[length_name], given[main], shapes[main])
        except InputError as error:
            raise InputError(f"{function.__name__}: {error}") from None
        if main and 0 in (batch := _batch(given[main], shapes[main])):
            return _empty_results(function, bound, batch)
        if not must_be_finite:
            return function(*bound.args, **bound.kwargs)
        spoilt = _not_finite(main, given[main], shapes[main], given.get(length_name))
        if is_traced(spoilt):
            return jax.tree.map(functools.partial(_mark, spoilt), function(*bound.args, **bound.kwargs))
        if spoilt.any():
            where = f", in the signal at {np.argwhere(spoilt)[0].tolist()}" if spoilt.ndim else ""
            raise InputError(f"{function.__name__}: some values of {main} are not finite (NaN or infinite){where}")
        return function(*bound.args, **bound.kwargs)

    return cast(F, wrapper)


def _axes(annotation: Any) -> Axes:
    described = (getattr(kind, "dim_str", None) for kind in (annotation, *get_args(annotation)))
    return next((tuple(text.split()) for text in described if isinstance(text, str)), ())


def _named(axes: Axes) -> Axes:
    return axes[1:] if axes[0] == "..." else axes


def _batch(x: Any, axes: Axes) -> tuple[int, ...]:
    return tuple(x.shape[: x.ndim - len(_named(axes))])


def _array(name: str, value: Any, axes: Axes, *, is_main: bool) -> Any:
    try:
        x = value if isinstance(value, jax.Array | np.ndarray) else _from_sequence(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers ({error})") from error
    if not any(jnp.issubdtype(x.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        raise InputError(f"{name} must hold real numbers, got {x.dtype}")
    named = _named(axes)
    sizes = dict(zip(named[::-1], x.shape[::-1], strict=False))
    has_rank = x.ndim == len(named) or (x.ndim > len(named) and named != axes)
    if not has_rank or any(axis.isdecimal() and int(axis) != size for axis, size in sizes.items()):
        hint = "; use jax.vmap for a batch" if x.ndim > len(named) and not has_rank else ""
        raise InputError(f"{name} must have shape ({', '.join(axes)}), got {x.shape}{hint}")
    if is_main and (empty := [axis for axis, size in sizes.items() if size == 0 and axis != "batch"]):
        raise InputError(f"{name} has shape {x.shape}, so its {empty[0]} axis is empty")
    is_brief = axes == ("...", "time") and x.ndim > 1 and x.shape[-1] <= _MOST_CHANNELS
    if is_brief and x.shape[-2] >= _ROWS_PER_CHANNEL * x.shape[-1]:
        raise InputError(
            f"{name} has shape {x.shape}, which looks like (time, channels), but time is the last axis; "
            f"transpose it, or use jax.vmap if each signal really has {x.shape[-1]} samples"
        )
    return x


def _from_sequence(value: Any) -> Any:
    try:
        return np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value)


def _number(name: str, value: Any) -> float:
    if is_traced(value):
        raise InputError(f"{name} fixes shapes or constants, so it cannot be traced; make it static, or bind it first")
    number = value.item() if getattr(value, "shape", None) == () else value
    if not isinstance(number, numbers.Real):
        raise InputError(f"{name} must be a number, got {value!r}")
    return cast(float, number)


def _option(name: str, value: Any, annotation: Any) -> Any:
    if annotation is int or (annotation == int | None and value is not None):
        return whole_number(name, value, least=0 if name in _MAY_BE_ZERO else 1)
    if name == "sample_rate" and not 0 < (value := _number(name, value)) < math.inf:
        raise InputError(f"sample_rate must be positive and finite, got {value}")
    if isinstance(value, float | np.floating) and math.isnan(value):
        raise InputError(f"{name} is NaN")
    return value


def _padded_axis(axes: Axes) -> int:
    """Counts from the end."""
    return next(at - len(axes) for at, axis in enumerate(axes) if axis in ("time", "frames"))


def _length(name: str, value: Any, x: Any, axes: Axes) -> Any:
    length, batch, size = _from_sequence(value), _batch(x, axes), x.shape[_padded_axis(axes)]
    if length.ndim > len(batch) or any(n not in (1, b) for n, b in zip(length.shape[::-1], batch[::-1], strict=False)):
        raise InputError(f"{name} must be one number, or have the batch's shape {batch}, got shape {length.shape}")
    if not is_traced(length) and (is_wrong := (length < 0) | (length > size) | (length != np.floor(length))).any():
        raise InputError(f"{name} must be a whole count from 0 to the array's {size}, got {length[is_wrong][0]}")
    if isinstance(value, int) or (is_traced(length) and jnp.issubdtype(length.dtype, jnp.signedinteger)):
        return value
    return length.astype(np.int32)


def _empty_results(function: Callable[..., Any], bound: inspect.BoundArguments, batch: tuple[int, ...]) -> Any:
    def stand_in(value: Any) -> Any:
        is_empty = 0 in getattr(value, "shape", ())
        return jnp.ones([size or 1 for size in value.shape], jnp.result_type(value)) if is_empty else value

    def call() -> Any:
        return function(*map(stand_in, bound.args), **{name: stand_in(value) for name, value in bound.kwargs.items()})

    return jax.tree.map(lambda y: jnp.zeros((*batch, *y.shape[len(batch) :]), y.dtype), jax.eval_shape(call))


def _not_finite(name: str, x: Any, axes: Axes, length: Any) -> Any:
    """Marks each signal of the batch that has such a value outside its padding. A log probability may be -∞."""
    xp = np if isinstance(x, np.ndarray) and not is_traced(length) else jnp
    is_bad, own = ~(x < math.inf) if name.startswith("log_") else ~xp.isfinite(x), len(_named(axes))
    if length is not None:
        axis = _padded_axis(axes)
        positions = xp.arange(x.shape[axis]).reshape(-1, *[1] * (-1 - axis))
        is_bad = is_bad & (positions < xp.reshape(length, (*np.shape(length), *[1] * own)))
    return is_bad.any(axis=tuple(range(-own, 0)))


def _mark(spoilt: jax.Array, result: jax.Array) -> jax.Array:
    result = jnp.asarray(result)
    mark = False if result.dtype == bool else -1 if jnp.issubdtype(result.dtype, jnp.integer) else math.nan
    return jnp.where(spoilt.reshape(*spoilt.shape, *[1] * (result.ndim - spoilt.ndim)), mark, result)
