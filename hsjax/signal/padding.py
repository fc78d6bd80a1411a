"""Recordings of different lengths in arrays of a few sizes.

Functions that take `length` read only the first `length` samples, so padding never changes their result.
`length` is an integer, or an integer array with the batch shape of `x`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hsjax.signal.arguments import Length, NonNegativeInt
from hsjax.signal.checking import checked
from hsjax.signal.plain_calls import SMALLEST_BUCKET, bucketed, power_of_two


@checked
def bucket_size(length: NonNegativeInt) -> int:
    """Returns the padded size for `length` samples: the next power of two, and at least 4096.

    Examples:
        >>> [bucket_size(n) for n in (10, 5000, 8000, 9000)]
        [4096, 8192, 8192, 16384]
    """
    return max(SMALLEST_BUCKET, power_of_two(length))


@checked
def pad_to_bucket(x: Float[np.ndarray, "... time"]) -> Float[np.ndarray, "... bucket"]:
    """Appends zeros to host data, up to its `bucket_size`."""
    return np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, bucket_size(x.shape[-1]) - x.shape[-1])])


def lengths_of(x: Array, length: Length) -> Int[Array, "... 1"]:
    """Returns the true length of each signal, shaped to broadcast against `x`."""
    return jnp.broadcast_to(jnp.asarray(x.shape[-1] if length is None else length), x.shape[:-1])[..., None]


def valid_mask(x: Array, length: Length) -> Bool[Array, "... time"]:
    """Marks the samples of `x` that are not padding."""
    return jnp.arange(x.shape[-1]) < lengths_of(x, length)


def zero_padding(x: Float[Array, "... time"], length: Length) -> Float[Array, "... time"]:
    """Sets the padding to zero."""
    return x if length is None else jnp.where(valid_mask(x, length), x, 0)


def zero_frames(x: Float[Array, "... frames bins"], n_frames: Length) -> Float[Array, "... frames bins"]:
    """As `zero_padding`, where time is the last axis but one."""
    return x if n_frames is None else jnp.where(valid_mask(x[..., 0], n_frames)[..., None], x, 0)


def frame_mean(x: Float[Array, "... frames bins"], n_frames: Length) -> Float[Array, "... 1 bins"]:
    """Averages over the frames that are not padding."""
    if n_frames is None:
        return x.mean(axis=-2, keepdims=True)
    count = jnp.maximum(lengths_of(x[..., 0], n_frames), 1)
    return zero_frames(x, n_frames).sum(axis=-2, keepdims=True) / count[..., None]


@checked
@bucketed()
def repeat_to(x: Float[Array, "... time"], *, size: int, length: Length = None) -> Float[Array, "... size"]:
    """Cuts each signal to `size` samples, or loops it until it has that many."""
    return jnp.take_along_axis(jnp.asarray(x), jnp.arange(size) % jnp.maximum(lengths_of(x, length), 1), axis=-1)


def slices_at(x: Array, starts: Array, size: int) -> Array:
    """Takes `size` samples of each signal from its own start, which is moved to lie within the signal."""
    take = jnp.vectorize(lambda y, at: jax.lax.dynamic_slice(y, (at,), (size,)), signature="(p),()->(t)")
    return take(x, starts)


def place_at(x: Array, parts: Array, starts: Array) -> Array:
    """Overwrites each signal with its own part, from its own start."""
    place = jnp.vectorize(lambda y, part, at: jax.lax.dynamic_update_slice(y, part, (at,)), signature="(t),(r),()->(t)")
    return place(x, parts, starts)


def pad_time(x: Array, before: int, after: int, mode: str = "constant") -> Array:
    """Pads the last axis."""
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(before, after)], mode=mode)


def as_float(x: Array) -> Array:
    """Converts integer and half-precision samples to float32, and leaves other types alone."""
    x = jnp.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.inexact) and x.dtype.itemsize >= 4 else x.astype(jnp.float32)
