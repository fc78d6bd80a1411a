"""Simulating another stethoscope, recorder or codec. `hsjax.signal.random_equalize` is an equaliser for waveforms."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from hsjax.augment import spectra
from hsjax.augment.draws import RandomDraws
from hsjax.augment.spectra import Levels
from hsjax.signal.arguments import Length, SampleRate
from hsjax.signal.checking import checked
from hsjax.signal.normalization import safe_sqrt, time_mean
from hsjax.signal.padding import zero_padding
from hsjax.signal.plain_calls import bucketed


@checked
@bucketed()
def clip_distortion(
    key: PRNGKeyArray, x: Float[Array, "... time"], *, length: Length = None
) -> Float[Array, "... time"]:
    """Clips each waveform at 0.15 to 4 standard deviations from its mean, as an overloaded recorder does."""

    def one(key: PRNGKeyArray, x: Array, length: Length) -> Array:
        mean = time_mean(x, length)
        limit = clipping_limit(RandomDraws(key, 2), 1.0) * safe_sqrt(time_mean((x - mean) ** 2, length))
        return zero_padding(jnp.clip(x, mean - limit, mean + limit), length)

    return spectra.for_each_signal(one, key, x, length)


@checked
@bucketed()
def muffle(
    key: PRNGKeyArray, x: Float[Array, "... time"], *, sample_rate: SampleRate, length: Length = None
) -> Float[Array, "... time"]:
    """Cuts off what lies above 80 to 400 Hz, as a dull chest piece does, and leaves steady noise there."""
    return spectra.edit_spectra(
        lambda draws, levels: muffling(draws, levels.mean, True), key, x, sample_rate, length=length
    )


@checked
@bucketed()
def suppress_noise(
    key: PRNGKeyArray, x: Float[Array, "... time"], *, sample_rate: SampleRate, length: Length = None
) -> Float[Array, "... time"]:
    """Gates away what is less than 0 to 10 dB above the background, as a phone's noise suppression does."""
    return spectra.edit_spectra(
        lambda draws, levels: (gate_gains(draws, levels, 1.0), 0.0), key, x, sample_rate, length=length
    )


@checked
@bucketed()
def add_codec_dropouts(
    key: PRNGKeyArray, x: Float[Array, "... time"], *, sample_rate: SampleRate, length: Length = None
) -> Float[Array, "... time"]:
    """Lowers quiet patches of the spectrogram by 20 dB, as a lossy codec does."""
    return spectra.edit_spectra(
        lambda draws, levels: (dropout_gains(draws, levels, 1.0), 0.0), key, x, sample_rate, length=length
    )


@checked
@bucketed()
def gain_drift(
    key: PRNGKeyArray, x: Float[Array, "... time"], *, sample_rate: SampleRate, length: Length = None
) -> Float[Array, "... time"]:
    """Lets the gain wander by up to 6 dB either way over a second or so, as automatic gain control does."""

    def edit(draws: RandomDraws, levels: Levels) -> tuple[Array, float]:
        return jnp.sqrt(drifting_power(draws, len(levels.power), 1.0))[:, None], 0.0

    return spectra.edit_spectra(edit, key, x, sample_rate, length=length)


@checked
@bucketed()
def band_limit(
    key: PRNGKeyArray, x: Float[Array, "... time"], *, sample_rate: SampleRate, length: Length = None
) -> Float[Array, "... time"]:
    """Keeps a steep pass band, which starts at 30 to 110 Hz and ends at 170 to 800 Hz."""

    def edit(draws: RandomDraws, levels: Levels) -> tuple[Array, float]:
        return jnp.sqrt(pass_band_power(draws, len(levels.mean), 1.0, 1.0)), 0.0

    return spectra.edit_spectra(edit, key, x, sample_rate, length=length)


def clipping_limit(draws: RandomDraws, probability: float) -> Array:
    """Returns the limit in standard deviations."""
    return jnp.where(draws.chance(probability), 2 ** draws.uniform(np.log2(0.15), 2), jnp.inf)


def muffling(draws: RandomDraws, mean: Array, is_muffled: bool | Array) -> tuple[Array, Array]:
    """Returns the gains and the added power of `muffle`, per bin."""
    cutoff = 2 ** draws.uniform(np.log2(80), np.log2(400))
    passed = jax.lax.rsqrt(1 + (spectra.frequencies(len(mean)) / cutoff) ** draws.uniform(6, 24))
    floor = (mean * passed**2).max() * draws.decibels(-55, -18)
    floor *= 2 ** (draws.uniform(-2, 0.3) * (spectra.octaves(len(mean)) + 1))
    return jnp.where(is_muffled, passed, 1), is_muffled * floor


def gate_gains(draws: RandomDraws, levels: Levels, probability: float | Array, most_db: float = 10) -> Array:
    """Returns the gains of `suppress_noise`."""
    gate = draws.chance(probability) * levels.typical * draws.decibels(0, most_db)
    return levels.power / (levels.power + gate + 1e-12)


def dropout_gains(draws: RandomDraws, levels: Levels, probability: float) -> Array:
    """Returns the gains of `add_codec_dropouts`."""
    n_frames, n_bins = levels.power.shape
    patches = (draws.drift(n_frames, 2)[:, None] * draws.curve(n_bins, 4) > 0.1) & (levels.power < 2 * levels.typical)
    return jnp.where(patches & draws.chance(probability), 0.1, 1)


def drifting_power(draws: RandomDraws, n_frames: int, probability: float) -> Array:
    """Returns the factor on each frame's power."""
    return 10 ** (draws.chance(probability) * 0.6 * draws.drift(n_frames, 60))


def equalizer_power(draws: RandomDraws, n_bins: int, probability: float) -> Array:
    """Returns the factor on each bin's power: ripples of up to 10 dB, and a tilt."""
    return 10 ** (
        draws.chance(probability) * (draws.curve(n_bins, 10) + draws.uniform(-0.6, 0.4) * spectra.octaves(n_bins))
    )


def pass_band_power(draws: RandomDraws, n_bins: int, p_top: float, p_bottom: float) -> Array:
    """Returns the factor on each bin's power. Each edge exists by its own chance."""
    logs = np.log(np.maximum(spectra.frequencies(n_bins), 10))
    top = jnp.where(draws.chance(p_top), draws.uniform(np.log(170), np.log(800)), jnp.inf)
    bottom = jnp.where(draws.chance(p_bottom), jnp.log(draws.uniform(30, 110)), -jnp.inf)
    # Butterworth edges, in logs: XLA would raise the constant frequencies to the 40th power first, and overflow.
    return jax.nn.sigmoid(40 * (top - logs)) * jax.nn.sigmoid(12 * (logs - bottom))
