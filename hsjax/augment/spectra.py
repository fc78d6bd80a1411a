"""The short-time spectra that the simulations act on: a frame every 20 ms, and a bin every 20 Hz.

There, a change is a gain per frame and bin, and an added sound is a power per frame and bin that shapes white noise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from hsjax import signal
from hsjax.augment.draws import RandomDraws
from hsjax.errors import InputError
from hsjax.signal.normalization import safe_sqrt, time_mean
from hsjax.signal.padding import as_float, pad_time

FRAME_RATE, _BIN_HZ = 50, 20
_LOWEST_RATE = 200


class Levels(NamedTuple):
    """A recording's power per frame and bin, with its mean over time, and its geometric mean: the background."""

    power: Float[Array, "frames bins"]
    mean: Float[Array, " bins"]
    typical: Float[Array, " bins"]

    @classmethod
    def of(cls, power: Array) -> "Levels":
        return cls(power, power.mean(axis=0), jnp.exp(jnp.log(power + 1e-12).mean(axis=0)))


def frequencies(n_bins: int) -> np.ndarray:
    """Returns each bin's frequency in Hz."""
    return _BIN_HZ * np.arange(n_bins, dtype=np.float32)


def octaves(n_bins: int) -> np.ndarray:
    """Returns each bin's distance from 100 Hz."""
    return np.log2(np.maximum(frequencies(n_bins), 20) / 100)


def spectral_peak(draws: RandomDraws, n_bins: int, low: float | Array, high: float | Array) -> Array:
    """Draws a hump of power, centred between two frequencies."""
    centre = draws.uniform(jnp.log2(low / 100), jnp.log2(high / 100))
    return jnp.exp(-0.5 * ((octaves(n_bins) - centre) / draws.uniform(0.3, 0.9)) ** 2)


def for_each_signal(function: Callable[..., Any], key: PRNGKeyArray, x: Array, *tables: Array) -> Any:
    """Calls `function(key, signal, *tables)` with a key per signal. A table has two axes after any batch axes."""
    x, batch = as_float(x), x.shape[:-1]
    rows = x.reshape(-1, x.shape[-1])
    own = (jnp.broadcast_to(t, (*batch, *t.shape[-2:])).reshape(len(rows), *t.shape[-2:]) for t in tables)
    results = jax.vmap(function)(jax.random.split(key, len(rows)), rows, *own)
    return jax.tree.map(lambda result: result.reshape(*batch, *result.shape[1:]), results)


def edit_spectra(
    edit: Callable[..., tuple[Array | float, Array | float]],
    key: PRNGKeyArray,
    x: Array,
    sample_rate: float,
    *tables: Array,
) -> Array:
    """Applies the gains and adds the power that `edit(draws, levels, *tables)` returns for each waveform."""
    length, hop = framing(sample_rate)

    def one(key: PRNGKeyArray, x: Array, *tables: Array) -> Array:
        draws_key, noise_key = jax.random.split(key)
        scale = safe_sqrt(time_mean(x**2))
        spectra = _analyze(x / jnp.where(scale > 0, scale, 1), length, hop)
        draws = RandomDraws(draws_key, 256 + 4 * sum(spectra.shape))
        gains, added = edit(draws, Levels.of(spectra.real**2 + spectra.imag**2), *tables)
        noise = _analyze(jax.random.normal(noise_key, x.shape), length, hop)
        frames = jnp.fft.irfft(gains * spectra + safe_sqrt(jnp.asarray(added)) * noise, length)
        return scale * overlap_add(frames, hop)[(length - hop) // 2 :][: len(x)]

    return for_each_signal(one, key, x, *tables)


def framing(sample_rate: float) -> tuple[int, int]:
    """Returns the samples in a frame, and those between frames."""
    if not sample_rate >= _LOWEST_RATE:
        raise InputError(f"sample_rate must be at least {_LOWEST_RATE} Hz, got {sample_rate}")
    return round(sample_rate / _BIN_HZ), round(sample_rate / FRAME_RATE)


def taper(length: int) -> np.ndarray:
    """The Hann window, scaled so that white noise keeps its power."""
    window = scipy.signal.get_window("hann", length)
    return (window / np.linalg.norm(window)).astype(np.float32)


def overlap_add(frames: Float[Array, "frames length"], hop: int) -> Float[Array, " time"]:
    """Joins tapered frames into the signal that is closest to them."""
    count, length = frames.shape
    places = hop * np.arange(count)[:, None] + np.arange(length)
    weights = np.bincount(places.ravel(), np.tile(taper(length) ** 2, count)).astype(np.float32)
    return jnp.zeros(len(weights), frames.dtype).at[places].add(frames * taper(length)) / np.maximum(weights, 1e-12)


def _analyze(x: Array, length: int, hop: int) -> Complex[Array, "frames bins"]:
    before = (length - hop) // 2
    padded = pad_time(x, before, length - hop - before + -len(x) % hop)
    return jnp.fft.rfft(signal.frame(padded, frame_length=length, hop_length=hop) * taper(length))
