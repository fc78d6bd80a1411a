"""Mel spectrograms and the coefficients derived from them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Float

from hsjax.errors import InputError
from hsjax.transforms.fourier import power_to_db, spectrogram

# Slaney's scale is linear up to 1 kHz (15 mel), and then grows by a factor of 6.4 every 27 mel.
_KNEE_HZ, _KNEE_MEL, _LOG_STEP = 1000.0, 15.0, np.log(6.4) / 27


def mel_filter_bank(
    *, sample_rate: float, n_fft: int, n_mels: int, fmin: float = 0.0, fmax: float | None = None, htk: bool = False
) -> Float[np.ndarray, "n_mels bins"]:
    """Designs triangular filters of unit area, on Slaney's scale or, with `htk`, on `2595 log10(1 + f / 700)`."""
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
    return np.stack([np.interp(frequencies, t, [0, 2 / (t[2] - t[0]), 0]) for t in triangles])


def mel_spectrogram(
    x: Float[Array, "... time"],
    *,
    sample_rate: float,
    n_fft: int,
    hop_length: int,
    n_mels: int,
    fmin: float = 0.0,
    fmax: float | None = None,
    htk: bool = False,
    win_length: int | None = None,
    window: str = "hann",
) -> Float[Array, "... n_mels frames"]:
    """Computes mel-band power, as librosa's defaults. The options are those of `stft` and `mel_filter_bank`."""
    power = spectrogram(x, n_fft=n_fft, hop_length=hop_length, win_length=win_length, window=window)
    bank = mel_filter_bank(sample_rate=sample_rate, n_fft=n_fft, n_mels=n_mels, fmin=fmin, fmax=fmax, htk=htk)
    bands = jnp.matmul(power.swapaxes(-1, -2), bank.T.astype(power.dtype), precision=jax.lax.Precision.HIGHEST)
    return bands.swapaxes(-1, -2)


def mfsc(x: Float[Array, "... time"], *, floor: float = 1e-10, **options: Any) -> Float[Array, "... n_mels frames"]:
    """Computes the natural log of mel-band power (Wang et al. 2023, eq. 7). `options` go to `mel_spectrogram`."""
    return jnp.log(jnp.maximum(mel_spectrogram(x, **options), floor))


def mfcc(x: Float[Array, "... time"], *, n_mfcc: int = 20, **options: Any) -> Float[Array, "... n_mfcc frames"]:
    """Computes the orthonormal DCT of mel-band decibels, as librosa does. `options` go to `mel_spectrogram`."""
    db = power_to_db(mel_spectrogram(x, **options))
    if not 1 <= n_mfcc <= db.shape[-2]:
        raise InputError(f"n_mfcc must lie between 1 and n_mels ({db.shape[-2]}), got {n_mfcc}")
    basis = scipy.fft.dct(np.eye(db.shape[-2]), norm="ortho", axis=0)[:n_mfcc]
    return jnp.matmul(basis.astype(db.dtype), db, precision=jax.lax.Precision.HIGHEST)
