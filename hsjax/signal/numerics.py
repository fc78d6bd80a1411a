"""Keeping the host program's JAX settings out of hsjax's arithmetic."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def standard_numerics() -> Iterator[None]:
    """Turns off 64-bit types and strict promotion, in a `with` block or as the decorator `@standard_numerics()`.

    The settings belong to a thread, so a worker thread must enter this itself. Decorating a generator has no effect,
    because its body runs after the call has returned.
    """
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
