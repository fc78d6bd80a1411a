"""A scene's brief sounds: S1 and S2, their splits, the four findings, and knocks that belong to no beat."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hsjax.augment.cycle import POSITION_RATE
from hsjax.augment.draws import RandomDraws
from hsjax.augment.findings.beats import MOST_BEATS, NEVER, STEP, Beats, latest, step_times
from hsjax.augment.findings.recorder import draw_fits
from hsjax.transforms.contrast import SAMPLE_RATE

# The ranges of each sound's pitch in Hz, its length in ms, its peak in dB against the louder of S1 and S2, and its
# brief high-pitched part in dB against that peak.
_SOUNDS = np.array(
    [
        (28, 150, 35, 120, -14, 4, -55, -8),  # S1.
        (35, 200, 25, 90, -14, 4, -50, -5),  # S2.
        (30, 150, 25, 80, -16, 0, -55, -10),  # The second component of S1.
        (35, 180, 20, 70, -18, 2, -50, -8),  # That of S2.
        (24, 85, 40, 110, -24, 2, -70, -35),  # S3.
        (24, 85, 35, 100, -24, 2, -70, -35),  # S4.
        (90, 480, 8, 40, -20, 6, -25, 0),  # A click.
        (80, 400, 10, 50, -18, 5, -30, -3),  # An opening snap.
        (25, 500, 6, 110, -22, 12, -40, 0),  # A knock.
    ],
    np.float32,
).T
HEART, SPLITS, FOUND, KNOCKS = slice(0, 2), slice(2, 4), slice(4, 8), slice(8, 9)
_COUNT, _TONES, _BRIEF_TONES = _SOUNDS.shape[1], 6, 2
_STEPS_BEFORE, _STEPS = 16, 42  # A sound's span around its middle.


class Sounds(NamedTuple):
    """Each sound's settings, and what it is like in each beat. The rows are those of `HEART`, `SPLITS` and so on.

    Attributes:
        pitch: In Hz.
        peak: Its amplitude against the louder of S1 and S2.
        times: Its middle, in seconds.
        fits: Whether the beat has room for it.
        waves: Its samples, which peak near 1.
    """

    pitch: Float[Array, " sounds"]
    peak: Float[Array, " sounds"]
    times: Float[Array, "sounds beats"]
    fits: Bool[Array, "sounds beats"]
    waves: Float[Array, "sounds beats samples"]


def draw_sounds(draws: RandomDraws, beats: Beats, is_synthetic: Array) -> Sounds:
    """Draws every sound. The scene chooses which of them are heard."""
    pitch, length = (jnp.exp(draws.uniform(np.log(_SOUNDS[row]), np.log(_SOUNDS[row + 1]), _COUNT)) for row in (0, 2))
    peak, crispness = (10 ** (draws.uniform(_SOUNDS[row], _SOUNDS[row + 1], _COUNT) / 20) for row in (4, 6))
    # In a synthetic heart, a split has the pitch of its sound, a gallop lies below that, and a click or a snap above.
    first, second = pitch[0], jnp.maximum(pitch[1], 0.75 * pitch[0])
    splits = jnp.stack([first, second]) * 2 ** draws.uniform(-0.4, 0.3, 2)
    gallops = jnp.minimum(pitch[4:6], 0.9 * first) * jnp.where(draws.chance(0.3), jnp.maximum(first / 70, 1), 1)
    clicks = jnp.maximum(pitch[6:8], jnp.stack([1.5 * first, 1.1 * second]))
    pitch = jnp.where(is_synthetic, jnp.hstack([first, second, splits, gallops, clicks, pitch[8]]), pitch)
    louder = peak[HEART].max()
    peak = jnp.hstack([peak[HEART] / louder, peak[SPLITS] * peak[HEART] / louder, peak[4:]])
    return Sounds(pitch, peak, *_times(draws, beats), _waves(draws, pitch, length / 1000, crispness))


def lay_out(sounds: Sounds, n_steps: int) -> Float[Array, "sounds time"]:
    """Returns each sound's track, which is silent in the beats that have no room for it."""
    starts = jnp.round(sounds.times * POSITION_RATE).astype(int) - _STEPS_BEFORE
    beat = latest(starts, np.arange(n_steps))
    since = np.arange(n_steps) - jnp.take_along_axis(starts, beat, axis=1)
    rows = (sounds.waves * sounds.fits[..., None]).reshape(_COUNT, -1, STEP)
    tracks = jnp.take_along_axis(rows, (beat * _STEPS + jnp.clip(since, 0, _STEPS - 1))[..., None], axis=1)
    return (tracks * ((since >= 0) & (since < _STEPS))[..., None]).reshape(_COUNT, -1)


def sounding(times: Float[Array, "sounds beats"], n_steps: int) -> Bool[Array, "sounds steps"]:
    """Marks the 40 ms around each time."""
    return (jnp.abs(step_times(n_steps)[:, None] - times[:, None]) < 0.02).any(axis=-1)


def _times(draws: RandomDraws, beats: Beats) -> tuple[Array, Array]:
    s1, s2, following = beats
    systole, diastole = s2 - s1, following - s2
    brisk = jnp.minimum(systole[0] / 0.27, 1) ** 0.6  # A fast heart's sounds lie closer together.
    breath = jnp.sin(draws.uniform(0.6, 1.6) * np.arange(MOST_BEATS) + draws.uniform(0, 6.3))
    s2_split = (0.018 + 0.06 * draws.uniform() ** 1.3) * (1 - jnp.maximum(draws.uniform(-0.4, 0.5), 0) * (1 + breath))
    s1_split, s3, s4, ejection, snap = brisk * draws.uniform(
        np.array([0.018, 0.115, 0.065, 0.05, 0.052]), np.array([0.052, 0.21, 0.16, 0.1, 0.125]), 5
    )
    click = jnp.where(draws.chance(0.35), ejection, systole * draws.uniform(0.35, 0.82))
    scattered = (draws.uniform(0.5, 4) * draws.uniform(0.1, 1, MOST_BEATS) ** 2 + 0.2).cumsum() - 0.3
    knocks = jnp.where(draws.chance(0.5), scattered, draw_fits(draws))
    times = s1, s2, s1 + s1_split, s2 + brisk * s2_split, s2 + s3, following - s4, s1 + click, s2 + snap, knocks
    always = jnp.ones(MOST_BEATS, bool)
    fits = *[always] * 4, diastole > s3 + 0.1, diastole > s4 + 0.17, systole > click + 0.04, diastole > snap + 0.08
    return jnp.stack(times), jnp.stack([*(fit & (s1 < NEVER) for fit in fits), always])


def _waves(draws: RandomDraws, pitch: Array, length: Array, crispness: Array) -> Array:
    """Sums a few decaying tones for each sound, in two versions that each beat mixes anew."""

    def each(low: float, high: float, *shape: int) -> Array:
        shape = (_COUNT, *shape)
        return draws.uniform(low, high, int(np.prod(shape))).reshape(*shape, *[1] * (4 - len(shape)))

    pitch, length, crispness = (values[:, None, None, None] for values in (pitch, length, crispness))
    is_brief = (np.arange(_TONES) >= _TONES - _BRIEF_TONES)[:, None]
    octaves = each(0, 1) * each(-0.8, 1.7, 2, _TONES) * (np.arange(_TONES) > 0)[:, None]
    hertz = jnp.where(is_brief, 2 ** each(7.3, 9.5, 2, _TONES), jnp.minimum(pitch * 2**octaves, 850))
    widths = jnp.where(is_brief, each(0.002, 0.007, 2, _TONES), length / 4 * 2 ** (-octaves / 2) * each(0.7, 1.2))
    gains = jnp.where(is_brief, crispness, 2 ** (-each(0.3, 2.5) * jnp.abs(octaves)) * each(0.3, 1, 2, _TONES))
    around = (np.arange(_STEPS * STEP, dtype=np.float32) - _STEPS_BEFORE * STEP) / SAMPLE_RATE
    t = around - length * each(0, 0.3) * each(-1, 1, 2, _TONES)
    skew = each(-0.1, 0.8)
    distance = jnp.abs(t) / (widths * (1 + skew * jnp.sign(t)))
    decay = jnp.where(t > 0, jnp.minimum(distance**2 / 2, each(0.8, 4) * distance), distance**2 / 2)
    decay = jnp.where(draws.chance(0.12), (distance / 1.7) ** 6, decay)  # A synthesiser's plain beeps.
    # A sound can ring on, which is no murmur.
    ringing = (each(0, 1) < 0.2) * 10 ** each(-1.6, -0.4) * (t > 0) * jnp.exp(-jnp.abs(t) / each(0.015, 0.06))
    phase = 2 * np.pi * hertz * t * (1 - each(0, 0.15) * jnp.tanh(t / length)) + each(0, 6.3, 2, _TONES)
    taper = np.sin(np.pi / 2 * np.minimum(np.minimum(around - around[0], around[-1] - around) / 0.03, 1)) ** 2
    versions = (gains * jnp.maximum(jnp.exp(-decay), ringing) * jnp.sin(phase)).sum(axis=2) * taper
    versions /= jnp.abs(versions).max(axis=-1, keepdims=True) + 1e-9

    variety = draws.uniform(0, 1.5).clip(0.2) - 0.2  # Some hearts repeat one beat exactly, as a manikin does.
    angle, size = (draws.uniform(-1, 1, _COUNT * MOST_BEATS).reshape(_COUNT, -1, 1) * variety for _ in range(2))
    size = size.at[KNOCKS].multiply(3)
    return 2 ** (0.5 * size) * (jnp.cos(angle) * versions[:, :1] + jnp.sin(angle) * versions[:, 1:])
