"""Simulating another heart rate or rhythm."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from hsjax.augment import cycle, spectra
from hsjax.augment.cycle import POSITION_RATE
from hsjax.augment.draws import RandomDraws
from hsjax.segmentation.decoding import DIASTOLE, S1
from hsjax.signal.arguments import Length, SampleRate
from hsjax.signal.checking import checked
from hsjax.signal.normalization import offset_of
from hsjax.signal.padding import pad_time, slices_at, zero_padding
from hsjax.signal.plain_calls import bucketed

_CYCLE_SECONDS = 0.28, 2.1
_OCTAVES_SLOWER = (0, 0.14, 0.8, 1), (-1.1, -0.45, 1.0, 1.9)  # Quantiles, and their values.
_BEAT_DRAWS = 32


@checked
@bucketed("time", "rows", fill={"rows": "edge"})
def change_heart_rate(
    key: PRNGKeyArray,
    x: Float[Array, "... time"],
    segments: Float[Array, "... rows 3"],
    *,
    sample_rate: SampleRate,
    irregular_probability: float | Array = 0.0,
    length: Length = None,
) -> tuple[Float[Array, "... time"], Float[Array, "... rows 3"]]:
    """Makes the cycle 0.5 to 3.7 times as long, within 29 to 214 bpm, without changing the pitch.

    Diastole changes most. Frames are overlapped without matching their phases, which roughens tones.

    Args:
        key: Fixes the rate and the rhythm.
        x: Waveforms.
        segments: Sorted rows of start, end (in seconds) and state: 1 S1, 2 systole, 3 S2, 4 diastole.
        sample_rate: In Hz.
        irregular_probability: Of intervals that vary at random, or of every second to fifth being short or long.
        length: True lengths, if `x` is padded.

    Returns:
        The waveforms, cut or filled with silence to their old length, and their segments, clipped to it.
    """
    size, hop = spectra.framing(sample_rate)

    def one(key: PRNGKeyArray, x: Array, length: Array | None, segments: Array) -> tuple[Array, Array]:
        offset = offset_of(x, length)
        x, n = zero_padding(x - offset, length), len(x) if length is None else length
        ticks = np.arange(np.ceil(len(x) * POSITION_RATE / sample_rate) + 1)
        edges, n_steps = ticks / POSITION_RATE, jnp.sum((ticks * sample_rate // POSITION_RATE).astype(int) < n)
        positions = zero_padding(cycle.positions_at(segments, (edges[:-1] + edges[1:]) / 2), n_steps)
        steps = stretches(RandomDraws(key, 2 * _BEAT_DRAWS), positions, 1.0, irregular_probability)
        clock = jnp.pad(steps.cumsum() / POSITION_RATE, (1, 0))
        centres = np.arange(len(x) // hop + 2) * hop / sample_rate
        starts = jnp.round(jnp.interp(centres, clock, edges) * sample_rate).astype(int)
        frames = cut_frames(pad_time(x, size // 2, size), starts, size) * spectra.taper(size)
        frames = jnp.where((centres <= clock[n_steps])[:, None], frames, 0)
        times = jnp.minimum(jnp.interp(segments[:, :2], edges, clock), jnp.minimum(clock[n_steps], n / sample_rate))
        changed = spectra.overlap_add(frames, hop, None if length is None else length // hop + 2)[size // 2 :][: len(x)]
        return zero_padding(offset + changed, length), jnp.hstack([times, segments[:, 2:]])

    return spectra.for_each_signal(one, key, x, length, cycle.checked_segments(segments))


def stretches(draws: RandomDraws, positions: Array, p_rate: float, p_irregular: float | Array) -> Array:
    """Returns the factor on the length of each step of `POSITION_RATE`."""
    beats, is_resting = cycle.onsets(positions, S1).cumsum(), positions.astype(int) == DIASTOLE
    labelled = (positions > 0).sum()
    own_cycle = jnp.where(beats[-1] > 1, labelled / jnp.maximum(beats[-1], 1) / POSITION_RATE, 0.8)
    resting = jnp.clip(is_resting.sum() / jnp.maximum(labelled, 1), 0.15, 0.8)
    slower = 2 ** jnp.interp(draws.uniform(), *map(jnp.array, _OCTAVES_SLOWER))
    slower = jnp.where(draws.chance(p_rate), jnp.clip(slower * own_cycle, *_CYCLE_SECONDS) / own_cycle, 1)
    active = jnp.minimum(slower**0.55, 1.6)  # Systole follows about the root of the cycle.
    each = jnp.minimum(slower * beat_lengths(draws, p_irregular), _CYCLE_SECONDS[1] / own_cycle)
    rest = (each - active * (1 - resting)) / resting
    # The middle of diastole takes the change, so that the tail of S2 and the start of S1 keep their shape.
    progress = positions - DIASTOLE
    change = (rest[beats % _BEAT_DRAWS] - active) * 6 * progress * (1 - progress)
    return jnp.maximum(active + is_resting * change, 0.15)


def cut_frames(x: Array, starts: Array, length: int) -> Array:
    """Returns a frame for each start, which is moved to lie within the signal."""
    return slices_at(x, jnp.maximum(starts, 0), length)


def beat_lengths(draws: RandomDraws, probability: float | Array) -> Array:
    """Returns factors on 32 cycles: with the given probability, those of scattered, premature or dropped beats."""
    scattered = 2 ** (draws.uniform(0.2, 0.8) * draws.uniform(-1, 1, _BEAT_DRAWS))
    is_odd = np.arange(_BEAT_DRAWS) % draws.uniform(2, 6).astype(int) == 0
    premature = jnp.where(is_odd, draws.uniform(0.55, 0.8), jnp.where(jnp.roll(is_odd, 1), draws.uniform(1, 1.45), 1))
    paused = jnp.where(is_odd, draws.uniform(1.5, 2.4), 1)
    kind = draws.uniform(0, 4).astype(int).clip(max=2)  # Pauses are the hardest to learn, and come twice as often.
    return jnp.where(draws.chance(probability), jnp.stack([scattered, premature, paused])[kind], 1)
