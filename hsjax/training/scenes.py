"""Restaging a recording as another patient, room and stethoscope might have given it.

All of it is simulation. It acts on short-time spectra, where tempo and pitch can change apart, and where an added sound
is a power per frame and frequency that shapes one white noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hsjax import signal
from hsjax.segmentation.decoding import DIASTOLE, S1, S2, SYSTOLE
from hsjax.transforms.contrast import FRAME_LENGTH, FREQUENCIES, HOP_LENGTH, SAMPLE_RATE, contrast_of, frame_spectra

POSITION_RATE = 200
_OCTAVES = np.log2(np.maximum(FREQUENCIES, 20) / 100)  # From 100 Hz.
_HEART_BINS = slice(2, 21)  # 40 to 400 Hz.
_NO_HEART_SHARE = 0.07


class Scene(NamedTuple):
    """A restaged excerpt.

    Attributes:
        contrast: Its `transforms.band_contrast`.
        positions: Each frame's state plus the share of that state that has passed; 0 where it is unlabelled.
        added_murmur: The frames where a simulated murmur sounds.
        is_disturbed: The frames that added noise covers.
        has_heart: False if only noise was kept.
    """

    contrast: Float[Array, "bands frames"]
    positions: Float[Array, " frames"]
    added_murmur: Bool[Array, " frames"]
    is_disturbed: Bool[Array, " frames"]
    has_heart: Bool[Array, ""]


class _Dice:
    """Scalar draws from one vector of random numbers: a key for each would take far longer to compile."""

    def __init__(self, key: PRNGKeyArray) -> None:
        self._draws, self._used = jax.random.uniform(key, (4096,)), 0

    def uniform(self, low: float = 0.0, high: float = 1.0, size: int | None = None) -> Array:
        start, self._used = self._used, self._used + (size or 1)
        draws = jax.lax.slice(self._draws, (start,), (self._used,))
        return low + (high - low) * (draws if size else draws[0])

    def chance(self, probability: float) -> Array:
        return self.uniform() < probability

    def decibels(self, low: float, high: float) -> Array:
        return 10 ** (self.uniform(low, high) / 10)

    def curve(self, size: int, spacing: float) -> Array:
        """A random line in [-1, 1] that turns every `spacing` points."""
        knots = np.arange(int(size / spacing) + 2)
        blend = np.maximum(1 - np.abs(np.arange(size)[:, None] / spacing - knots), 0).astype(np.float32)
        return blend @ self.uniform(-1, 1, len(knots))


def restage(
    key: PRNGKeyArray,
    audio: Float[Array, " time"],
    positions: Float[Array, " steps"],
    is_murmur_free: bool | Array,
    *,
    n_frames: int,
    strength: float,
    murmur_probability: float,
) -> Scene:
    """Draws one scene from a window of a recording.

    Args:
        key: Fixes the scene.
        audio: Standardised samples at 2 kHz, at least half as long again as the scene.
        positions: As in `Scene`, at `POSITION_RATE`.
        is_murmur_free: Whether it is known to be. Only then is a murmur added, or a change made that could hide one.
        n_frames: Length of the scene.
        strength: Scales the probability of every change.
        murmur_probability: Of adding a murmur, if most of the excerpt is labelled. It doubles for a muffled one.
    """
    dice_key, noise_key = jax.random.split(key)
    dice = _Dice(dice_key)
    frames, positions = _retime(dice, audio, positions, n_frames, strength)
    real, imag = frame_spectra(_clip(dice, frames, strength))
    power = real**2 + imag**2
    mean, typical = power.mean(axis=0), jnp.exp(jnp.log(power + 1e-12).mean(axis=0))
    softening = _soften_a_sound(dice, positions, power / typical, strength)
    is_muffled = dice.chance(0.22 * strength) & is_murmur_free
    passed, floor = _muffle(dice, mean, is_muffled)
    real, imag, typical = real * softening * passed, imag * softening * passed, typical * passed**2 + floor

    has_heart = ~dice.chance(_NO_HEART_SHARE * strength)
    adds_murmur = dice.uniform() < murmur_probability * (1 + is_muffled)
    adds_murmur &= is_murmur_free & ((positions > 0).mean() > 0.6) & has_heart
    murmur, sounding = _murmur(dice, positions, typical)
    din = _din(dice, n_frames, mean, typical, jnp.where(has_heart, strength, 1.5))
    voice_level = jnp.where(
        has_heart, dice.chance(0.15 * strength) * dice.decibels(3, 25), dice.chance(0.65) * dice.decibels(10, 60)
    )
    voice = voice_level * typical * _voice(dice, n_frames)
    amplitude = jnp.sqrt(adds_murmur * murmur + din + floor + ~has_heart * typical * dice.decibels(-30, 0))
    white = jax.random.uniform(noise_key, ((n_frames - 1) * HOP_LENGTH + FRAME_LENGTH,), minval=-1) * 3**0.5
    noise = frame_spectra(signal.frame(white, frame_length=FRAME_LENGTH, hop_length=HOP_LENGTH))
    power = (has_heart * real + amplitude * noise[0]) ** 2 + (has_heart * imag + amplitude * noise[1]) ** 2 + voice

    pitch = 2 ** (dice.chance(0.7 * strength) * dice.uniform(-0.4, 0.25))
    contrast = contrast_of(_device(dice, power, typical, strength), pitch=pitch)
    is_disturbed = ((din + voice) / typical)[:, _HEART_BINS].mean(axis=1) > 2
    return Scene(contrast.T, positions, adds_murmur & sounding, is_disturbed, has_heart)


def _retime(dice: _Dice, audio: Array, positions: Array, n_frames: int, strength: float) -> tuple[Array, Array]:
    """Cuts frames at another tempo. A slow heart spends most of its extra time in diastole."""
    slowness = 2 ** (dice.chance(0.8 * strength) * dice.uniform(-0.45, 0.5))
    rest = 1 + dice.chance(0.35 * strength) * dice.uniform(0, 1.2)
    clock = jnp.cumsum(slowness * jnp.where(positions.astype(int) == DIASTOLE, rest, 1)) / POSITION_RATE
    times = np.arange(n_frames) * HOP_LENGTH / SAMPLE_RATE
    start = 0.03 + dice.uniform() * jnp.maximum(clock[-1] - times[-1] - 0.08, 0)
    steps = jnp.interp(start + times, clock, jnp.arange(1.0, len(clock) + 1))
    starts = (steps * SAMPLE_RATE / POSITION_RATE).astype(int) - FRAME_LENGTH // 2
    frames = jax.vmap(lambda at: jax.lax.dynamic_slice(audio, (at,), (FRAME_LENGTH,)))(jnp.maximum(starts, 0))
    return frames, jnp.asarray(positions)[jnp.minimum(steps.astype(int), len(positions) - 1)]


def _clip(dice: _Dice, frames: Array, strength: float) -> Array:
    limit = jnp.where(dice.chance(0.12 * strength), dice.uniform(1, 4), jnp.inf)
    return jnp.clip(frames, -limit, limit)


def _soften_a_sound(dice: _Dice, positions: Array, relative_power: Array, strength: float) -> Array:
    """Returns gains that draw S1 or S2 down towards the background, as another site on the chest would."""
    inside = (positions.astype(int) == jnp.where(dice.chance(0.6), S1, S2)) * dice.chance(0.25 * strength)
    depth = dice.uniform(0.2, 0.85) * (0.5 * inside + 0.25 * jnp.roll(inside, 1) + 0.25 * jnp.roll(inside, -1))
    return jnp.exp(-0.5 * depth[:, None] * jnp.log(jnp.maximum(relative_power, 1)))


def _muffle(dice: _Dice, mean: Array, is_muffled: Array) -> tuple[Array, Array]:
    """Returns the gains of a dull chest piece, and the steady noise that then fills the upper bands.

    Without such scenes, the network takes any steady noise beside clean beats for an added murmur.
    """
    cutoff = 2 ** dice.uniform(np.log2(80), np.log2(400))
    passed = jax.lax.rsqrt(1 + (FREQUENCIES / cutoff) ** dice.uniform(6, 24))
    floor = (mean * passed**2).max() * dice.decibels(-55, -18) * 2 ** (dice.uniform(-2, 0.3) * (_OCTAVES + 1))
    return jnp.where(is_muffled, passed, 1), is_muffled * floor


def _bump(dice: _Dice, low: float, high: float) -> Array:
    """A hump of power, centred between two frequencies."""
    centre = dice.uniform(np.log2(low / 100), np.log2(high / 100))
    return jnp.exp(-0.5 * ((_OCTAVES - centre) / dice.uniform(0.3, 0.9)) ** 2)


def _murmur(dice: _Dice, positions: Array, typical: Array) -> tuple[Array, Array]:
    """Returns a murmur's power and its frames. It peaks 7 dB or more above the background, or 12 in diastole."""
    is_systolic = dice.chance(0.65)
    state, least = jnp.where(is_systolic, SYSTOLE, DIASTOLE), jnp.where(is_systolic, 0.7, 1.2)
    centre, reach = dice.uniform(0.1, 0.9), dice.uniform(0.25, 0.9)
    distance = jnp.abs(positions - state - centre) / reach
    outline = jnp.where(positions.astype(int) == state, jnp.maximum(1 - distance**2, 0) ** 2, 0)
    smooth = 0.6 * outline + 0.2 * (jnp.roll(outline, 1) + jnp.roll(outline, -1))
    loudness = 10 ** (least + (3 - least) * dice.uniform() ** 1.5) * 2 ** dice.curve(len(positions), 30)
    return (smooth * loudness)[:, None] * typical * _bump(dice, 70, 400), outline > 0.25


def _din(dice: _Dice, n_frames: int, mean: Array, typical: Array, strength: float | Array) -> Array:
    """Returns the power of hiss, breath and knocks, each present by chance."""

    def maybe(probability: float, low_db: float, high_db: float) -> Array:
        return (dice.uniform() < probability * strength) * dice.decibels(low_db, high_db)

    hiss = maybe(0.2, -55, -25) * mean.max() * 2 ** (dice.uniform(-2, 0) * (_OCTAVES + 1))
    hiss += maybe(0.2, -8, 6) * typical * 4 ** dice.curve(len(FREQUENCIES), 12)
    breath = jnp.maximum(dice.curve(n_frames, 35), 0)[:, None] ** 2 * maybe(0.2, 3, 22) * _bump(dice, 100, 700)
    knocks = (dice.uniform(size=n_frames) < dice.uniform(0, 0.04)) * 10 ** dice.uniform(-1, 1, n_frames)
    knocks = (knocks + 0.4 * jnp.roll(knocks, 1))[:, None] * maybe(0.2, 5, 25) * (_bump(dice, 30, 800) + 0.05)
    return hiss + typical * (breath + knocks)


def _voice(dice: _Dice, n_frames: int) -> Array:
    """Returns the power of talking or crying: harmonics of a wandering pitch, under a formant, in syllables."""
    fundamental = 2 ** (dice.uniform(np.log2(70), np.log2(450)) + dice.uniform(0.03, 0.3) * dice.curve(n_frames, 14))
    nearest = fundamental[:, None] * jnp.maximum(jnp.round(FREQUENCIES / fundamental[:, None]), 1)
    harmonics = jnp.maximum(1 - ((FREQUENCIES - nearest) / 38) ** 2, 0) ** 4 + dice.decibels(-35, -10)
    formant = 1 / (1 + ((FREQUENCIES - 450 - 280 * dice.curve(n_frames, 5)[:, None]) / 110) ** 2) ** 2 + 0.01
    beat = jnp.sin(jnp.cumsum(dice.uniform(0.15, 0.7) * (1 + 0.5 * dice.curve(n_frames, 12))))
    opening = dice.uniform() * beat + dice.curve(n_frames, 5) + 0.6 * dice.curve(n_frames, 40) + dice.uniform(0, 0.7)
    syllables = jnp.clip(opening * dice.uniform(1, 5), 0, 1) ** 2 * 4 ** dice.curve(n_frames, 4)
    return syllables[:, None] * harmonics * formant


def _device(dice: _Dice, power: Array, typical: Array, strength: float) -> Array:
    """Applies noise suppression, a codec's holes, gain control, an equaliser and a pass band, each by chance."""
    n_frames, n_bins = power.shape
    gate = dice.chance(0.2 * strength) * typical * dice.decibels(0, 10)
    power *= (power / (power + gate + 1e-20)) ** 2
    holes = (dice.curve(n_frames, 2)[:, None] * dice.curve(n_bins, 4) > 0.1) & (power < 2 * typical)
    power = jnp.where(holes & dice.chance(0.1 * strength), 0.01 * power, power)
    gain = 10 ** (dice.chance(0.3 * strength) * 0.6 * dice.curve(n_frames, 60))
    response = 10 ** (dice.chance(0.6 * strength) * (dice.curve(n_bins, 10) + dice.uniform(-0.6, 0.4) * _OCTAVES))
    top = jnp.where(dice.chance(0.2 * strength), 2 ** dice.uniform(np.log2(170), np.log2(800)), jnp.inf)
    bottom = dice.chance(0.15 * strength) * dice.uniform(30, 110)
    response /= (1 + (FREQUENCIES / top) ** 40) * (1 + (bottom / np.maximum(FREQUENCIES, 10)) ** 12)
    return power * gain[:, None] * response
