"""Per-cycle maps and their local overlay fusion (Wang et al. 2023, section 2.4).

The maps share one horizontal axis: the phase of the cardiac cycle, from one S1 onset to the next.
"""

from typing import Annotated

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from hsjax.signal.arguments import Length, RowCount, TrueLength
from hsjax.signal.checking import checked, checked_finite
from hsjax.signal.normalization import safe_divide, time_mean
from hsjax.signal.padding import as_float, frame_mean, pad_time, zero_frames, zero_padding
from hsjax.signal.plain_calls import bucketed, power_of_two

_ABOVE_ROUNDING = 1 + 3e-7  # In float32, a window of a whole number of phases could fall just short of it.


@checked
@bucketed("time", "cycles", fill={"time": "edge"})
def cut_cycles(
    x: Float[Array, "... time"], starts: Float[Array, " cycles"], lengths: Float[Array, " cycles"], *, size: int
) -> Float[Array, "... cycles size"]:
    """Interpolates `size` evenly spaced phases of each cycle. `starts` and `lengths` count steps of the time axis.

    Examples:
        >>> cut_cycles(jnp.arange(9.0), jnp.array([0, 4]), jnp.array([4, 2]), size=2).tolist()
        [[1.0, 3.0], [4.5, 5.5]]
    """
    position = jnp.clip(starts[:, None] + lengths[:, None] * (jnp.arange(size) + 0.5) / size, 0, x.shape[-1] - 1)
    left = jnp.floor(position).astype(int)
    before, after = jnp.asarray(x)[..., left], jnp.asarray(x)[..., jnp.minimum(left + 1, x.shape[-1] - 1)]
    return before + (position - left) * (after - before)


@checked
def envelope_map(
    envelope: Float[Array, "... time"],
    starts: Float[Array, " rows"],
    lengths: Float[Array, " rows"],
    *,
    size: int,
    pool: int = 3,
    floor: float = 1e-8,
) -> Float[Array, "... rows size"]:
    """Stacks the max-pooled log envelope of each cycle, centred and scaled to [-1, 1] (eq. 9 and 10).

    Args:
        envelope: Homomorphic envelopes.
        starts: The first sample of the cycle in each row.
        lengths: The cycles' lengths in samples.
        size: Phases per row.
        pool: Neighbouring samples that the maximum is taken over.
        floor: Smallest envelope value.
    """
    return _envelope_map(envelope, starts, lengths, size, pool, floor)


@bucketed("time", "rows")
def _envelope_map(
    envelope: Float[Array, "... time"],
    starts: Float[Array, " rows"],
    lengths: Float[Array, " rows"],
    size: int,
    pool: int,
    floor: float,
    time: Length = None,
    n_rows: RowCount = None,
) -> Float[Array, "... rows size"]:
    pooled = pad_time(envelope, 0, -envelope.shape[-1] % pool).reshape(*envelope.shape[:-1], -1, pool).max(axis=-1)
    if time is not None:  # A cycle that passes the end holds the last value.
        pooled = pooled[..., jnp.minimum(jnp.arange(pooled.shape[-1]), (time - 1) // pool)]
    rows = cut_cycles(jnp.log(jnp.maximum(pooled, floor)), starts / pool, lengths / pool, size=size)
    shifted = rows - rows[..., :1, :1]  # Keeps a constant exactly zero.
    if n_rows is None:
        centered = shifted - shifted.mean(axis=(-2, -1), keepdims=True)
    else:
        centered = zero_frames(shifted - frame_mean(shifted, n_rows).mean(axis=-1, keepdims=True), n_rows)
    return safe_divide(centered, jnp.abs(centered).max(axis=(-2, -1), keepdims=True))


@checked_finite("energy")
def elevated_phases(energy: Float[Array, "... phases"], *, width: float | Array) -> Bool[Array, "... phases"]:
    """Marks the phases where the mean energy in a sliding window exceeds the mean of the cycle.

    `width` is the window's share of the cycle. The window wraps around.
    """
    return _elevated(energy, width)


@bucketed("phases", buckets=lambda call: {"phases": power_of_two(max(call.phases, 256))})  # The work is quadratic.
def _elevated(
    energy: Float[Array, "... phases"],
    width: float | Array,
    n_phases: Annotated[Array | None, TrueLength(("phases",))] = None,
) -> Bool[Array, "... phases"]:
    energy, size = as_float(energy), energy.shape[-1]
    steps = jnp.abs(jnp.arange(size)[:, None] - jnp.arange(size))
    own, span = (size, size) if n_phases is None else (n_phases, n_phases * _ABOVE_ROUNDING)
    window = (jnp.minimum(steps, own - steps) <= width * span / 2).astype(energy.dtype)
    mean = energy.mean(axis=-1, keepdims=True) if n_phases is None else time_mean(energy, n_phases)
    return jnp.matmul(zero_padding(energy - mean, n_phases), window, precision=jax.lax.Precision.HIGHEST) > 0


@checked
@bucketed("phases")
def local_overlay(
    spectral: Float[Array, "... rows phases"],
    envelope: Float[Array, "... rows phases"],
    elevated: Bool[Array, "... phases"],
) -> Float[Array, "... rows phases"]:
    """Adds two maps at the elevated phases and averages them elsewhere (eq. 11 and 12)."""
    return (spectral + envelope) * jnp.where(elevated[..., None, :], 1.0, 0.5)
