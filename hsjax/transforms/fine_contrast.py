"""The findings model's input: band levels that resolve both the pitch of an S3 and the time of a click."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hsjax import signal
from hsjax.signal.padding import pad_time
from hsjax.transforms.contrast import BAND_CENTRES, HOP_LENGTH, SAMPLE_RATE

CENTRES = np.concatenate([[8, 15], BAND_CENTRES], dtype=np.float32)  # The two lowest help to tell an ECG from a sound.
HOP = HOP_LENGTH // 2
_LONGEST = 240
_WINDOW_SECONDS = np.clip(0.04 * np.sqrt(100 / CENTRES), 0.025, _LONGEST / SAMPLE_RATE)
BANDWIDTHS = (1.5 / _WINDOW_SECONDS).astype(np.float32)  # Of noise, in Hz.
_OWN_FLOOR, _COMMON_FLOOR, _LOUDNESS_FLOOR = 1e-4, 1e-7, 1e-6


def band_powers(x: Float[Array, "... time"]) -> Float[Array, "... steps 26"]:
    """Returns the power at each of `CENTRES` every 10 ms, given samples at 2 kHz. A tone keeps its power.

    The windows shorten from 120 ms in the lowest band to 25 ms in the highest.
    """
    margin = (_LONGEST - HOP) // 2
    frames = signal.frame(pad_time(x, margin, margin), frame_length=_LONGEST, hop_length=HOP)
    real, imag = jnp.split(jnp.matmul(frames, _kernels().astype(x.dtype), precision="highest"), 2, axis=-1)
    return real**2 + imag**2


def fine_contrast(x: Float[Array, "... time"]) -> Float[Array, "... 78 frames"]:
    """Describes each 20 ms of samples at 2 kHz, whose number must be a multiple of 40.

    The first 52 rows are the bands of its two halves, each band centred and scaled over time as in `band_contrast`.
    The others are the bands' levels against the whole signal's, which tell a faint sound from a loud one.
    """
    power = band_powers(x)
    level = power.mean(axis=-2, keepdims=True)
    strongest = level.max(axis=-1, keepdims=True) + 1e-12
    logs = jnp.log(power + _OWN_FLOOR * level + _COMMON_FLOOR * strongest)
    logs -= logs.mean(axis=-2, keepdims=True)
    contrast = logs * jax.lax.rsqrt((logs**2).mean(axis=-2, keepdims=True) + 1)
    pairs = (*x.shape[:-1], -1, 2, len(CENTRES))
    loudness = 1.5 + jnp.log10(power.reshape(pairs).mean(axis=-2) / strongest + _LOUDNESS_FLOOR) / 2
    return jnp.concatenate([contrast.reshape(*loudness.shape[:-1], -1), loudness], axis=-1).swapaxes(-1, -2)


@functools.cache
def _kernels() -> np.ndarray:
    times = (np.arange(_LONGEST)[:, None] - (_LONGEST - 1) / 2) / SAMPLE_RATE
    windows = np.cos(np.pi * np.clip(times / _WINDOW_SECONDS, -0.5, 0.5)) ** 2
    windows /= windows.sum(axis=0)
    kernels = windows * np.exp(2j * np.pi * CENTRES * times)
    kernels = 2**0.5 * (kernels - windows * kernels.sum(axis=0))  # An offset must not pass for a low sound.
    return np.hstack([kernels.real, kernels.imag])
