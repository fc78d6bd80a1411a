"""Removal of friction spikes (Schmidt et al. 2010)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hsjax.signal.arguments import Length, SampleRate
from hsjax.signal.checking import checked_finite
from hsjax.signal.normalization import offset_of
from hsjax.signal.padding import as_float, lengths_of, pad_time, zero_padding
from hsjax.signal.plain_calls import bucketed

_WINDOW_SECONDS, _SLOWEST_CYCLE_SECONDS = 0.5, 2.0
_RATIO = 3.0


@checked_finite()
@bucketed()
def remove_spikes(
    x: Float[Array, "... time"], *, sample_rate: SampleRate, length: Length = None, centered: bool = False
) -> Float[Array, "... time"]:
    """Blanks each half-wave whose peak exceeds three times the median peak of 500 ms windows, until none is left.

    The limit never falls below twice the median peak of 2 s windows, ignoring silent ones. Without that floor, the rule
    erases the beats of a slow heart, and everything in a mostly silent recording.

    Args:
        x: Waveforms. If one has an offset, its half-waves are taken about its median, and blanked to that.
        sample_rate: Their rate in Hz.
        length: True lengths, if `x` is padded.
        centered: Whether they are known to have no offset, as after a high-pass filter. That saves measuring it.
    """
    x = zero_padding(as_float(x), length)
    find = jnp.vectorize(lambda signal, n: _spikes(signal, n, sample_rate), signature="(t),()->(t)")
    values, lengths = jax.lax.stop_gradient(x), lengths_of(x, length)[..., 0]
    if centered:
        return jnp.where(find(values, lengths), 0, x)
    offset = jnp.vectorize(offset_of, signature="(t),()->()")(values, lengths)[..., None]
    return jnp.where(find(zero_padding(values - offset, length), lengths), offset, x)


def _spikes(x: Array, length: Array, sample_rate: float) -> Array:
    magnitude = jnp.abs(x)
    half_wave = jnp.cumsum(jnp.diff(jnp.sign(x), prepend=jnp.sign(x[:1])) != 0)
    half_wave_peak = jax.ops.segment_max(magnitude, half_wave, len(x), indices_are_sorted=True)[half_wave]

    def window_peaks(values: Array, seconds: float) -> Array:
        size = round(seconds * sample_rate)
        peaks = pad_time(values, 0, -len(x) % size).reshape(-1, size).max(axis=1)
        return jnp.where(jnp.arange(len(peaks)) < jnp.maximum(length // size, 1), peaks, jnp.nan)

    spans = window_peaks(magnitude, _SLOWEST_CYCLE_SECONDS)
    floor = 2 * jnp.nanquantile(jnp.where(spans > 1e-3 * magnitude.max(), spans, jnp.nan), 0.5, method="lower")
    floor = jnp.where(jnp.isnan(floor), magnitude.max(), floor)

    # Blanking only lowers the median, so blanking all spikes at once ends where blanking one at a time does.
    def lower(limits: tuple[Array, Array]) -> tuple[Array, Array]:
        kept = jnp.where(half_wave_peak > limits[1], 0, magnitude)
        return limits[1], jnp.maximum(_RATIO * jnp.nanmedian(window_peaks(kept, _WINDOW_SECONDS)), floor)

    top = magnitude.max()
    limit, _ = jax.lax.while_loop(lambda limits: limits[1] < limits[0], lower, (2 * top, top))
    return half_wave_peak > limit
