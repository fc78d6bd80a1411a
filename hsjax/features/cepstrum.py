"""The 65 features of the cepstrum domain (Li et al. 2020, eq. 6-8)."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Complex, Float

from hsjax.errors import InputError
from hsjax.features.cycles import PAPER_ORDER
from hsjax.signal import circular
from hsjax.signal.padding import pad_time, zero_padding
from hsjax.signal.platforms import map_tiles
from hsjax.transforms.fourier import squared_magnitude

_COEFFICIENTS = 13
_LONGEST = 1 << 23
_TILE, _HALVINGS = 512, 3
NAMES = tuple(f"cepstrum_{part}_{index}" for part in ("one", *PAPER_ORDER) for index in range(_COEFFICIENTS))


def cepstrum(x: Float[Array, " time"], length: Array) -> Float[Array, " 13"]:
    """Computes the start of `|IDFT(log DFT(x))|` over the first `length` samples. Silence gives zeros.

    The logarithm is complex, with its principal phase. Rounding decides the sign of a phase at ±π, so another device
    or compiler can move a coefficient by about `4π / length`.
    """
    x, n = zero_padding(x, length), jnp.maximum(length, 1)
    spectrum, energy = _dft(x, n), (x**2).sum()
    spectrum = pad_time(spectrum, 0, -len(spectrum) % _TILE).reshape(-1, _TILE)

    def logarithms(tile: Array) -> Array:
        values, bins = spectrum[tile], tile * _TILE + jnp.arange(_TILE)
        # Rounding error has no meaningful logarithm, and it is all that a centred signal has at 0 Hz.
        is_kept = (2 * bins <= n) & (squared_magnitude(values) > jnp.where(bins == 0, 1e-6 * energy, 0) + 1e-12)
        values = jnp.where(is_kept, values, 1)
        # The other half of the spectrum is conjugate. The bins without a partner are real: their phase is 0 or π.
        phase = jnp.where((bins > 0) & (2 * bins < n), jnp.angle(values), jnp.pi * (values.real < 0))
        return jax.lax.complex(jnp.log(squared_magnitude(values)) / 2, phase)

    logs = map_tiles(logarithms, n // 2 // _TILE + 1, capacity=len(spectrum), at_once=len(spectrum))
    # A bin's turn is that of its tile's start, times that of its place in the tile.
    bins = np.append(np.arange(_TILE), _TILE * np.arange(len(logs)))
    turns = jnp.exp(2j * jnp.pi * (np.outer(bins, np.arange(_COEFFICIENTS)) / n))
    half = (jnp.matmul(logs, turns[:_TILE], precision=jax.lax.Precision.HIGHEST) * turns[_TILE:]).sum(axis=0)
    unpaired = logs[0, 0] + jnp.where(n % 2 == 0, logs.ravel()[n // 2], 0) * (-1.0) ** np.arange(_COEFFICIENTS)
    sums = 2 * half.real - unpaired.conj()
    return jnp.where(sums == 0, 0, jnp.abs(jnp.where(sums == 0, 1, sums))) / n


def _dft(x: Float[Array, " time"], n: Array) -> Complex[Array, " time//2+1"]:
    """Computes the first half of an `n`-point DFT, where `n` is traced, as a convolution (Bluestein's algorithm)."""
    if len(x) > _LONGEST:
        raise InputError(f"the cepstrum takes at most {_LONGEST} samples, got {len(x)}")

    def chirp_tile(tile: Array) -> Array:
        return circular.chirp(tile * _TILE + jnp.arange(_TILE), n, len(x))

    capacity, bins = -(-len(x) // _TILE), len(x) // 2 + 1
    chirp = map_tiles(chirp_tile, n // _TILE + 1, capacity=capacity, at_once=capacity).ravel()[: len(x)]

    def convolve(input_size: int, signal: Array) -> Array:
        kept = input_size // 2 + 1
        size = scipy.fft.next_fast_len(input_size + kept - 1)
        kernel = jnp.concatenate([chirp[:kept], jnp.zeros(size - kept - input_size + 1), chirp[1:input_size][::-1]])
        return pad_time(
            jnp.fft.ifft(jnp.fft.fft(signal[:input_size], size) * jnp.fft.fft(kernel))[:kept], 0, bins - kept
        )

    input_sizes = np.array([max(len(x) >> halvings, 1) for halvings in range(_HALVINGS + 1)])
    sizes = [functools.partial(convolve, int(input_size)) for input_size in input_sizes]
    smallest = functools.partial(jax.lax.switch, (input_sizes[1:] >= n).sum(), sizes)
    return jax.lax.platform_dependent(x * chirp.conj(), cpu=smallest, default=sizes[0]) * chirp[:bins].conj()
