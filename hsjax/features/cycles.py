"""Statistics over the states of whole cardiac cycles, which all domains share."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hsjax.segmentation import FRAME_RATE
from hsjax.segmentation.decoding import s1_onsets
from hsjax.signal.normalization import safe_sqrt
from hsjax.signal.padding import pad_time

HIGHEST_FREQUENCY = 400  # The top of the band that the segmenter and the energy features use.
SAMPLE_RATE = 2000
FRAME = SAMPLE_RATE // FRAME_RATE
STATES = ("S1", "Sys", "S2", "Dia")
PAPER_ORDER = ("S1", "S2", "Sys", "Dia")


class Cycles(NamedTuple):
    """A recording cut into frames, each assigned to one state of one cycle.

    Attributes:
        frames: The samples.
        states: Each frame's state, 1 to 4, or 0.
        slots: `4 * cycle + state - 1`; negative outside the whole cycles.
        n_cycles: The number of whole cycles, from S1 onset to S1 onset.
    """

    frames: Float[Array, "frames 40"]
    states: Int[Array, " frames"]
    slots: Int[Array, " frames"]
    n_cycles: Int[Array, ""]

    @classmethod
    def of(cls, x: Float[Array, " time"], states: Int[Array, " frames"]) -> "Cycles":
        """Pairs a waveform at `SAMPLE_RATE` with its states at `FRAME_RATE`."""
        size = len(states) * FRAME
        cycle = jnp.cumsum(s1_onsets(states)) - 1
        count = jnp.maximum(cycle[-1], 0)
        slots = jnp.where((cycle >= 0) & (cycle < count) & (states > 0), 4 * cycle + states - 1, -1)
        return cls(pad_time(x, 0, max(0, size - len(x)))[:size].reshape(-1, FRAME), states, slots, count)

    def total(self, per_frame: Float[Array, "frames ..."]) -> Float[Array, "cycles 4 ..."]:
        """Sums values over each state of each cycle. Rows from `n_cycles` on are zeros."""
        capacity = len(self.slots) // 4 + 1
        return jax.ops.segment_sum(per_frame, self.slots, 4 * capacity).reshape(capacity, 4, *per_frame.shape[1:])

    def average(self, per_sample: Float[Array, "frames 40"]) -> Float[Array, "cycles 4"]:
        """Averages values over the samples of each state of each cycle."""
        return self.total(per_sample.mean(axis=1)) / jnp.maximum(self.total(jnp.ones(len(self.slots))), 1)

    def joined(self, state: int | Array) -> tuple[Float[Array, " time"], Array]:
        """Joins all the samples of one state, and returns them, padded, with their number."""
        in_state = self.states == state
        (order,) = jnp.nonzero(in_state, size=len(in_state), fill_value=0)
        return jnp.where(
            jnp.arange(len(in_state))[:, None] < in_state.sum(), self.frames[order], 0
        ).ravel(), FRAME * in_state.sum()


def by_state(values: Float[Array, "cycles 4"]) -> dict[str, Array]:
    """Returns the four columns by the names of their states."""
    return dict(zip(STATES, values.T, strict=True))


def mean_and_deviation(series: Sequence[Array], count: Array) -> Float[Array, " 2*series"]:
    """Returns the mean and sample deviation of the first `count` values of each series; 0 where too few."""
    values = jnp.stack(series)
    valid = jnp.arange(values.shape[1]) < count
    mean = jnp.where(valid, values, 0).sum(axis=1) / jnp.maximum(count, 1)
    squares = (jnp.where(valid, values - mean[:, None], 0) ** 2).sum(axis=1)
    return jnp.column_stack([mean, safe_sqrt(squares / jnp.maximum(count - 1, 1))]).ravel()


def mean_and_deviation_names(names: Sequence[str]) -> tuple[str, ...]:
    """Names the output of `mean_and_deviation`."""
    return tuple(f"{prefix}_{name}" for name in names for prefix in ("m", "sd"))


def ratio(numerator: Array, denominator: Array) -> Array:
    """Divides quantities of a standardised signal, staying finite where a state is digital silence."""
    return numerator / jnp.maximum(denominator, 1e-6)
