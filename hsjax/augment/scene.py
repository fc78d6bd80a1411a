"""Restaging a recording as another patient, room and stethoscope might have given it.

All of it is simulation. It stays in short-time spectra, where tempo and pitch can change apart.
"""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hsjax import signal
from hsjax.augment import device, heart, murmurs, rhythm, room
from hsjax.augment.cycle import POSITION_RATE
from hsjax.augment.draws import RandomDraws
from hsjax.augment.spectra import Levels
from hsjax.segmentation.decoding import DIASTOLE
from hsjax.signal.arguments import Length, TrueLength
from hsjax.signal.checking import checked
from hsjax.signal.normalization import safe_sqrt
from hsjax.signal.plain_calls import bucketed, power_of_two
from hsjax.signal.platforms import materialize
from hsjax.transforms.contrast import FRAME_LENGTH, HOP_LENGTH, SAMPLE_RATE, contrast_of, frame_spectra

_HEART_BINS = slice(2, 21)  # 40 to 400 Hz.
_NO_HEART_SHARE, _GAP_SHARE = 0.12, 0.1


class Scene(NamedTuple):
    """A restaged excerpt.

    Attributes:
        contrast: Its `transforms.band_contrast`.
        positions: Each frame's state plus the share of that state that has passed; 0 where it is unlabelled.
        added_murmur: The frames where a simulated murmur sounds.
        added_timing: That murmur's timing: 0 to 4 for holo, early, mid, late and continuous.
        is_disturbed: The frames that added noise covers.
        has_heart: The frames in which the heart was kept.
    """

    contrast: Float[Array, "bands frames"]
    positions: Float[Array, " frames"]
    added_murmur: Bool[Array, " frames"]
    added_timing: Int[Array, ""]
    is_disturbed: Bool[Array, " frames"]
    has_heart: Bool[Array, " frames"]


@checked
def restage(
    key: PRNGKeyArray,
    audio: Float[Array, " time"],
    positions: Float[Array, " steps"],
    is_murmur_free: bool | Array,
    other_sound: Float[Array, " samples"] | None = None,
    *,
    n_frames: int,
    strength: float,
    murmur_probability: float,
) -> Scene:
    """Draws one scene from a window of a recording.

    Args:
        key: Fixes the scene.
        audio: Standardised samples at 2 kHz, which are looped if the scene needs more.
        positions: As in `Scene`, 200 times a second.
        is_murmur_free: Whether it is known to be. Only then is a murmur added, or a change made that could hide one.
        other_sound: Samples at 2 kHz with no heart in them, which may be heard beside the heart or in its place.
        n_frames: Length of the scene.
        strength: Scales the probability of every change.
        murmur_probability: Of adding a murmur, if most of the excerpt is labelled. It grows for a muffled or plain one.
    """
    return _restage(key, audio, positions, is_murmur_free, other_sound, n_frames, strength, murmur_probability)


@bucketed(
    "time",
    "steps",
    "samples",
    buckets=lambda call: {
        "steps": power_of_two(max(call.steps, call.bucket * POSITION_RATE // SAMPLE_RATE)),
        "samples": signal.bucket_size(getattr(call, "samples", 0)),
    },
    shortest=lambda call: SAMPLE_RATE if getattr(call, "samples", FRAME_LENGTH) >= FRAME_LENGTH else np.inf,
)
def _restage(
    key: PRNGKeyArray,
    audio: Float[Array, " time"],
    positions: Float[Array, " steps"],
    is_murmur_free: bool | Array,
    other_sound: Float[Array, " samples"] | None,
    n_frames: int,
    strength: float,
    murmur_probability: float,
    length: Length = None,
    n_steps: Annotated[Array | None, TrueLength(("steps",))] = None,
    other_length: Annotated[Array | None, TrueLength(("samples",))] = None,
) -> Scene:
    draws_key, noise_key = jax.random.split(key)
    draws = RandomDraws(draws_key, 512 + 7 * n_frames)
    frames, positions, is_resting = _retime(draws, audio, positions, n_frames, strength, length, n_steps)
    is_editable = is_murmur_free & ((positions > 0).mean() > 0.5)
    (real, imag), floor, is_artificial = _beats(draws, frames, positions, is_murmur_free, is_editable, strength)
    # Frames that crawl through a long diastole all hold the same noise, so new noise of its colour replaces most.
    resting = is_resting[:, None] * jnp.minimum(draws.uniform(0.5, 2), 1)
    rest_level = 1.8 * jnp.exp((resting * jnp.log(real**2 + imag**2 + 1e-12)).sum(axis=0) / (resting.sum() + 1e-6))
    real, imag = real * jnp.sqrt(1 - resting), imag * jnp.sqrt(1 - resting)
    floor += resting * rest_level * 2 ** (draws.uniform(0, 1.5) * draws.drift(n_frames, 5))[:, None]
    levels, n_bins = Levels.of(real**2 + imag**2 + floor), real.shape[1]

    has_heart = _on_chest(draws, n_frames, strength)
    adds_murmur = draws.chance(murmur_probability * (1 + 0.7 * is_artificial)) & is_editable
    murmur = murmurs.draw_murmur(draws, positions, levels)
    extra = (
        draws.chance(0.2 * strength * (1 + adds_murmur))
        * is_editable
        * heart.extra_sound_power(draws, positions, levels)
    )
    background, voices = _surroundings(draws, levels, has_heart, other_sound, other_length, strength)
    off_chest = levels.typical * draws.decibels(-70, 10) * 4 ** draws.curve(n_bins, 12)
    response = _response(draws, n_bins, strength)
    # A murmur that the noise or the device would hide is left out, lest it teach false alarms.
    loudness = (murmur.power * murmur.sounding[:, None]).sum(axis=0) / jnp.maximum(murmur.sounding.sum(), 1)
    over_noise = loudness / (levels.typical + (background + voices).mean(axis=0))
    adds_murmur &= ((over_noise > 1.5) & (response * loudness > 1e-6 * (response * levels.mean).max()))[2:].sum() > 1

    kept = has_heart[:, None]
    amplitude = safe_sqrt(background + jnp.where(kept, adds_murmur * murmur.power + floor, off_chest))
    white = jax.random.uniform(noise_key, ((n_frames - 1) * HOP_LENGTH + FRAME_LENGTH,), minval=-1) * 3**0.5
    noise = frame_spectra(signal.frame(white, frame_length=FRAME_LENGTH, hop_length=HOP_LENGTH))
    power = (kept * real + amplitude * noise[0]) ** 2 + (kept * imag + amplitude * noise[1]) ** 2
    power += kept * extra + voices
    power += room.echo_power(draws, power, 0.15 * strength)

    highest = jnp.where(draws.chance(0.2), 0.8, 0.25)
    pitch = 2 ** (draws.chance(0.7 * strength) * draws.uniform(-0.4, highest))
    contrast = contrast_of(_through_recorder(draws, levels._replace(power=power), strength) * response, pitch=pitch)
    is_disturbed = ((background + voices) / levels.typical)[:, _HEART_BINS].mean(axis=1) > 2
    sounding = adds_murmur & murmur.sounding & has_heart
    return Scene(contrast.T, positions, sounding, murmur.timing, is_disturbed, has_heart)


def _retime(
    draws: RandomDraws, audio: Array, positions: Array, n_frames: int, strength: float, length: Length, n_steps: Length
) -> tuple[Array, ...]:
    """Cuts frames at another rate and rhythm, from a random start. Also marks those of a much longer diastole."""
    stretches = rhythm.stretches(draws, jnp.asarray(positions), 0.75 * strength, 0.3 * strength)
    clock, times = stretches.cumsum() / POSITION_RATE, np.arange(n_frames) * HOP_LENGTH / SAMPLE_RATE
    last = (len(positions) if n_steps is None else n_steps) - 1
    start = draws.uniform() * jnp.maximum(clock[last] - times[-1] - 0.08, 0)
    steps = jnp.interp(0.03 + (start + times) % (clock[last] - 0.06), clock, jnp.arange(1.0, len(clock) + 1))
    at = jnp.minimum(steps.astype(int), last)
    positions = jnp.asarray(positions)[at]
    is_resting = (stretches[at] > 2.2) & (jnp.abs(positions - DIASTOLE - 0.5) < 0.35)
    starts = (steps * SAMPLE_RATE / POSITION_RATE).astype(int) - FRAME_LENGTH // 2
    starts = starts if length is None else jnp.minimum(starts, length - FRAME_LENGTH)
    return rhythm.cut_frames(audio, starts, FRAME_LENGTH), positions, is_resting


def _beats(
    draws: RandomDraws, frames: Array, positions: Array, is_free: bool | Array, is_editable: Array, strength: float
) -> tuple[tuple[Array, Array], Array, Array]:
    """Returns the heart's spectra, the power of the steady noise behind them, and whether that noise is simulated."""
    limit = device.clipping_limit(draws, 0.14 * strength)
    rumble = jnp.minimum(limit, 1) * jnp.maximum(draws.uniform(-1, 1.5), 0) * draws.drift(len(frames), 6)[:, None]
    real, imag = frame_spectra(jnp.clip(frames, rumble - limit, rumble + limit))
    levels = Levels.of(real**2 + imag**2)
    gains = heart.softening_gains(draws, positions, levels, 0.25 * strength)
    # Without such scenes, the network takes any steady noise beside clean beats for an added murmur.
    is_muffled, is_cleaned = (draws.chance(share * strength) & is_free for share in (0.2, 0.12))
    passed, floor = device.muffling(draws, levels.mean, is_muffled)
    gains *= passed * device.gate_gains(draws, levels, is_cleaned, 16)
    gains *= heart.isolating_gains(draws, positions, is_isolated := draws.chance(0.15 * strength) & is_editable)
    floor += (is_cleaned | is_isolated) * levels.typical * passed**2 * draws.decibels(-35, -5)
    is_plain = draws.chance(0.15 * strength) & is_editable
    plain, plain_floor = heart.plain_heart(draws, positions, len(floor))
    parts = jnp.where(is_plain, jnp.sqrt(plain), real * gains), jnp.where(is_plain, 0, imag * gains)
    return materialize(parts), jnp.where(is_plain, plain_floor, floor), is_plain | is_muffled | is_cleaned | is_isolated


def _on_chest(draws: RandomDraws, n_frames: int, strength: float) -> Array:
    """Marks the frames with a heart: all, none, or all but a gap of up to 60% of the scene."""
    size = draws.chance(_GAP_SHARE * strength) * draws.uniform(0.2, 0.6)
    start = jnp.clip(draws.uniform(-0.5, 1), 0, 1 - size)
    progress = np.arange(n_frames) / n_frames
    return ~draws.chance(_NO_HEART_SHARE * strength) & ((progress < start) | (progress >= start + size))


def _surroundings(
    draws: RandomDraws,
    levels: Levels,
    has_heart: Array,
    other_sound: Array | None,
    other_length: Length,
    strength: float,
) -> tuple[Array, Array]:
    """Returns the power that shapes noise, and the power that is added as it is."""
    is_empty, shape = ~has_heart.any(), levels.power.shape
    background = room.background_power(draws, levels, jnp.where(is_empty, 0.3, 0.2 * strength))
    beside, alone = draws.chance(0.12 * strength) * draws.decibels(3, 25), draws.decibels(10, 60)
    speaks_alone = draws.chance(0.65 if other_sound is None else 0.2)
    voices = jnp.where(is_empty, speaks_alone * alone, beside) * levels.typical * room.speech_power(draws, *shape)
    if other_sound is None:
        return background, voices
    sound = room.replayed_power(draws, other_sound, shape[0], other_length)
    over_background = (sound.mean(axis=0) / levels.typical)[_HEART_BINS].mean() + 1e-12
    beside, alone = draws.chance(0.2 * strength) * draws.decibels(-3, 15), draws.chance(0.7) * draws.decibels(5, 45)
    return background, voices + jnp.where(has_heart, beside, alone)[:, None] / over_background * sound


def _response(draws: RandomDraws, n_bins: int, strength: float) -> Array:
    response = device.equalizer_power(draws, n_bins, 0.6 * strength)
    return materialize(response * device.pass_band_power(draws, n_bins, 0.2 * strength, 0.15 * strength))


def _through_recorder(draws: RandomDraws, levels: Levels, strength: float) -> Array:
    power = levels.power * device.gate_gains(draws, levels, 0.2 * strength) ** 2
    power *= device.dropout_gains(draws, levels._replace(power=power), 0.1 * strength) ** 2
    return power * materialize(device.drifting_power(draws, len(power), 0.3 * strength))[:, None]
