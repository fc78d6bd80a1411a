"""Where in the cardiac cycle each moment lies.

`segments` are rows of start, end (in seconds) and state, sorted by time, as in `hsjax.data.Recording`.
A position is a state plus the share of it that has passed, or 0 where there is no label.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hsjax.augment import spectra
from hsjax.augment.spectra import Levels
from hsjax.errors import InputError

POSITION_RATE = 200


def checked_segments(segments: Array) -> Array:
    """Refuses what is not a table of segments."""
    if segments.ndim < 2 or segments.shape[-1] != 3 or not segments.shape[-2]:
        raise InputError(f"segments must be at least one row of start, end and state, got shape {segments.shape}")
    return jnp.asarray(segments, float)


def positions_at(segments: Array, times: np.ndarray) -> Array:
    """As `hsjax.data.segments.positions_at`, in JAX."""
    start, end, state = segments[jnp.searchsorted(segments[:, 0], times, side="right") - 1].T
    share = jnp.minimum((times - start) / jnp.maximum(end - start, 1e-6), 0.999)
    return jnp.where((times >= start) & (times < end) & (state > 0), state + share, 0)


def frame_positions(segments: Array, levels: Levels, sample_rate: float) -> Array:
    """Returns the position of each frame of `spectra.edit_spectra`."""
    return positions_at(segments, (np.arange(len(levels.power)) + 0.5) * spectra.framing(sample_rate)[1] / sample_rate)


def onsets(positions: Array, state: int | Array) -> Array:
    """Marks the first step of each run of a state."""
    inside = positions.astype(int) == state
    return inside & ~jnp.pad(inside[:-1], (1, 0), constant_values=True)


def roll(values: Array, shift: int | Array, n_frames: Array | None) -> Array:
    """Delays the frames, and brings those that pass the true end round to the start."""
    if n_frames is None:
        return jnp.roll(values, shift)
    return values[(jnp.arange(len(values)) - shift) % jnp.maximum(n_frames, 1)]


def blur(values: Array, spill: float | Array, n_frames: Array | None = None) -> Array:
    """Lets each frame spill into its neighbours, as a sound does through overlapping frames."""
    return (1 - 2 * spill) * values + spill * (roll(values, 1, n_frames) + roll(values, -1, n_frames))
