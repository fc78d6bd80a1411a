"""The onset, end, amplitude and dominant frequency of one heart sound."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hsjax.features.beats import excerpts
from hsjax.features.beats.excerpts import LOWEST_HZ, SAMPLE_RATE, as_complex, masked_mean
from hsjax.signal.checking import checked
from hsjax.signal.envelopes import moving_average
from hsjax.signal.normalization import safe_sqrt
from hsjax.signal.numerics import standard_numerics

_SLACK, _BACKGROUND = 0.04, 0.1  # Seconds: how far an edge may lie outside the rough bounds, and the background.
# Levels, as shares of the envelope's peak.
_EDGE_LEVEL, _HIGHEST_EDGE_LEVEL, _COMPONENT_LEVEL = 0.04, 0.55, 0.2
_ABOVE_BACKGROUND = 3.0  # The envelope of noise exceeds this multiple of its geometric mean under 1% of the time.
_RATE = 1000  # Of the envelope.
_BRIDGED = 5  # Samples. Two components can cancel for this long.
_FLANK = np.arange(5, 21)  # Samples before the crossing, among which the steepest chord is sought.
_LONGEST_TAIL, _SHARE_OF_TAIL = 0.02, 0.9  # A full tail overshoots, since the filter and the envelope blur the edge.


class Sound(NamedTuple):
    """One heart sound.

    Attributes:
        onset: When it rises out of the background.
        end: When it has died away.
        amplitude: Its greatest magnitude above 15 Hz.
        frequency: The peak of its spectrum, in Hz.
    """

    onset: Float[Array, "..."]
    end: Float[Array, "..."]
    amplitude: Float[Array, "..."]
    frequency: Float[Array, "..."]


@checked
@standard_numerics()
@jax.jit
def measure_sound(x: Float[Array, "... time"], bounds: Float[Array, "... 4"]) -> Sound:
    """Measures the sound that lies roughly within the middle two of four bounds.

    Each flank of its envelope is followed down to 4% of the peak, or to the background if that is higher, and
    then extended to zero. A plain threshold would make the duration depend on the noise and on the sound's shape.

    Args:
        x: Excerpts of about half a second.
        bounds: The rough times at which the sound before ends, this one starts and ends, and the next one starts.
    """
    return Sound(*jnp.vectorize(_measure, signature="(t),(4)->(),(),(),()")(x, bounds))


def _measure(x: Array, bounds: Array) -> tuple[Array, ...]:
    time, hertz, spectrum = excerpts.times_of(x), excerpts.frequencies_of(x), excerpts.spectrum_of(x)
    sound = jnp.fft.irfft(spectrum * excerpts.band_gain(hertz, LOWEST_HZ), len(x))
    amplitude = jnp.where((time >= bounds[1]) & (time <= bounds[2]), jnp.abs(sound), 0).max()
    power = excerpts.power_between(sound, bounds[1] - 0.01, bounds[2] + 0.01)
    frequency = excerpts.peak_position(power) * hertz[1]

    # A filter that runs away from an edge cannot ring across it, so the onset's runs forwards and the end's backwards.
    size = len(x) * _RATE // SAMPLE_RATE
    spectrum, hertz = spectrum[: size // 2 + 1], hertz[: size // 2 + 1]
    s = 1j * np.fft.rfftfreq(size, 1 / _RATE) / LOWEST_HZ
    high_pass = jnp.asarray(s**2 / (s**2 + 2**0.5 * s + 1), spectrum.dtype)
    spectrum *= as_complex(1 / (1 + (hertz / jnp.maximum(2 * frequency, 120)) ** 6))
    rising, falling = (_envelope(spectrum * gain, hertz, frequency, size) for gain in (high_pass, high_pass.conj()))
    last = (size - 1) / _RATE
    onset = last - _find_end(rising[::-1], last - bounds[::-1])
    is_audible = amplitude > 0
    return tuple(jnp.where(is_audible, y, jnp.nan) for y in (onset, _find_end(falling, bounds), amplitude, frequency))


def _envelope(spectrum: Array, hertz: Array, frequency: Array, size: int) -> Array:
    """Returns the envelope of a sound, from two copies of it that lie a quarter period apart.

    Hilbert's envelope would spread far beyond an abrupt edge.
    """
    shift = jax.lax.complex(*excerpts.phasor(np.pi / 4 * hertz / jnp.maximum(frequency, 40)))
    return safe_sqrt(jnp.fft.irfft(spectrum * shift, size) ** 2 + jnp.fft.irfft(spectrum * shift.conj(), size) ** 2)


def _find_end(envelope: Array, bounds: Array) -> Array:
    time, index, (_, start, stop, following) = excerpts.times_of(envelope, _RATE), jnp.arange(len(envelope)), bounds
    inside = (time >= start) & (time <= stop)
    peak = jnp.where(inside, envelope, 0).max()
    beyond = (time > stop) & (time < jnp.minimum(stop + _BACKGROUND, following))
    background = jnp.exp(masked_mean(jnp.log(envelope + 1e-4 * peak + 1e-30), beyond))
    level = jnp.maximum(_EDGE_LEVEL * peak, _ABOVE_BACKGROUND * background)

    last_loud = jnp.where(inside & (envelope >= jnp.maximum(_COMPONENT_LEVEL * peak, 1.6 * level)), index, 0).max()
    has_ended = moving_average((envelope >= level).astype(envelope.dtype), size=_BRIDGED) == 0
    crossing = jnp.where(has_ended & (index > last_loud), index, len(index)).min() - _BRIDGED
    # The root of a bell's flank is nearly straight, whether the bell is a Gaussian or a Hann window.
    rises = safe_sqrt(envelope[jnp.maximum(crossing - _FLANK.astype(crossing.dtype), 0)]) - safe_sqrt(level)
    slope = (rises * jnp.asarray(_RATE / _FLANK, envelope.dtype)).max()
    end = time[crossing] + _SHARE_OF_TAIL * jnp.minimum(safe_sqrt(level) / jnp.maximum(slope, 1e-20), _LONGEST_TAIL)
    is_clear = beyond.any() & (level <= _HIGHEST_EDGE_LEVEL * peak) & (time[crossing] <= stop + _SLACK)
    return jnp.where(is_clear & (end < following), end, jnp.nan)
