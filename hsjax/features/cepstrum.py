"""The 65 features of the cepstrum domain (Li et al. 2020, eq. 6-8)."""

import jax
import jax.numpy as jnp
import scipy.fft
from jaxtyping import Array, Complex, Float

from hsjax.errors import InputError
from hsjax.features.cycles import PAPER_ORDER
from hsjax.signal.padding import zero_padding
from hsjax.transforms.fourier import squared_magnitude

_COEFFICIENTS = 13
_LONGEST = 1 << 23
NAMES = tuple(f"cepstrum_{part}_{index}" for part in ("one", *PAPER_ORDER) for index in range(_COEFFICIENTS))


def cepstrum(x: Float[Array, " time"], length: Array) -> Float[Array, " 13"]:
    """Computes the start of `|IDFT(log DFT(x))|` over the first `length` samples. Silence gives zeros.

    The logarithm is complex, with its principal phase.
    """
    n = jnp.maximum(length, 1)
    spectrum, bins = _dft(zero_padding(x, length), n), jnp.arange(len(x) // 2 + 1)
    # Rounding error has no meaningful logarithm, and it is all that a centred signal has at 0 Hz.
    floor = jnp.where(bins == 0, 1e-6 * (zero_padding(x, length) ** 2).sum(), 0) + 1e-12
    spectrum = jnp.where(squared_magnitude(spectrum) > floor, spectrum, 1)
    # The other half of the spectrum is conjugate. The bins without a partner are real: their phase is 0 or π.
    paired = (bins > 0) & (2 * bins < n)
    phase = jnp.where(paired, jnp.angle(spectrum), jnp.pi * (spectrum.real < 0))
    logs = jnp.where(2 * bins <= n, jax.lax.complex(jnp.log(squared_magnitude(spectrum)) / 2, phase), 0)
    turn = jnp.exp(2j * jnp.pi * bins / n)

    def coefficient(terms: Array, _: None) -> tuple[Array, Array]:
        return terms * turn, jnp.where(paired, 2 * terms.real, terms).sum()

    sums = jax.lax.scan(coefficient, logs, length=_COEFFICIENTS)[1]
    return jnp.where(sums == 0, 0, jnp.abs(jnp.where(sums == 0, 1, sums))) / n


def _dft(x: Float[Array, " time"], n: Array) -> Complex[Array, " time//2+1"]:
    """Bluestein's algorithm: the first half of an `n`-point DFT, as a convolution whose size does not depend on `n`."""
    if len(x) > _LONGEST:
        raise InputError(f"the cepstrum takes at most {_LONGEST} samples, got {len(x)}")
    kept = len(x) // 2 + 1
    size = scipy.fft.next_fast_len(len(x) + kept)
    # k² mod 2n, seven bits at a time, so that nothing overflows 32 bits.
    k, modulus = jnp.arange(len(x), dtype=jnp.uint32), (2 * n).astype(jnp.uint32)
    square = jnp.zeros_like(k)
    for shift in reversed(range(0, len(x).bit_length(), 7)):
        square = (square * 128 + k * (k >> shift & 127)) % modulus
    chirp = jnp.exp(1j * jnp.pi * (square / n))
    kernel = jnp.concatenate([chirp[:kept], jnp.zeros(size - kept - len(x) + 1), chirp[:0:-1]])
    return jnp.fft.ifft(jnp.fft.fft(x * chirp.conj(), size) * jnp.fft.fft(kernel))[:kept] * chirp[:kept].conj()
