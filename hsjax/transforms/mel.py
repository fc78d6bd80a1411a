"""Mel spectrograms and the coefficients derived from them."""

import warnings
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from hsjax.errors import InputError
from hsjax.signal.arguments import Length, NonNegativeInt, SampleRate
from hsjax.signal.checking import checked
from hsjax.signal.padding import lengths_of, zero_padding
from hsjax.signal.plain_calls import bucketed
from hsjax.signal.platforms import map_signals
from hsjax.transforms.fourier import frame_count, power_to_db, squared_magnitude, stft

# Slaney's scale is linear up to 1 kHz (15 mel), and then grows by a factor of 6.4 every 27 mel.
_KNEE_HZ, _KNEE_MEL, _LOG_STEP = 1000.0, 15.0, np.log(6.4) / 27
_SAMPLES_PER_PIECE = 1 << 19  # Frames and spectra take several times the room of their samples.
_BANDS_PER_PRODUCT = 48  # Neighbouring filters reach few bins, so several small products skip most of the zeros.


@checked
def mel_filter_bank(
    *, sample_rate: SampleRate, n_fft: int, n_mels: int, fmin: float = 0.0, fmax: float | None = None, htk: bool = False
) -> Float[np.ndarray, "n_mels bins"]:
    """Designs triangular filters of unit area, on Slaney's scale or, with `htk`, on `2595 log10(1 + f / 700)`.

    It warns if some are so narrow that they hold no bin.
    """
    fmax = sample_rate / 2 if fmax is None else fmax
    if not 0 <= fmin < fmax <= sample_rate / 2:
        raise InputError(f"mel bands must lie within 0 <= fmin < fmax <= {sample_rate / 2} Hz, got {fmin} and {fmax}")
    if htk:
        corners = np.geomspace(700 + fmin, 700 + fmax, n_mels + 2) - 700
    else:
        ends = np.array([fmin, fmax]) / _KNEE_HZ
        low, high = np.minimum(ends, 1) * _KNEE_MEL + np.log(np.maximum(ends, 1)) / _LOG_STEP
        mels = np.linspace(low, high, n_mels + 2)
        corners = _KNEE_HZ * np.minimum(mels / _KNEE_MEL, 1) * np.exp(_LOG_STEP * np.maximum(mels - _KNEE_MEL, 0))
    frequencies = np.fft.rfftfreq(n_fft, 1 / sample_rate)
    triangles = np.lib.stride_tricks.sliding_window_view(corners, 3)
    bank = np.stack([np.interp(frequencies, t, [0, 2 / (t[2] - t[0]), 0]) for t in triangles])
    if n_empty := int((~bank.any(axis=1)).sum()):
        message = f"{n_empty} of the {n_mels} mel filters are empty, as they fall between the bins of n_fft={n_fft}"
        warnings.warn(f"{message}; lower n_mels or raise n_fft", stacklevel=4)
    return bank


@checked
@bucketed(sizes=frame_count)
def mel_spectrogram(
    x: Float[Array, "... time"],
    *,
    sample_rate: SampleRate,
    n_fft: int,
    hop_length: int,
    n_mels: int,
    fmin: float = 0.0,
    fmax: float | None = None,
    htk: bool = False,
    win_length: NonNegativeInt | None = None,
    window: str = "hann",
) -> Float[Array, "... n_mels frames"]:
    """Computes mel-band power, as librosa's defaults. The options are those of `stft` and `mel_filter_bank`."""
    bank = mel_filter_bank(sample_rate=sample_rate, n_fft=n_fft, n_mels=n_mels, fmin=fmin, fmax=fmax, htk=htk)

    def run(x: Array) -> Array:
        spectra = stft(x, n_fft=n_fft, hop_length=hop_length, win_length=win_length, window=window).swapaxes(-1, -2)
        parts = []
        for filters in np.array_split(bank, -(-n_mels // _BANDS_PER_PRODUCT)):
            used = np.flatnonzero(filters.any(axis=0))
            bins = slice(used[0], used[-1] + 1) if len(used) else slice(1)
            power = squared_magnitude(spectra[..., bins])
            product = jnp.matmul(power, filters[:, bins].T.astype(power.dtype), precision=jax.lax.Precision.HIGHEST)
            parts.append(product.swapaxes(-1, -2))
        return jnp.concatenate(parts, axis=-2)

    return map_signals(run, x, samples=_SAMPLES_PER_PIECE)


@checked
@bucketed(sizes=frame_count)
def mfsc(x: Float[Array, "... time"], *, floor: float = 1e-10, **options: Any) -> Float[Array, "... n_mels frames"]:
    """Computes the natural log of mel-band power (Wang et al. 2023, eq. 7). `options` go to `mel_spectrogram`."""
    return jnp.log(jnp.maximum(mel_spectrogram(x, **options), floor))


@checked
@bucketed(sizes=frame_count)
def mfcc(
    x: Float[Array, "... time"], *, n_mfcc: int = 20, length: Length = None, **options: Any
) -> Float[Array, "... n_mfcc frames"]:
    """Computes the orthonormal DCT of mel-band decibels, as librosa does. `options` go to `mel_spectrogram`.

    Decibels are clipped below the loudest frame, so give the true lengths if `x` is padded.
    """
    power = mel_spectrogram(zero_padding(x, length), **options)
    if length is not None:
        power = zero_padding(power, frame_count(SimpleNamespace(time=lengths_of(x, length), **options))["frames"])
    db = power_to_db(power)
    if not 1 <= n_mfcc <= db.shape[-2]:
        raise InputError(f"n_mfcc must lie between 1 and n_mels ({db.shape[-2]}), got {n_mfcc}")
    basis = scipy.fft.dct(np.eye(db.shape[-2]), norm="ortho", axis=0)[:n_mfcc]
    return jnp.matmul(basis.astype(db.dtype), db, precision=jax.lax.Precision.HIGHEST)
