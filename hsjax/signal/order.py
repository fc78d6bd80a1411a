"""A few order statistics, without sorting where sorting is slow."""

import functools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

_MOST_RANKS, _SLICES = 64, 10


def order_statistics(x: Float[Array, "... time"], ranks: np.ndarray | Array) -> Float[Array, "... ranks"]:
    """Returns `sort(x)[..., ranks]`, without a gradient. Traced ranks have the batch axes of `x`."""
    x, by_sorting = jax.lax.stop_gradient(x), functools.partial(_by_sorting, ranks=ranks)
    if x.dtype != jnp.float32 or ranks.shape[-1] > _MOST_RANKS or x.shape[-1] >= 1 << 24:
        return by_sorting(x)
    return jax.lax.platform_dependent(x, cpu=functools.partial(_by_bisection, ranks=ranks), default=by_sorting)


def largest(arrays: Iterable[Array]) -> Array:
    """The elementwise maximum. It keeps only the first array's NaNs, and so takes a third of the instructions."""
    return functools.reduce(lambda a, b: jnp.where(b > a, b, a), arrays)


def ordered_bits(x: Float[Array, "..."]) -> Int[Array, "..."]:
    """Maps float32 values to integers in the same order, and neighbouring values to neighbouring integers."""
    return _reverse_negatives(jax.lax.bitcast_convert_type(x, jnp.int32))


def _reverse_negatives(bits: Array) -> Array:
    """As integers, negative floats run backwards. This is its own inverse."""
    return jnp.where(bits < 0, bits ^ 0x7FFFFFFF, bits)


def _by_sorting(x: Array, ranks: np.ndarray | Array) -> Array:
    ordered = jnp.sort(x, axis=-1)
    return ordered[..., ranks] if ranks.ndim == 1 else jnp.take_along_axis(ordered, ranks, axis=-1)


def _by_bisection(x: Array, ranks: np.ndarray | Array) -> Array:
    """Finds each answer bit by bit, from counts of the smaller samples. Counting vectorises, and sorting does not."""
    padded = jnp.pad(x, [*[(0, 0)] * (x.ndim - 1), (0, -x.shape[-1] % _SLICES)], constant_values=jnp.inf)
    keys = ordered_bits(padded).reshape(*x.shape[:-1], 1, _SLICES, -1)

    def next_bit(step: Array, found: Array) -> Array:
        trial = found + (jnp.int32(1) << (31 - step).astype(jnp.int32))  # The first step wraps round to 0.
        below = sum((keys[..., i, :] < trial[..., None]).astype(x.dtype) for i in range(_SLICES))
        return jnp.where(below @ jnp.ones(keys.shape[-1], x.dtype) <= ranks, trial, found)

    least = jnp.full((*x.shape[:-1], ranks.shape[-1]), np.iinfo(np.int32).min, jnp.int32)
    return jax.lax.bitcast_convert_type(_reverse_negatives(jax.lax.fori_loop(0, 32, next_bit, least)), x.dtype)
