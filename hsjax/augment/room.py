"""Simulating the other sounds in a room."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from hsjax import signal
from hsjax.augment import cycle, spectra
from hsjax.augment.draws import RandomDraws
from hsjax.augment.spectra import Levels
from hsjax.signal.arguments import Length, SampleRate
from hsjax.signal.checking import checked
from hsjax.signal.padding import zero_frames
from hsjax.signal.plain_calls import bucketed
from hsjax.signal.platforms import materialize
from hsjax.transforms.contrast import FRAME_LENGTH, HOP_LENGTH, frame_spectra


@checked
@bucketed()
def add_background_noise(
    key: PRNGKeyArray,
    x: Float[Array, "... time"],
    *,
    sample_rate: SampleRate,
    probability: float | Array = 1.0,
    length: Length = None,
) -> Float[Array, "... time"]:
    """Adds simulated hiss, coloured noise, breathing and knocks, at levels relative to the recording's background.

    Args:
        key: Fixes the sounds.
        x: Waveforms.
        sample_rate: In Hz.
        probability: Of each of the four.
        length: True lengths, if `x` is padded.
    """

    def edit(draws: RandomDraws, levels: Levels) -> tuple[float, Array]:
        return 1.0, background_power(draws, levels, probability)

    return spectra.edit_spectra(edit, key, x, sample_rate, length=length)


@checked
@bucketed()
def add_speech(
    key: PRNGKeyArray, x: Float[Array, "... time"], *, sample_rate: SampleRate, length: Length = None
) -> Float[Array, "... time"]:
    """Adds the pattern of talking or crying, with no words in it, up to 3 to 25 dB above the background."""

    def edit(draws: RandomDraws, levels: Levels) -> tuple[float, Array]:
        return 1.0, draws.decibels(3, 25) * levels.typical * speech_power(draws, *levels.power.shape)

    return spectra.edit_spectra(edit, key, x, sample_rate, length=length)


def background_power(draws: RandomDraws, levels: Levels, probability: float | Array) -> Array:
    """Returns the power of `add_background_noise`."""
    n_frames, n_bins = levels.power.shape

    def level(low_db: float, high_db: float) -> Array:
        return draws.chance(probability) * draws.decibels(low_db, high_db)

    hiss = level(-55, -25) * levels.mean.max() * 2 ** (draws.uniform(-2, 0) * (spectra.octaves(n_bins) + 1))
    hiss += level(-8, 6) * levels.typical * 4 ** draws.curve(n_bins, 12)
    breaths = jnp.maximum(draws.drift(n_frames, 35), 0)[:, None] ** 2 * level(3, 22)
    breaths *= spectra.spectral_peak(draws, n_bins, 100, 700)
    knocks = (draws.per_frame(0.0, 1.0, n_frames) < draws.uniform(0, 0.04)) * 10 ** draws.per_frame(-1, 1, n_frames)
    knocks = (knocks + 0.4 * cycle.roll(knocks, 1, levels.n_frames))[:, None] * level(5, 25)
    knocks *= spectra.spectral_peak(draws, n_bins, 30, 800) + 0.05
    return hiss + levels.typical * (breaths + knocks)


def speech_power(draws: RandomDraws, n_frames: int, n_bins: int) -> Array:
    """Returns the harmonics of a wandering pitch, under a formant, in syllables."""
    hertz = spectra.frequencies(n_bins)
    pitch = 2 ** (draws.uniform(np.log2(70), np.log2(450)) + draws.uniform(0.03, 0.3) * draws.drift(n_frames, 14))
    pitch = materialize(pitch)[:, None]
    nearest = pitch * jnp.maximum(jnp.floor(hertz / pitch + 0.5), 1)
    harmonics = jnp.maximum(1 - ((hertz - nearest) / 38) ** 2, 0) ** 4 + draws.decibels(-35, -10)
    formant = 1 / (1 + ((hertz - 450 - 280 * draws.drift(n_frames, 5)[:, None]) / 110) ** 2) ** 2 + 0.01
    beat = jnp.sin(jnp.cumsum(draws.uniform(0.15, 0.7) * (1 + 0.5 * draws.drift(n_frames, 12))))
    opening = draws.uniform() * beat + draws.drift(n_frames, 5) + 0.6 * draws.drift(n_frames, 40)
    syllables = jnp.clip((opening + draws.uniform(0, 0.7)) * draws.uniform(1, 5), 0, 1) ** 2
    return materialize(syllables * 4 ** draws.drift(n_frames, 4))[:, None] * harmonics * formant


def replayed_power(draws: RandomDraws, sound: Array, n_frames: int, length: Length = None) -> Array:
    """Returns the power of a real sound at 2 kHz with a mean of 1: at another speed, often muffled, at times looped."""
    frames = frame_spectra(signal.frame(sound, frame_length=FRAME_LENGTH, hop_length=HOP_LENGTH))
    power = frames[0] ** 2 + frames[1] ** 2
    count = len(power) if length is None else 1 + (length - FRAME_LENGTH) // HOP_LENGTH
    power = zero_frames(power, None if length is None else count)
    steps, period = jnp.arange(n_frames) * 2 ** draws.uniform(-0.6, 0.6), draws.uniform(0.3, 1.4) * spectra.FRAME_RATE
    looped = power.sum(axis=1).argmax() - 3 + (steps + draws.uniform() * period) % period  # From its loudest moment.
    steps = jnp.where(draws.chance(0.25), looped, steps + draws.uniform() * count)
    # Played slower, voices and knocks sink into the band of the heart.
    n_bins, lower = power.shape[1], 2 ** jnp.maximum(draws.uniform(-1.5, 2), 0)
    bins = np.arange(n_bins, dtype=np.float32)
    sunk = power[steps.astype(int) % count] @ jnp.maximum(1 - jnp.abs(bins[:, None] / lower - bins), 0)
    cutoff = 2 ** draws.uniform(np.log2(80), np.log2(2000))
    heard = sunk / (1 + (spectra.frequencies(n_bins) / cutoff) ** 6)
    return heard / (heard.mean() + 1e-12)


def echo_power(draws: RandomDraws, power: Array, probability: float) -> Array:
    """Returns a faint tail of up to 0.16 s behind every sound."""
    gain, decay = draws.chance(probability) * draws.decibels(-30, -8), draws.uniform(0.2, 0.7)
    for delay in 1, 2, 4:
        power = materialize(power + decay**delay * jnp.roll(power, delay, axis=0))
    return gain * jnp.roll(power, 1, axis=0)
