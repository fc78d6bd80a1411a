"""Simulating murmurs."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hsjax.augment import cycle, spectra
from hsjax.augment.draws import RandomDraws
from hsjax.augment.spectra import Levels
from hsjax.segmentation.decoding import DIASTOLE, SYSTOLE
from hsjax.signal.arguments import Length, SampleRate
from hsjax.signal.checking import checked
from hsjax.signal.plain_calls import bucketed

TIMINGS = ("holo", "early", "mid", "late", "continuous")
_QUIET = (0, 0, 0, 0, 0)
# Each kind's share, its timing, the range of its pitch in Hz, and its amplitude along systole and along diastole.
_KINDS = (
    (0.10, "holo", (90, 400), (0.9, 1, 1, 1, 0.9), _QUIET),  # Regurgitant.
    (0.06, "early", (80, 350), (1, 0.9, 0.35, 0, 0), _QUIET),
    (0.14, "mid", (70, 330), (0, 0.6, 1, 0.5, 0), _QUIET),  # Ejection.
    (0.10, "late", (90, 400), (0, 0, 0.15, 0.8, 1), _QUIET),
    (0.14, "early", (110, 500), _QUIET, (1, 0.55, 0.22, 0.05, 0)),  # A blow.
    (0.10, "mid", (50, 160), _QUIET, (0, 0.9, 0.9, 0.35, 0)),  # Rumbles.
    (0.08, "early", (50, 250), _QUIET, (0.25, 1, 0.25, 0.03, 0)),
    (0.14, "holo", (50, 160), _QUIET, (0.3, 0.85, 0.6, 0.65, 1)),
    (0.09, "late", (55, 180), _QUIET, (0, 0.05, 0.15, 0.6, 1)),  # Presystolic.
    (0.05, "continuous", (90, 350), (0.3, 0.5, 0.7, 0.9, 1), (1, 0.7, 0.45, 0.3, 0.2)),
)
_SHARES, _PITCHES = np.array([kind[0] for kind in _KINDS]), np.array([kind[2] for kind in _KINDS], np.float32)
_TIMINGS = np.array([TIMINGS.index(kind[1]) for kind in _KINDS])
_OUTLINES = np.array([(*kind[3], *kind[4]) for kind in _KINDS], np.float32)
_KNOTS = np.concatenate([state + np.linspace(0, 1, 5, dtype=np.float32) for state in (SYSTOLE, DIASTOLE)])


class Murmur(NamedTuple):
    """A simulated murmur's power, the frames where it sounds, and its index in `TIMINGS`."""

    power: Float[Array, "frames bins"]
    sounding: Bool[Array, " frames"]
    timing: Int[Array, ""]


@checked
@bucketed("time", "rows", fill={"rows": "edge"})
def add_murmur(
    key: PRNGKeyArray,
    x: Float[Array, "... time"],
    segments: Float[Array, "... rows 3"],
    *,
    sample_rate: SampleRate,
    length: Length = None,
) -> Float[Array, "... time"]:
    """Adds a simulated murmur to each labelled cycle: a systolic one, a diastolic blow or rumble, or a continuous one.

    It is centred between 50 and 500 Hz. It peaks 7 dB or more above the background, and can be louder than the beats.

    Args:
        key: Fixes its kind, pitch and loudness.
        x: Waveforms.
        segments: Sorted rows of start, end (in seconds) and state: 1 S1, 2 systole, 3 S2, 4 diastole.
        sample_rate: In Hz.
        length: True lengths, if `x` is padded.

    Examples:
        >>> import jax
        >>> from hsjax.data import simulate
        >>> heart = simulate(0, seconds=2)
        >>> add = jax.jit(add_murmur, static_argnames="sample_rate")
        >>> add(jax.random.key(0), heart.audio, heart.segments, sample_rate=2000).shape
        (4000,)
    """

    def edit(draws: RandomDraws, levels: Levels, segments: Array) -> tuple[float, Array]:
        return 1.0, draw_murmur(draws, cycle.frame_positions(segments, levels, sample_rate), levels).power

    return spectra.edit_spectra(edit, key, x, sample_rate, cycle.checked_segments(segments), length=length)


def draw_murmur(draws: RandomDraws, positions: Array, levels: Levels) -> Murmur:
    """Draws the murmur of `add_murmur`, given each frame's position."""
    kind = (draws.uniform() > _SHARES.cumsum()[:-1]).sum()
    knots = jnp.asarray(_OUTLINES)[kind] * draws.uniform(0.7, 1, len(_KNOTS))
    reach = draws.uniform(0.25, 0.5)  # How far into the next sound it fades.
    nearness = jnp.maximum(1 - jnp.abs(positions[:, None] - _KNOTS) / 0.25, 0)
    fading = jnp.maximum(1 - jnp.abs(positions[:, None] - _KNOTS) / reach, 0) * np.tile([1, 0, 0, 0, 1], 2)
    is_gap = positions.astype(int) % 2 == 0
    outline = (positions > 0) * (jnp.where(is_gap[:, None], nearness, fading) * knots / knots.max()).sum(axis=1)

    hump = spectra.spectral_peak(draws, len(levels.typical), *jnp.asarray(_PITCHES)[kind])
    hump = hump ** jnp.where(draws.chance(0.1), 10, 1) + draws.decibels(-45, -12)  # A few are musical.
    beats_over_background = (hump * levels.mean / levels.typical).sum() / hump.sum()
    least, most = np.log(5), jnp.log(jnp.clip(20 * beats_over_background, 300, 1e6))
    loudness = jnp.exp(least + (most - least) * draws.uniform() ** 1.3) * 2 ** draws.drift(len(positions), 30)
    power = (cycle.blur(outline**2, 0.15, levels.n_frames) * loudness)[:, None] * levels.typical * hump
    return Murmur(power, is_gap & (outline > 0.35), jnp.asarray(_TIMINGS)[kind])
