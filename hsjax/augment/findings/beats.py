"""When a scene's beats fall: in a drawn rhythm, or in a real recording that is played at another rate and rhythm."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hsjax.augment import cycle, rhythm
from hsjax.augment.cycle import POSITION_RATE
from hsjax.augment.draws import RandomDraws
from hsjax.segmentation.decoding import DIASTOLE, S1, S2
from hsjax.transforms.contrast import SAMPLE_RATE

STEP = SAMPLE_RATE // POSITION_RATE  # Samples.
MOST_BEATS = 40
NEVER = 99.0  # The time of a beat that the scene lacks.
FASTEST_BPM, TOO_FAST_BPM = 210, 235
_BPM = (0, 0.07, 0.21, 0.64, 0.88, 1), (31, 48, 60, 85, 135, FASTEST_BPM)  # Quantiles, and their values.


class Beats(NamedTuple):
    """The middles of each beat's S1 and S2, and of the next S1, in seconds. They rise, and end with `NEVER`."""

    s1: Float[Array, " beats"]
    s2: Float[Array, " beats"]
    following: Float[Array, " beats"]


def step_times(n_steps: int) -> np.ndarray:
    """Returns the middle of each step, in seconds."""
    return (np.arange(n_steps, dtype=np.float32) + 0.5) / POSITION_RATE


def latest(starts: Array, times: np.ndarray | Array) -> Array:
    """Returns the index of the last of the rising `starts` that each time has reached, or 0 before the first."""
    return jnp.maximum((starts[..., None, :] <= times[..., None]).sum(axis=-1) - 1, 0)


def to_samples(steps: Float[Array, "... steps"]) -> Float[Array, "... time"]:
    """Interpolates linearly from steps to samples."""
    edges = jnp.concatenate([steps[..., :1], (steps[..., 1:] + steps[..., :-1]) / 2, steps[..., -1:]], axis=-1)
    share = (np.arange(STEP, dtype=np.float32) + 0.5) / STEP
    return (edges[..., :-1, None] * (1 - share) + edges[..., 1:, None] * share).reshape(*steps.shape[:-1], -1)


def draw_beats(draws: RandomDraws, n_steps: int, is_too_fast: Array) -> tuple[Beats, Float[Array, " steps"]]:
    """Draws a rhythm. Returns its beats, and each step's position in the cycle."""
    bpm = jnp.where(is_too_fast, draws.uniform(TOO_FAST_BPM, 340), jnp.interp(draws.uniform(), *map(jnp.array, _BPM)))
    systole = jnp.minimum(0.36 * (60 / bpm) ** 0.6 * draws.uniform(0.78, 1.22), 0.54 * 60 / bpm)
    factors = _irregularity(draws, 0.22 * (bpm < 160))
    systoles = systole * jnp.roll(factors, 1) ** draws.uniform(0, 0.2)
    lengths = jnp.clip(60 / bpm * factors, 1.7 * systoles, 2.3)
    following = lengths.cumsum() - draws.uniform(0.1, 1) * lengths[0]
    beats = Beats(following - lengths, following - lengths + systoles, following)

    s1_reach, s2_reach = jnp.minimum(0.06, 0.23 * systole), jnp.minimum(0.048, 0.19 * systole)
    times = step_times(n_steps)
    s1, s2, _ = (values[latest(beats.s1 - s1_reach, times)] for values in beats)
    return beats, 1.5 + (s1 + s1_reach < times) + (s2 - s2_reach < times) + (s2 + s2_reach < times)


def retime(
    draws: RandomDraws, audio: Array, positions: Array, n_steps: int, speed: Array, slows_down: Bool[Array, ""]
) -> tuple[Float[Array, " time"], Float[Array, " steps"]]:
    """Plays a recording at another speed from a random start, and loops it if it runs out. Also returns the positions.

    With `slows_down`, each labelled diastole is lengthened by playing its middle back and forth, which leaves no seam.
    """
    times, seconds = step_times(len(positions)), len(audio) / SAMPLE_RATE
    is_late = (positions >= DIASTOLE + 0.62).astype(int)
    (turns,) = jnp.nonzero(cycle.onsets(is_late, 1), size=MOST_BEATS, fill_value=-1)
    count = jnp.maximum((turns >= 0).sum(), 1)
    period, diastole = ((positions >= state).sum() / POSITION_RATE / count for state in (S1, DIASTOLE))
    wanted = jnp.minimum(period * 2 ** draws.uniform(0.05, 1.3) * _irregularity(draws, 0.35), 2.1 * speed)
    added = jnp.maximum(wanted - period, 0) * slows_down * (turns >= 0)
    swings = jnp.maximum(jnp.ceil(added / (0.7 * diastole + 0.01)), 1)
    middles = jnp.where(turns >= 0, jnp.asarray(times)[turns], NEVER)
    begins = middles + added.cumsum() - added

    start = draws.uniform() * jnp.maximum(seconds + added.sum() - speed * n_steps / POSITION_RATE, 0)
    clock = start + speed * np.arange(n_steps * STEP, dtype=np.float32).reshape(n_steps, STEP) / SAMPLE_RATE
    at = latest(begins, clock[:, -1])[:, None]
    since, reach = clock - begins[at], added[at] / (4 * swings[at])
    swing = reach * (jnp.abs((since / (reach + 1e-6) - 1) % 4 - 2) - 1)
    pointer = clock - (begins - middles)[at] - jnp.clip(since, 0, added[at]) + swing * (since > 0) * (since < added[at])
    pointer %= seconds
    steps = jnp.minimum((pointer[:, STEP // 2] * POSITION_RATE).astype(int), len(positions) - 1)
    return _cubic(audio, pointer.ravel() * SAMPLE_RATE), jnp.asarray(positions)[steps]


def labelled_bpm(positions: Array) -> Array:
    """Returns the rate of the labelled beats, or 0 if there are none."""
    return 60 * POSITION_RATE * cycle.onsets(positions, S1).sum() / jnp.maximum((positions > 0).sum(), 1)


def locate_beats(audio: Array, positions: Array) -> Beats:
    """Finds the loudest part of each labelled S1 and S2. A bound that the labels lack lies at the usual distance."""
    weights, times = (audio.reshape(-1, STEP) ** 2).mean(axis=1) ** 2 + 1e-6, step_times(len(positions))
    belongs = cycle.onsets(positions, S1).cumsum() == 1 + np.arange(MOST_BEATS)[:, None]
    inside = belongs * (positions.astype(int) == np.array([S1, S2])[:, None, None]) * weights
    totals = inside.sum(axis=-1)
    s1, s2 = jnp.where(totals > 0, (inside * times).sum(axis=-1) / (totals + 1e-30), NEVER)

    def filled(gaps: Array, low: float, high: float, default: float) -> Array:
        is_known = (gaps > low) & (gaps < high)
        return jnp.where(is_known, gaps, ((is_known * gaps).sum() + 1e-3 * default) / (is_known.sum() + 1e-3))

    s2 = s1 + filled(s2 - s1, 0.1, 0.55, 0.3)
    return Beats(s1, s2, s2 + filled(jnp.append(s1[1:], NEVER) - s2, 0.1, 2.0, 0.45))


def _irregularity(draws: RandomDraws, probability: float | Array) -> Array:
    """Returns a factor for each cycle's length: breathing's, and with the given probability an arrhythmia's."""
    breathing = jnp.sin(draws.uniform(0.7, 2) * np.arange(MOST_BEATS) + draws.uniform(0, 6.3))
    usual = 1 + 0.14 * draws.uniform() ** 3 * (breathing + draws.uniform(-0.5, 0.5, MOST_BEATS))
    return usual * jnp.resize(rhythm.beat_lengths(draws, probability), (MOST_BEATS,))


def _cubic(x: Array, places: Array) -> Array:
    """Reads between the samples, by Lagrange's polynomial through four of them."""
    whole = jnp.floor(places)
    a, b, c, d = (jnp.take(x, whole.astype(int) + offset, mode="clip") for offset in (-1, 0, 1, 2))
    t = places - whole
    return b + t * (c - a / 3 - b / 2 - d / 6 + t * ((a + c) / 2 - b + t * ((d - a) / 6 + (b - c) / 2)))
