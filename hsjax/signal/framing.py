"""Cutting a signal into overlapping frames."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hsjax.errors import InputError
from hsjax.signal.checking import checked
from hsjax.signal.padding import pad_time
from hsjax.signal.plain_calls import bucketed


@checked
@bucketed(
    sizes=lambda call: {"frames": 1 + (call.time - call.frame_length) // call.hop_length},
    shortest=lambda call: call.frame_length,
)
def frame(
    x: Float[Array, "... time"], *, frame_length: int, hop_length: int
) -> Float[Array, "... frames frame_length"]:
    """Returns every whole frame of `x`, without padding.

    Examples:
        >>> frame(jnp.arange(6), frame_length=3, hop_length=2).tolist()
        [[0, 1, 2], [2, 3, 4]]
    """
    if hop_length < 1 or not 1 <= frame_length <= x.shape[-1]:
        raise InputError(f"cannot cut {x.shape[-1]} samples into frames of {frame_length} with a hop of {hop_length}")
    n_frames = 1 + (x.shape[-1] - frame_length) // hop_length
    hops_per_frame = -(-frame_length // hop_length)
    if hops_per_frame > 64:
        return jnp.asarray(x)[..., hop_length * np.arange(n_frames)[:, None] + np.arange(frame_length)]
    # Joining shifted views of whole hops copies contiguous memory, which a gather does not.
    needed = (n_frames + hops_per_frame - 1) * hop_length
    hops = pad_time(x, 0, max(0, needed - x.shape[-1]))[..., :needed].reshape(*x.shape[:-1], -1, hop_length)
    return jnp.concatenate([hops[..., i : i + n_frames, :] for i in range(hops_per_frame)], axis=-1)[..., :frame_length]


def sum_frames(frames: Float[Array, "frames frame_length"], hop_length: int) -> Float[Array, " time"]:
    """Adds frames up where they overlap, as a few shifted arrays. A GPU may take a scatter's additions one by one."""
    n_frames, frame_length = frames.shape
    hops = pad_time(frames, 0, -frame_length % hop_length).reshape(n_frames, -1, hop_length)
    last = hops.shape[1] - 1
    total = functools.reduce(jnp.add, (jnp.pad(hops[:, i], ((i, last - i), (0, 0))) for i in range(last + 1)))
    return total.ravel()[: (n_frames - 1) * hop_length + frame_length]
