"""A spectrogram from which the device's gain and frequency response drop out."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hsjax import signal
from hsjax.signal.arguments import Length
from hsjax.signal.checking import checked
from hsjax.signal.padding import as_float, frame_mean, pad_time, zero_frames
from hsjax.signal.plain_calls import bucketed
from hsjax.signal.resampling import resampled_length

SAMPLE_RATE, FRAME_LENGTH, HOP_LENGTH = 2000, 100, 40
FREQUENCIES = np.fft.rfftfreq(FRAME_LENGTH, 1 / SAMPLE_RATE).astype(np.float32)
BAND_CENTRES = (np.geomspace(225, 1000, 24) - 200).astype(np.float32)  # 25 to 800 Hz.

# Floors, as shares of a band's mean power and of the strongest band's. They flatten silence and dead bands.
_OWN_FLOOR, _COMMON_FLOOR = 1e-4, 1e-7


@checked
@bucketed(
    sizes=lambda call: {"frames": -(-call.time * SAMPLE_RATE // call.sample_rate) // HOP_LENGTH},
    shortest=lambda call: call.sample_rate * HOP_LENGTH / SAMPLE_RATE,
)
def band_contrast(
    x: Float[Array, "... time"], *, sample_rate: int, length: Length = None
) -> Float[Array, "... 24 frames"]:
    """Computes each band's log power, centred and scaled over time, in 24 bands from 25 to 800 Hz.

    Frame `t` is 50 ms long, and centred between `t / 50` and `(t + 1) / 50` s. If `x` is padded, give the
    true lengths. The frames of the padding are then zeros.

    Examples:
        >>> band_contrast(jnp.zeros(4000), sample_rate=2000).shape
        (24, 100)
    """
    rates = {"from_rate": sample_rate, "to_rate": SAMPLE_RATE}
    x = signal.resample(signal.standardize(as_float(x), length=length), length=length, **rates)
    n_frames = None if length is None else resampled_length(length, **rates) // HOP_LENGTH
    margin = (FRAME_LENGTH - HOP_LENGTH) // 2
    frames = signal.frame(pad_time(x, margin, margin), frame_length=FRAME_LENGTH, hop_length=HOP_LENGTH)
    real, imag = frame_spectra(frames)
    return contrast_of(real**2 + imag**2, n_frames=n_frames).swapaxes(-1, -2)


def frame_spectra(frames: Float[Array, "... 100"]) -> tuple[Float[Array, "... bins"], Float[Array, "... bins"]]:
    """Returns the real and imaginary parts of the Hann-windowed DFT, scaled so that white noise keeps its power."""
    window = np.hanning(FRAME_LENGTH + 1)[:-1]
    basis = np.fft.rfft(np.diag(window / np.linalg.norm(window)))
    parts = np.hstack([basis.real, basis.imag]).astype(frames.dtype)
    real, imag = jnp.split(jnp.matmul(frames, parts, precision=jax.lax.Precision.HIGHEST), 2, axis=-1)
    return real, imag


def contrast_of(
    power: Float[Array, "... frames bins"], *, pitch: float | Array = 1.0, n_frames: Array | None = None
) -> Float[Array, "... frames 24"]:
    """Turns the power at `FREQUENCIES` into band contrast, as if every frequency were multiplied by `pitch`."""
    half_widths = np.maximum(np.gradient(BAND_CENTRES), FREQUENCIES[1])
    bank = jnp.maximum(1 - jnp.abs(FREQUENCIES[:, None] * pitch - BAND_CENTRES) / half_widths, 0)
    bands = jnp.matmul(power, bank.astype(power.dtype), precision=jax.lax.Precision.HIGHEST)
    level = frame_mean(bands, n_frames)
    logs = jnp.log(bands + _OWN_FLOOR * level + _COMMON_FLOOR * level.max(axis=-1, keepdims=True) + 1e-12)
    logs = zero_frames(logs - frame_mean(logs, n_frames), n_frames)
    # The 1 keeps a steady band from being stretched to look like an active one.
    return logs * jax.lax.rsqrt(frame_mean(logs**2, n_frames) + 1)
