"""Amplitude envelopes and smoothing."""

import jax
import jax.numpy as jnp
import scipy
from jaxtyping import Array, Float

from hsjax.signal.arguments import Length, SampleRate
from hsjax.signal.checking import checked
from hsjax.signal.filters import bandpass, shortest_to_filter
from hsjax.signal.framing import frame
from hsjax.signal.normalization import safe_sqrt
from hsjax.signal.padding import as_float, lengths_of, zero_padding
from hsjax.signal.plain_calls import bucketed


@checked
@bucketed()
def hilbert_envelope(x: Float[Array, "... time"], *, length: Length = None) -> Float[Array, "... time"]:
    """Computes the magnitude of the analytic signal, as `abs(scipy.signal.hilbert(x))`.

    Args:
        x: Waveforms.
        length: True lengths, if `x` is padded.
    """
    x, time = zero_padding(as_float(x), length), x.shape[-1]
    if length is None:
        bins = jnp.arange(time // 2 + 1)
        quadrature = jnp.fft.irfft(jnp.fft.rfft(x) * jnp.where((bins > 0) & (2 * bins < time), -1j, 0), time)
    else:
        # An FFT's size cannot vary, but the circular kernel of the true length has a closed form.
        size, n = scipy.fft.next_fast_len(2 * time, real=True), lengths_of(x, length)
        lag = (jnp.arange(size) + time) % size - time
        lag = (lag + n // 2) % n - n // 2
        odd, half_angle = lag % 2 == 1, jnp.pi * jnp.where(lag == 0, 1, lag) / (2 * n)
        for_even_n = jnp.where(odd, 2 / jnp.tan(2 * half_angle), 0)
        for_odd_n = jnp.where(odd, 1 / jnp.tan(half_angle), -jnp.tan(half_angle))
        kernel = jnp.where(lag == 0, 0, jnp.where(n % 2 == 0, for_even_n, for_odd_n) / n)
        quadrature = jnp.fft.irfft(jnp.fft.rfft(x, size) * jnp.fft.rfft(kernel), size)[..., :time]
    return zero_padding(safe_sqrt(x**2 + quadrature**2), length)


@checked
@bucketed()
def moving_average(x: Float[Array, "... time"], *, size: int) -> Float[Array, "... time"]:
    """Averages each sample with the `size - 1` before it, taking zeros before the start (Han et al. 2023, eq. 5).

    Examples:
        >>> moving_average(jnp.array([2.0, 4.0, 8.0]), size=2).tolist()
        [1.0, 3.0, 6.0]
    """

    def delayed(values: Array, lag: int) -> Array:
        return jax.lax.pad(values, jnp.zeros((), values.dtype), [*[(0, 0, 0)] * (x.ndim - 1), (lag, -lag, 0)])

    # Sums over doubling spans need log(size) passes, and do not drift as a running sum would.
    sums = as_float(x)
    total, covered = jnp.zeros_like(sums), 0
    for bit in range(size.bit_length()):
        if size >> bit & 1:
            total, covered = total + delayed(sums, covered), covered + (1 << bit)
        sums = sums + delayed(sums, 1 << bit)
    return total / size


@checked
@bucketed(shortest=lambda call: shortest_to_filter(1))
def homomorphic_envelope(
    x: Float[Array, "... time"],
    *,
    sample_rate: SampleRate,
    cutoff: float = 8.0,
    length: Length = None,
    floor: float = 1e-8,
) -> Float[Array, "... time"]:
    """Low-passes the log of the Hilbert envelope, and undoes the log (Wang et al. 2023, eq. 8).

    Args:
        x: Waveforms.
        sample_rate: Their rate in Hz.
        cutoff: Corner of the first-order, zero-phase filter, in Hz.
        length: True lengths, if `x` is padded.
        floor: Smallest magnitude.
    """
    log_magnitude = jnp.log(jnp.maximum(hilbert_envelope(x, length=length), floor))
    smooth = bandpass(log_magnitude, sample_rate=sample_rate, low=None, high=cutoff, order=1, length=length)
    return zero_padding(jnp.exp(smooth), length)


def block_rms(x: Float[Array, "... time"], *, size: int) -> Float[Array, "... blocks"]:
    """Computes the root mean square of each whole block of `size` samples."""
    return safe_sqrt((frame(x, frame_length=size, hop_length=size) ** 2).mean(axis=-1))
