"""Piecewise aggregate approximation (Keogh et al. 2001), with the segments of pyts."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hsjax.errors import InputError
from hsjax.signal.arguments import Length, is_traced
from hsjax.signal.padding import lengths_of, slices_at


def check_size(x: Array, size: int, length: Length) -> None:
    """Refuses more segments than a signal has samples, if its length can be seen."""
    shortest = x.shape[-1] if length is None or is_traced(length) else np.min(np.asarray(length))
    if not 1 <= size <= shortest:
        raise InputError(f"size must lie between 1 and the signal's {shortest} samples, got {size}")


def segment_means(x: Float[Array, "... time"], size: int, length: Length) -> Float[Array, "... size"]:
    """Averages each of `size` nearly equal parts of each signal. A length below `size` gives NaN."""
    time = x.shape[-1]
    if length is not None:
        ends, room = segment_bounds(lengths_of(x, length), size), min(time // size + 1, time)
        starts = jnp.minimum(ends[..., :-1], time - room)
        places = starts[..., None] + np.arange(room)
        is_inside = (places >= ends[..., :-1, None]) & (places < ends[..., 1:, None])
        return jnp.where(is_inside, slices_at(x[..., None, :], starts, room), 0).sum(axis=-1) / jnp.diff(ends)
    if time % size == 0:
        return x.reshape(*x.shape[:-1], size, -1).mean(axis=-1)
    bounds = np.linspace(0, time, size + 1).astype(int)
    widths = np.diff(bounds)[:, None]
    offsets = np.arange(widths.max())
    segments = x[..., np.minimum(bounds[:-1, None] + offsets, time - 1)]
    return (segments * ((offsets < widths) / widths).astype(x.dtype)).sum(axis=-1)


def segment_bounds(length: Int[Array, "... 1"], size: int) -> Int[Array, "... size+1"]:
    """Equals `np.linspace(0, length, size + 1).astype(int)`, in 32-bit integers.

    NumPy multiplies a step that it has rounded to 53 bits. If that step is low, a bound that should be a whole number
    can fall just short of it, and so lose 1. It does when the summed error passes half of the bound's last bit.
    """
    index, (whole, rest) = np.arange(size + 1), jnp.divmod(length, size)
    exact = index * whole + index * rest // size
    step_exponent, bound_exponent = (31 - jax.lax.clz(jnp.maximum(value, 1)) for value in (whole, exact - 1))
    # What the step loses, in `size`ths of its last bit, if that is less than half of one.
    lost = rest * jnp.array([pow(2, 52 - exponent, size) for exponent in range(31)])[step_exponent] % size
    is_short = (2 * lost < size) & (2 * index * lost > size << jnp.maximum(bound_exponent - step_exponent, 0))
    return exact - (is_short & (index * rest % size == 0) & (index < size))
