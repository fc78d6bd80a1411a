"""The constant-Q transform (Brown 1991)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from hsjax.errors import InputError
from hsjax.signal.arguments import SampleRate
from hsjax.signal.checking import checked
from hsjax.signal.framing import frame
from hsjax.signal.padding import as_float, pad_time
from hsjax.signal.plain_calls import bucketed


@checked
@bucketed(sizes=lambda call: {"frames": 1 + call.time // call.hop_length})
def cqt(
    x: Float[Array, "... time"],
    *,
    sample_rate: SampleRate,
    hop_length: int,
    n_bins: int,
    fmin: float = 20.0,
    bins_per_octave: float = 12,
) -> Complex[Array, "... n_bins frames"]:
    """Correlates centred frames with Hann-windowed tones at `fmin * 2 ** (k / bins_per_octave)` Hz.

    Bandwidths and scale follow librosa, but each bin is an exact sum, with no resampling between octaves.
    """
    x = as_float(x)
    frequencies = fmin * 2 ** (np.arange(n_bins) / bins_per_octave)
    if not 0 < fmin <= frequencies[-1] < sample_rate / 2:
        raise InputError(f"the bins must lie between 0 and {sample_rate / 2} Hz, got {fmin} to {frequencies[-1]:.0f}")
    ratio = 2 ** (2 / bins_per_octave)
    spans = (ratio + 1) / (ratio - 1) * sample_rate / frequencies
    half = int(spans[0] / 2) + 1
    offsets = np.arange(-half, half)[:, None]
    windows = np.where(np.abs(offsets) < spans / 2, np.cos(np.pi * offsets / spans) ** 2, 0)
    kernels = windows * np.sqrt(spans) / windows.sum(axis=0) * np.exp(-2j * np.pi * offsets * frequencies / sample_rate)
    frames = frame(pad_time(x, half, half), frame_length=2 * half, hop_length=hop_length)
    real, imag = (
        jnp.matmul(frames, part.astype(x.dtype), precision=jax.lax.Precision.HIGHEST)
        for part in (kernels.real, kernels.imag)
    )
    return jax.lax.complex(real, imag).swapaxes(-1, -2)
