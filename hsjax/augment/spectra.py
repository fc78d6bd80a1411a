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
from hsjax.signal.arguments import Length
from hsjax.signal.framing import sum_frames
from hsjax.signal.normalization import offset_of, safe_sqrt, time_mean
from hsjax.signal.padding import as_float, frame_mean, lengths_of, pad_time, zero_frames, zero_padding

FRAME_RATE, _BIN_HZ = 50, 20
_LOWEST_RATE = 200


class Levels(NamedTuple):
    """A recording's power per frame and bin, with its mean over time, and its geometric mean: the background.

    `n_frames` is the true number of frames, if they are padded.
    """

    power: Float[Array, "frames bins"]
    mean: Float[Array, " bins"]
    typical: Float[Array, " bins"]
    n_frames: Array | None = None

    @classmethod
    def of(cls, power: Array, n_frames: Array | None = None) -> "Levels":
        mean, log_mean = (frame_mean(values, n_frames)[0] for values in (power, jnp.log(power + 1e-12)))
        return cls(power, mean, jnp.exp(log_mean), n_frames)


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


def for_each_signal(function: Callable[..., Any], key: PRNGKeyArray, x: Array, length: Length, *tables: Array) -> Any:
    """Calls `function(key, signal, length, *tables)` with a key per signal. A table has two axes after any batch."""
    x, batch = as_float(x), x.shape[:-1]
    rows = x.reshape(-1, x.shape[-1])
    row_tables = (jnp.broadcast_to(t, (*batch, *t.shape[-2:])).reshape(len(rows), *t.shape[-2:]) for t in tables)
    lengths = None if length is None else lengths_of(x, length).ravel()
    results = jax.vmap(function)(jax.random.split(key, len(rows)), rows, lengths, *row_tables)
    return jax.tree.map(lambda result: result.reshape(*batch, *result.shape[1:]), results)


def edit_spectra(
    edit: Callable[..., tuple[Array | float, Array | float]],
    key: PRNGKeyArray,
    x: Array,
    sample_rate: float,
    *tables: Array,
    length: Length = None,
) -> Array:
    """Applies the gains and adds the power that `edit(draws, levels, *tables)` returns for each waveform.

    An offset is no sound, so it sets no level and passes unchanged.
    """
    size, hop = framing(sample_rate)

    def one(key: PRNGKeyArray, x: Array, length: Array | None, *tables: Array) -> Array:
        draws_key, noise_key = jax.random.split(key)
        offset = offset_of(x, length)
        x, n_frames = zero_padding(x - offset, length), None if length is None else -(-length // hop)
        scale = safe_sqrt(time_mean(x**2, length))
        spectra = _analyze(x / jnp.where(scale > 0, scale, 1), size, hop)
        draws = RandomDraws(draws_key, 256 + 4 * sum(spectra.shape), n_frames)
        gains, added = edit(draws, Levels.of(spectra.real**2 + spectra.imag**2, n_frames), *tables)
        noise = _analyze(zero_padding(jax.random.normal(noise_key, x.shape), length), size, hop)
        frames = jnp.fft.irfft(gains * spectra + safe_sqrt(jnp.asarray(added)) * noise, size)
        return zero_padding(offset + scale * overlap_add(frames, hop, n_frames)[(size - hop) // 2 :][: len(x)], length)

    return for_each_signal(one, key, x, length, *tables)


def framing(sample_rate: float) -> tuple[int, int]:
    """Returns the samples in a frame, and those between frames."""
    if not sample_rate >= _LOWEST_RATE:
        raise InputError(f"sample_rate must be at least {_LOWEST_RATE} Hz, got {sample_rate}")
    return round(sample_rate / _BIN_HZ), round(sample_rate / FRAME_RATE)


def taper(length: int) -> np.ndarray:
    """The Hann window, scaled so that white noise keeps its power."""
    window = scipy.signal.get_window("hann", length)
    return (window / np.linalg.norm(window)).astype(np.float32)


def overlap_add(
    frames: Float[Array, "frames length"], hop: int, n_frames: Array | None = None
) -> Float[Array, " time"]:
    """Joins tapered frames into the signal that is closest to them."""
    window = taper(frames.shape[1])
    tapered, weights = (
        sum_frames(zero_frames(parts, n_frames), hop)
        for parts in (frames * window, jnp.broadcast_to(window**2, frames.shape))
    )
    return tapered / jnp.maximum(weights, 1e-12)


def _analyze(x: Array, length: int, hop: int) -> Complex[Array, "frames bins"]:
    before = (length - hop) // 2
    padded = pad_time(x, before, length - hop - before + -len(x) % hop)
    return jnp.fft.rfft(signal.frame(padded, frame_length=length, hop_length=hop) * taper(length))
