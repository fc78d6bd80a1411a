"""Polyphase resampling."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from hsjax.signal.arguments import Length
from hsjax.signal.checking import checked
from hsjax.signal.framing import frame
from hsjax.signal.normalization import time_mean
from hsjax.signal.padding import as_float, pad_time, zero_padding
from hsjax.signal.plain_calls import bucketed


@checked
@bucketed(sizes=lambda call: {"new_time": -(-call.time * call.to_rate // call.from_rate)})
def resample(
    x: Float[Array, "... time"], *, from_rate: int, to_rate: int, length: Length = None
) -> Float[Array, "... new_time"]:
    """Changes the sample rate, as `scipy.signal.resample_poly`. `n` samples become `ceil(n * to_rate / from_rate)`.

    Args:
        x: Waveforms.
        from_rate: Their rate in Hz.
        to_rate: The rate wanted.
        length: True lengths, if `x` is padded.
    """
    x = zero_padding(as_float(x), length)
    if from_rate == to_rate:
        return x
    common = math.gcd(from_rate, to_rate)
    up, down = to_rate // common, from_rate // common
    half = 10 * max(up, down)
    taps = up * scipy.signal.firwin(2 * half + 1, 1 / max(up, down), window=("kaiser", 5.0))

    # One matrix maps a frame of input to several whole periods of output.
    periods = max(1, 32 // up)
    lead, outputs = half // up, np.arange(periods * up)
    inputs = np.arange(-lead, (outputs[-1] * down + half) // up + 1)
    offset = outputs * down - inputs[:, None] * up + half
    matrix = np.where((offset >= 0) & (offset <= 2 * half), taps[np.clip(offset, 0, 2 * half)], 0)

    size = -(-x.shape[-1] * up // down)
    needed = (-(-size // len(outputs)) - 1) * periods * down + len(inputs)
    padded = pad_time(x, lead, max(0, needed - lead - x.shape[-1]))
    frames = frame(padded, frame_length=len(inputs), hop_length=periods * down)
    y = jnp.matmul(frames, matrix.astype(x.dtype), precision=jax.lax.Precision.HIGHEST)
    y = y.reshape(*x.shape[:-1], -1)[..., :size]
    return y if length is None else zero_padding(y, resampled_length(length, from_rate=down, to_rate=up))


def resample_about_mean(x: Array, *, from_rate: int, to_rate: int, length: Length = None) -> Array:
    """As `resample`, but an offset causes no ringing at the ends. Files are resampled so too."""
    if from_rate == to_rate:
        return zero_padding(as_float(x), length)
    mean = time_mean(as_float(x), length)
    y = resample(x - mean, from_rate=from_rate, to_rate=to_rate, length=length) + mean
    return y if length is None else zero_padding(y, resampled_length(length, from_rate=from_rate, to_rate=to_rate))


def resampled_length(length: int | Array, *, from_rate: int, to_rate: int) -> Array:
    """Returns `ceil(length * to_rate / from_rate)`, without forming a product that could overflow 32 bits."""
    common = math.gcd(from_rate, to_rate)
    whole, rest = jnp.divmod(jnp.asarray(length), from_rate // common)
    return whole * (to_rate // common) - (-rest * (to_rate // common) // (from_rate // common))
