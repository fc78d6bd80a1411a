"""Band-limited Gaussian noise at a chosen level."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from hsjax.errors import InputError
from hsjax.signal.arguments import Length, SampleRate
from hsjax.signal.checking import checked
from hsjax.signal.circular import bin_numbers, filter_circularly
from hsjax.signal.normalization import safe_divide, safe_sqrt, time_mean
from hsjax.signal.padding import as_float, slices_at, zero_padding
from hsjax.signal.plain_calls import bucketed


@checked
@bucketed()
def add_noise(
    x: Float[Array, "... time"], noise: Float[Array, "... time"], *, level_db: float | Array, length: Length = None
) -> Float[Array, "... time"]:
    """Adds `noise`, scaled to `level_db = 10 log10(P_noise / P_signal)` (Deng et al. 2024, eq. 19).

    Args:
        x: Waveforms. An offset counts towards their power, so remove it first.
        noise: Noise of any amplitude.
        level_db: The negative of the signal-to-noise ratio.
        length: True lengths, if `x` is padded.
    """
    x, noise = as_float(x), as_float(noise)
    if noise.shape[-1] != x.shape[-1]:
        raise InputError(f"noise must be as long as x, got {noise.shape[-1]} and {x.shape[-1]} samples")
    x, noise = jnp.broadcast_arrays(x, noise)
    ratio = safe_divide(time_mean(x**2, length), time_mean(noise**2, length))
    return zero_padding(x + noise * safe_sqrt(ratio) * 10 ** (level_db / 20), length)


@checked
def add_band_noise(
    key: PRNGKeyArray,
    x: Float[Array, "... time"],
    *,
    sample_rate: SampleRate,
    low: float,
    high: float,
    level_db: float | Array,
    length: Length = None,
) -> Float[Array, "... time"]:
    """Adds Gaussian noise that is flat from `low` to `high` Hz and absent elsewhere; see `add_noise`.

    The noise drawn depends on the padded size. Its level does not.
    """
    frequencies = np.fft.rfftfreq(x.shape[-1], 1 / sample_rate)
    in_band = (frequencies >= low) & (frequencies <= high)
    if not in_band.any():
        raise InputError(f"{low}-{high} Hz holds no frequency of {x.shape[-1]} samples at {sample_rate} Hz")
    first, last = np.flatnonzero(in_band)[[0, -1]].tolist()
    return _add_bins(key, x, first, last, level_db, length)


@bucketed()
def _add_bins(
    key: PRNGKeyArray,
    x: Float[Array, "... time"],
    first: int | Array,
    last: int | Array,
    level_db: float | Array,
    length: Length,
    time: Length = None,
) -> Float[Array, "... time"]:
    white = jax.random.normal(key, x.shape)
    if time is None:
        bins = np.arange(x.shape[-1] // 2 + 1)
        noise = jnp.fft.irfft(jnp.fft.rfft(white) * ((bins >= first) & (bins <= last)), x.shape[-1])
    else:
        # Draws follow one another along the rows, so these are those of the unpadded shape.
        starts = time * jnp.arange(white.size // x.shape[-1]).reshape(x.shape[:-1])
        white, numbers = slices_at(white.ravel(), starts, x.shape[-1]), bin_numbers(x, time)
        noise = filter_circularly(white, (numbers >= first) & (numbers <= last), time)
    return add_noise(x, noise, level_db=level_db, length=length)
