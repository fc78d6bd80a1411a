"""The bispectrum and bicoherence.

Both average a product of three bins over frames. They are built in bands of rows, so memory grows with frames × bins
rather than frames × bins × bins, and only up to the diagonal, because they are symmetric. A CPU loops over a band's
rows. An accelerator takes each band at once, and its program has no loop.
"""

import functools
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from hsjax.errors import InputError
from hsjax.signal.arguments import Length
from hsjax.signal.checking import checked
from hsjax.signal.normalization import peak_normalize
from hsjax.signal.padding import lengths_of, pad_time, zero_padding
from hsjax.signal.plain_calls import bucketed
from hsjax.signal.platforms import by_platform, map_signals
from hsjax.transforms.fourier import squared_magnitude, stft

# Takes the real and imaginary parts of X[i], X[j] and X[i+j]; returns the terms to average over frames.
Terms = Callable[..., tuple[Array, ...]]

_ROWS_PER_LOOP, _ROWS_AT_ONCE = 32, 16
_LANES, _MOST_SLICES = 32, 5
_SAMPLES_PER_PIECE = 1 << 18  # Few enough to stay in the cache, and enough for XLA to share a row among the cores.


@checked
@bucketed(shortest=lambda call: call.n_fft)
@functools.partial(jax.jit, static_argnames=("n_fft", "hop_length", "n_bins"))
def bispectrum(
    x: Float[Array, "... time"], *, n_fft: int, hop_length: int, n_bins: int, length: Length = None
) -> Complex[Array, "... n_bins n_bins"]:
    """Averages `X[i] X[j] conj(X[i+j])` over unpadded, periodic-Hann frames (the conjugate of Deng et al. 2024, eq. 6).

    Args:
        x: Waveforms.
        n_fft: Frame size. Bin `i` is at `i * sample_rate / n_fft` Hz.
        hop_length: Samples from one frame to the next.
        n_bins: Bins kept, at most `n_fft // 2 + 1`. Where `i + j` passes the Nyquist bin, it aliases as in the DFT.
        length: True lengths, if `x` is padded. A signal shorter than one frame gives zeros.
    """
    real, imag = _average_over_frames(_triple_product, x, n_fft, hop_length, n_bins, length)
    return jax.lax.complex(real, imag)


@checked
@bucketed(shortest=lambda call: call.n_fft)
@functools.partial(jax.jit, static_argnames=("n_fft", "hop_length", "n_bins"))
def bicoherence(
    x: Float[Array, "... time"],
    *,
    n_fft: int,
    hop_length: int,
    n_bins: int,
    length: Length = None,
    floor: float = 1e-18,
) -> Float[Array, "... n_bins n_bins"]:
    """Computes the squared bicoherence `|B|² / (mean |X[i] X[j]|² · mean |X[i+j]|²)`, which lies in [0, 1].

    The options are those of `bispectrum`. `floor` is the smallest denominator, for a signal whose peak is 1.
    """
    x = peak_normalize(x, length=length)  # Sixth powers of raw samples can leave the float32 range.
    real, imag, pair_power, sum_power = _average_over_frames(_coherence_terms, x, n_fft, hop_length, n_bins, length)
    return jnp.minimum(squared_magnitude(jax.lax.complex(real, imag)) / jnp.maximum(pair_power * sum_power, floor), 1)


def _triple_product(ar: Array, ai: Array, br: Array, bi: Array, cr: Array, ci: Array) -> tuple[Array, ...]:
    # XLA vectorises real arithmetic far better than complex.
    real, imag = br * cr + bi * ci, bi * cr - br * ci
    return ar * real - ai * imag, ar * imag + ai * real


def _coherence_terms(ar: Array, ai: Array, br: Array, bi: Array, cr: Array, ci: Array) -> tuple[Array, ...]:
    return *_triple_product(ar, ai, br, bi, cr, ci), (ar**2 + ai**2) * (br**2 + bi**2), cr**2 + ci**2


def _average_over_frames(terms: Terms, x: Array, n_fft: int, hop_length: int, n_bins: int, length: Length) -> Array:
    """Returns the averages, shaped `(terms, ..., n_bins, n_bins)`."""
    if not 1 <= n_bins <= n_fft // 2 + 1:
        raise InputError(f"n_bins must lie between 1 and {n_fft // 2 + 1} for an n_fft of {n_fft}, got {n_bins}")
    bins = np.arange(2 * n_bins - 1)
    mirrored = bins > n_fft // 2

    def one_signal(signal: Array, samples: Array) -> Array:
        spectra = stft(signal, n_fft=n_fft, hop_length=hop_length, center=False)
        spectra = spectra[np.where(mirrored, n_fft - bins, bins)] if mirrored.any() else spectra[: len(bins)]
        whole = jnp.arange(spectra.shape[-1]) * hop_length + n_fft <= samples
        spectra = jnp.where(whole, spectra, 0)
        sums = _symmetric_sum(terms, spectra.real, jnp.where(mirrored[:, None], -spectra.imag, spectra.imag))
        return sums / jnp.maximum(whole.sum(), 1)

    batched = jnp.vectorize(one_signal, signature="(t),(1)->(k,n,n)")
    averages = map_signals(batched, zero_padding(x, length), lengths_of(x, length), samples=_SAMPLES_PER_PIECE)
    return jnp.moveaxis(averages, -3, 0)


def _symmetric_sum(terms: Terms, real: Array, imag: Array) -> Array:
    """Takes spectra shaped `(2 n_bins - 1, frames)`, and returns the sums over frames, `(terms, n_bins, n_bins)`."""
    lower = by_platform(
        real, imag, cpu=functools.partial(_lower_by_rows, terms), default=functools.partial(_lower_by_bands, terms)
    )
    return jnp.where(np.tri(lower.shape[-1], dtype=bool), lower, lower.swapaxes(-1, -2))


def _lower_by_rows(terms: Terms, real: Array, imag: Array) -> Array:
    """Slices of the frames are added while they are still in registers, which saves storing most of the products."""
    n_bins, n_frames = (len(real) + 1) // 2, real.shape[-1]
    n_slices = min(-(-n_frames // _LANES), _MOST_SLICES)
    real, imag = (pad_time(part, 0, -n_frames % (8 * n_slices)) for part in (real, imag))
    ones = jnp.ones(real.shape[-1] // n_slices, real.dtype)

    @functools.partial(jax.checkpoint, static_argnums=0)  # Keeps the gradient's memory as small as the value's.
    def row(width: int, i: Array) -> Array:
        def of_slice(real: Array, imag: Array) -> tuple[Array, ...]:
            take = functools.partial(jax.lax.dynamic_slice_in_dim, start_index=i, allow_negative_indices=False)
            firsts, sums = ([take(part, slice_size=size) for part in (real, imag)] for size in (1, width))
            return terms(*firsts, real[:width], imag[:width], *sums)

        values = map(of_slice, *(jnp.split(part, n_slices, axis=-1) for part in (real, imag)))
        totals = (functools.reduce(jnp.add, parts) for parts in zip(*values, strict=True))
        return jnp.stack([jnp.matmul(total, ones, precision=jax.lax.Precision.HIGHEST) for total in totals])

    bands = _bands(n_bins, _ROWS_PER_LOOP)
    return _join((jax.lax.map(functools.partial(row, stop), jnp.arange(start, stop)) for start, stop in bands), n_bins)


def _lower_by_bands(terms: Terms, real: Array, imag: Array) -> Array:
    """A band's products can be fused into their sum. Where they are not, they are a fixed multiple of the spectra."""

    @functools.partial(jax.checkpoint, static_argnums=(0, 1))
    def band(start: int, stop: int, *spectra: Array) -> Array:
        firsts, seconds = ([part[rows] for part in spectra] for rows in (np.s_[start:stop, None], np.s_[None, :stop]))
        sums = (_hankel(part[start : 2 * stop - 1], stop - start) for part in spectra)
        return jnp.stack([term.sum(axis=-1) for term in terms(*firsts, *seconds, *sums)], axis=1)

    n_bins, done = (len(real) + 1) // 2, []
    for start, stop in _bands(n_bins, _ROWS_AT_ONCE):
        # The barrier makes each band wait for the last, in the gradient too, so that they share their memory.
        sums, real, imag = jax.lax.optimization_barrier((band(start, stop, real, imag), real, imag))
        done.append(sums)
    return _join(done, n_bins)


def _hankel(x: Array, rows: int) -> Array:
    """Puts `x[i + j]` at `[i, j]`. The gradient of indexing would be a scatter, whose order a GPU does not fix."""
    repeated = jnp.tile(x, (rows + 1, 1))[: rows * (len(x) + 1)]
    return repeated.reshape(rows, len(x) + 1, -1)[:, : len(x) - rows + 1]


def _bands(n_bins: int, rows: int) -> list[tuple[int, int]]:
    return [(start, min(start + rows, n_bins)) for start in range(0, n_bins, rows)]


def _join(bands: Iterable[Array], n_bins: int) -> Array:
    """Each band is shaped `(rows, terms, columns)`, and ends at the diagonal."""
    padded = [jnp.pad(band, ((0, 0), (0, 0), (0, n_bins - band.shape[-1]))) for band in bands]
    return jnp.concatenate(padded).swapaxes(0, 1)
