"""What a scene's room and stethoscope add to it, and do to it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from hsjax.augment.draws import RandomDraws
from hsjax.augment.findings.beats import MOST_BEATS, STEP, latest, step_times, to_samples
from hsjax.transforms.contrast import SAMPLE_RATE

Spectrum = Callable[[np.ndarray], Array]  # From frequencies in Hz to power.
_RIPPLES = np.arange(1, 5, dtype=np.float32)


def amplitude(draws: RandomDraws, low_db: float | Array, high_db: float | Array) -> Array:
    """Draws a ratio of amplitudes, evenly in decibels."""
    return 10 ** (draws.uniform(low_db, high_db) / 20)


def shaped_noise(key: PRNGKeyArray, spectra: Float[Array, "rows bins"]) -> Float[Array, "rows time"]:
    """Returns a noise with a power of 1 for each spectrum."""
    real, imag = jax.random.uniform(key, (2, *spectra.shape), minval=-1)
    noise = jnp.fft.irfft(jax.lax.complex(real, imag) * jnp.sqrt(spectra))
    return noise * jax.lax.rsqrt((noise**2).mean(axis=-1, keepdims=True) + 1e-30)


def without_rumble(hertz: np.ndarray) -> np.ndarray:
    """Returns the gain of the 20 Hz high-pass filter that every real window has been through."""
    return (hertz**4 / (hertz**4 + 20.0**4)).astype(np.float32)


def draw_colour(draws: RandomDraws, steepest: float, flattest: float) -> Spectrum:
    """Draws a noise's spectrum: a slope between two values in dB per octave, with ripples."""
    slope, ripples = draws.uniform(steepest, flattest), _draw_ripples(draws, 5)
    return lambda hertz: 10 ** ((slope * _octaves(hertz) + ripples(hertz)) / 10) * without_rumble(hertz) ** 2


def draw_hump(draws: RandomDraws, low: float, high: float) -> Spectrum:
    """Draws a spectrum that peaks between two frequencies."""
    centre, width = draws.uniform(np.log2(low / 100), np.log2(high / 100)), draws.uniform(0.4, 1.5)
    return lambda hertz: jnp.exp(-0.5 * ((_octaves(hertz) - centre) / width) ** 2)


def draw_response(draws: RandomDraws, strength: Array, lowest_cutoff: Array) -> Spectrum:
    """Draws a stethoscope's response: a tilt, ripples, and often the edge of a diaphragm's or a bell's band."""
    is_coloured, cuts_low, cuts_high = (draws.chance(share * strength) for share in (0.75, 0.25, 0.3))
    tilt, ripples = draws.uniform(-4, 6), _draw_ripples(draws, 3.5)
    low, high = 2 ** draws.uniform(4.9, 7.1), 2 ** draws.uniform(jnp.log2(lowest_cutoff), 9.8)
    low_order, high_order = draws.uniform(2, 6), draws.uniform(3, 12)

    def response(hertz: np.ndarray) -> Array:
        hertz = np.maximum(hertz, 1)
        edges = (1 + cuts_low * (low / hertz) ** low_order) * (1 + cuts_high * (hertz / high) ** high_order)
        return 10 ** (is_coloured * (tilt * _octaves(hertz) + ripples(hertz)) / 10) / edges

    return response


def draw_breathing(draws: RandomDraws, n_steps: int) -> Float[Array, " steps"]:
    """Draws the envelope of breaths in and out, from 9 to 45 a minute."""
    turns = draws.uniform(0.15, 0.75) * step_times(n_steps) + draws.uniform() + 0.1 * draws.curve(n_steps, 300)
    flow = jnp.sin(2 * np.pi * turns)
    loudness = (jnp.abs(flow) + 1e-6) ** draws.uniform(0.7, 3) * jnp.where(flow > 0, 1, draws.uniform())
    return loudness * 2 ** (2 * draws.uniform() ** 3 * draws.curve(n_steps, 3))


def draw_fits(draws: RandomDraws) -> Float[Array, " beats"]:
    """Draws the times of sounds that come in fits: at unsteady gaps, with pauses between."""
    gaps = 2 ** (draws.uniform(-2, -0.6) + draws.uniform(0.4, 1.1) * draws.uniform(-1, 1, MOST_BEATS))
    gaps += draws.uniform(0.1, 1.8, MOST_BEATS) * (draws.uniform(size=MOST_BEATS) < draws.uniform(0.15, 0.6))
    return gaps.cumsum() - gaps[0] * draws.uniform(0.5, 1.5)


def draw_bursts(draws: RandomDraws, n_steps: int) -> tuple[Float[Array, " steps"], Float[Array, " steps"]]:
    """Draws fits of coughs. Returns their envelope, and the time since each began."""
    starts, times = draw_fits(draws), step_times(n_steps)
    burst = latest(starts, times)
    since = jnp.maximum(times - starts[burst], 0)
    lengths = 2 ** (draws.uniform(-4.4, -1.8) + draws.uniform(-0.6, 0.6, MOST_BEATS))
    fading = jnp.exp(-((since / lengths[burst] + 1e-6) ** 2 ** draws.uniform(0, 3)))
    heights = 2 ** draws.uniform(-0.8, 0.8, MOST_BEATS)
    return jnp.minimum(since / draws.uniform(0.005, 0.06), 1) * fading * heights[burst], since


def draw_ringing(draws: RandomDraws, noise: Float[Array, " time"], probability: Array) -> Complex[Array, " bins"]:
    """Draws the transfer function of a chest and a tube in which each sound rings on for up to a tenth of a second."""
    tail = noise * jnp.exp(-np.arange(len(noise), dtype=np.float32) / (SAMPLE_RATE * draws.uniform(0.004, 0.028)))
    level = draws.chance(probability) * amplitude(draws, -18, 2)
    return 1 + level * jnp.fft.rfft(tail) / jnp.linalg.norm(tail)


def distort(draws: RandomDraws, x: Array, strength: Array) -> Array:
    """Applies a recorder's faults: a drifting gain, a noise gate or a compressor, clipping, and holes."""
    n_steps = len(x) // STEP
    level = jnp.sqrt(smooth((x.reshape(n_steps, STEP) ** 2).mean(axis=1), 7) + 1e-20)
    expansion = draws.chance(0.18 * strength) * draws.uniform(-0.45, 0.9)
    gains = jnp.clip(level / (draws.uniform(0.1, 0.6) * level.max()), 0.02, 1) ** expansion
    gains *= 2 ** (draws.chance(0.3 * strength) * draws.uniform(0, 1.3) * draws.curve(n_steps, 200))
    gains *= 1 - draws.chance(0.04 * strength) * (draws.curve(n_steps, 8) > 0.88)
    x *= to_samples(gains)
    limit = jnp.abs(x).max() * jnp.where(draws.chance(0.13 * strength), 2 ** draws.uniform(-4.2, -0.3), 9)
    rumble = jnp.maximum(draws.uniform(-1, 1.3), 0) * to_samples(smooth(draws.curve(n_steps, 24), 15))
    rumble *= jnp.minimum(limit, jnp.abs(x).max())
    return jnp.clip(x, rumble - limit, rumble + limit)


def smooth(steps: Array, size: int) -> Array:
    """Returns a running mean over an odd number of steps."""
    padded = jnp.pad(steps, size // 2, mode="edge")
    return sum((padded[at : at + len(steps)] for at in range(1, size)), padded[: len(steps)]) / size


def _octaves(hertz: np.ndarray) -> np.ndarray:
    return np.log2(np.maximum(hertz, 15) / 100).astype(np.float32)


def _draw_ripples(draws: RandomDraws, decibels: float) -> Spectrum:
    heights = draws.uniform(-decibels, decibels, 2 * len(_RIPPLES))

    def ripples(hertz: np.ndarray) -> Array:
        angles = 0.7 * _octaves(hertz)[:, None] * _RIPPLES
        return (np.hstack([np.cos(angles), np.sin(angles)]) * heights).sum(axis=1) / 1.5

    return ripples
