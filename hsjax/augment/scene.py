"""Restaging a recording as another patient, room and stethoscope might have given it.

All of it is simulation. It stays in short-time spectra, where tempo and pitch can change apart.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hsjax import signal
from hsjax.augment import device, heart, room
from hsjax.augment.draws import RandomDraws
from hsjax.augment.spectra import Levels
from hsjax.signal.checking import checked
from hsjax.signal.staging import materialize
from hsjax.transforms.contrast import FRAME_LENGTH, HOP_LENGTH, SAMPLE_RATE, contrast_of, frame_spectra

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


@checked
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
        positions: As in `Scene`, 200 times a second.
        is_murmur_free: Whether it is known to be. Only then is a murmur added, or a change made that could hide one.
        n_frames: Length of the scene.
        strength: Scales the probability of every change.
        murmur_probability: Of adding a murmur, if most of the excerpt is labelled. It doubles for a muffled one.
    """
    draws_key, noise_key = jax.random.split(key)
    draws = RandomDraws(draws_key, 256 + 4 * n_frames)
    frames, positions = _retime(draws, audio, positions, n_frames, strength)
    limit = device.clipping_limit(draws, 0.12 * strength)
    real, imag = frame_spectra(jnp.clip(frames, -limit, limit))
    levels = Levels.of(real**2 + imag**2)
    softening = heart.softening_gains(draws, positions, levels, 0.25 * strength)
    # Without muffled scenes, the network takes any steady noise beside clean beats for an added murmur.
    is_muffled = draws.chance(0.22 * strength) & is_murmur_free
    passed, floor = device.muffling(draws, levels.mean, is_muffled)
    real, imag, typical = real * softening * passed, imag * softening * passed, levels.typical * passed**2 + floor
    levels = levels._replace(typical=typical)

    has_heart = ~draws.chance(_NO_HEART_SHARE * strength)
    adds_murmur = draws.chance(murmur_probability * (1 + is_muffled))
    adds_murmur &= is_murmur_free & ((positions > 0).mean() > 0.6) & has_heart
    murmur, sounding = heart.murmur_power(draws, positions, typical)
    background = room.background_power(draws, levels, 0.2 * jnp.where(has_heart, strength, 1.5))
    speech_level = jnp.where(
        has_heart, draws.chance(0.15 * strength) * draws.decibels(3, 25), draws.chance(0.65) * draws.decibels(10, 60)
    )
    speech = speech_level * typical * room.speech_power(draws, *real.shape)
    amplitude = jnp.sqrt(adds_murmur * murmur + background + floor + ~has_heart * typical * draws.decibels(-30, 0))
    white = jax.random.uniform(noise_key, ((n_frames - 1) * HOP_LENGTH + FRAME_LENGTH,), minval=-1) * 3**0.5
    noise = frame_spectra(signal.frame(white, frame_length=FRAME_LENGTH, hop_length=HOP_LENGTH))
    power = (has_heart * real + amplitude * noise[0]) ** 2 + (has_heart * imag + amplitude * noise[1]) ** 2 + speech

    pitch = 2 ** (draws.chance(0.7 * strength) * draws.uniform(-0.4, 0.25))
    contrast = contrast_of(_through_device(draws, levels._replace(power=power), strength), pitch=pitch)
    is_disturbed = ((background + speech) / typical)[:, _HEART_BINS].mean(axis=1) > 2
    return Scene(contrast.T, positions, adds_murmur & sounding, is_disturbed, has_heart)


def _retime(draws: RandomDraws, audio: Array, positions: Array, n_frames: int, strength: float) -> tuple[Array, Array]:
    """Cuts frames at another tempo, from a random start."""
    clock = heart.stretched_clock(draws, positions, 0.8 * strength, 0.35 * strength)
    times = np.arange(n_frames) * HOP_LENGTH / SAMPLE_RATE
    start = 0.03 + draws.uniform() * jnp.maximum(clock[-1] - times[-1] - 0.08, 0)
    steps = jnp.interp(start + times, clock, jnp.arange(1.0, len(clock) + 1))
    starts = (steps * SAMPLE_RATE / heart.POSITION_RATE).astype(int) - FRAME_LENGTH // 2
    frames = heart.cut_frames(audio, starts, FRAME_LENGTH)
    return frames, jnp.asarray(positions)[jnp.minimum(steps.astype(int), len(positions) - 1)]


def _through_device(draws: RandomDraws, levels: Levels, strength: float) -> Array:
    n_frames, n_bins = levels.power.shape
    power = levels.power * device.gate_gains(draws, levels, 0.2 * strength) ** 2
    power *= device.dropout_gains(draws, levels._replace(power=power), 0.1 * strength) ** 2
    drift = device.drifting_power(draws, n_frames, 0.3 * strength)
    response = device.equalizer_power(draws, n_bins, 0.6 * strength)
    response *= device.pass_band_power(draws, n_bins, 0.2 * strength, 0.15 * strength)
    return power * materialize(drift)[:, None] * materialize(response)
