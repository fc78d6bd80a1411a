"""The 4 features of cyclostationarity (Li et al. 2020, eq. 9-10 and Table A5)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hsjax import signal, transforms
from hsjax.features.cycles import FRAME, SAMPLE_RATE, mean_and_deviation, mean_and_deviation_names, ratio
from hsjax.signal.normalization import safe_sqrt
from hsjax.signal.padding import pad_time
from hsjax.transforms.fourier import squared_magnitude

_PART = 5 * SAMPLE_RATE // 2  # The shortest CinC record gives two parts.
_STEP_HZ = 0.1
_CYCLE_FREQUENCIES = np.arange(5, 101) * _STEP_HZ
NAMES = mean_and_deviation_names(["cyclostationarity", "peak_sharpness"])


def compute(x: Float[Array, " time"], length: Array) -> Float[Array, " 4"]:
    """Summarises, over parts of 2.5 s, how sharply the cycle frequency spectral density peaks between 0.5 and 10 Hz.

    That density is the magnitude of the cyclic spectrum summed over frequency, and the cyclic spectrum is estimated as
    the Fourier transform of the spectrogram along time.
    """
    parts = signal.frame(pad_time(x, 0, max(0, _PART - len(x))), frame_length=_PART, hop_length=_PART)
    power = squared_magnitude(transforms.stft(parts, n_fft=2 * FRAME, hop_length=FRAME, center=False))
    phases = 2 * np.pi * np.outer(np.arange(power.shape[-1]) * FRAME / SAMPLE_RATE, _CYCLE_FREQUENCIES)
    real, imag = (
        jnp.matmul(
            power - power.mean(axis=-1, keepdims=True), tones.astype(x.dtype), precision=jax.lax.Precision.HIGHEST
        )
        for tones in (np.cos(phases), np.sin(phases))
    )
    density = safe_sqrt(real**2 + imag**2).sum(axis=1)
    peak = density.max(axis=1)
    series = [ratio(peak, _STEP_HZ * density.sum(axis=1)), ratio(peak, jnp.median(density, axis=1))]
    return mean_and_deviation(series, jnp.maximum(length // _PART, 1))
