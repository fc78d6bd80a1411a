"""Removing what a stethoscope, a recorder and a room do to a recording's long-term spectrum."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hsjax.errors import InputError
from hsjax.signal.arguments import Length, SampleRate
from hsjax.signal.checking import checked
from hsjax.signal.framing import frame
from hsjax.signal.normalization import safe_divide, standardize
from hsjax.signal.padding import lengths_of, pad_time, zero_padding
from hsjax.signal.plain_calls import bucketed

_FRAME_SECONDS = 0.128
_FLOOR = 1e-9  # As a share of the recording's power. It keeps a dead band from being raised without limit.
_LOW_ORDER, _HIGH_ORDER = 6, 16  # Of the band's Butterworth edges.


@checked
@bucketed()
def whiten(
    x: Float[Array, "... time"], *, sample_rate: SampleRate, length: Length = None, low: float = 30, high: float = 650
) -> Float[Array, "... time"]:
    """Flattens each signal's long-term spectrum within a band, and removes what lies outside it.

    The filter has no delay, and divides by the root of the spectrogram's geometric mean over time. That mean follows
    the background and not the beats, so a murmur still stands out. The result does not depend on the gain, and hardly
    on the device's frequency response. Its background has a variance near 1. The first and last 64 ms are faded.

    Args:
        x: Waveforms.
        sample_rate: Their rate in Hz.
        length: True lengths, if `x` is padded.
        low: The band's lower edge in Hz, where the result is 3 dB down.
        high: Its upper edge.
    """
    if not 0 < low < min(high, sample_rate / 2):
        raise InputError(f"whiten: low must lie between 0 and {min(high, sample_rate / 2)} Hz, got {low}")
    half = max(round(_FRAME_SECONDS * sample_rate / 2), 2)
    taper = np.hanning(2 * half + 1)[:-1].astype(np.float32)
    x, lengths = standardize(x, length=length), lengths_of(x, length)
    # A sudden start is a click, and the faint high frequencies are about to be raised by up to 90 dB.
    inside = jnp.minimum(jnp.arange(x.shape[-1]), lengths - 1 - jnp.arange(x.shape[-1]))
    faded = x * jnp.sin(np.pi / 2 * jnp.clip((inside + 0.5) / half, 0, 1)) ** 2

    gains = _band(np.fft.rfftfreq(2 * half, 1 / sample_rate), low, high) * jax.lax.rsqrt(_background(x, lengths, taper))
    kernel = jnp.roll(jnp.fft.irfft(gains), half, axis=-1) * taper
    size = -(-(x.shape[-1] + 2 * half) // 1024) * 1024
    filtered = jnp.fft.irfft(jnp.fft.rfft(faded, size) * jnp.fft.rfft(kernel, size), size)
    return zero_padding(filtered[..., half : half + x.shape[-1]], length)


def _background(x: Array, lengths: Array, taper: np.ndarray) -> Float[Array, "... bins"]:
    """The geometric mean of the power, over the whole frames that are not digital silence. A short signal has one."""
    size, hop = len(taper), len(taper) // 2
    frames = frame(pad_time(x, 0, max(size - x.shape[-1], 0)), frame_length=size, hop_length=hop)
    is_whole = hop * jnp.arange(frames.shape[-2]) <= jnp.maximum(lengths - size, 0)
    counted = (is_whole & (frames != frames[..., :1]).any(axis=-1))[..., None]
    spectra = jnp.fft.rfft(frames * (taper / np.linalg.norm(taper)))
    logs = jnp.log(spectra.real**2 + spectra.imag**2 + _FLOOR)
    return jnp.exp(safe_divide((counted * logs).sum(axis=-2), counted.sum(axis=-2)))


def _band(hertz: np.ndarray, low: float, high: float) -> np.ndarray:
    above = (hertz / low) ** (2 * _LOW_ORDER)
    return np.sqrt(above / (1 + above) / (1 + (hertz / high) ** (2 * _HIGH_ORDER))).astype(np.float32)
