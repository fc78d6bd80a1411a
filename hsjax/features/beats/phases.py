"""What sounds between the heart sounds: the level of each phase, and a murmur."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hsjax.features.beats import excerpts
from hsjax.features.beats.excerpts import SAMPLE_RATE, masked_mean
from hsjax.signal.checking import checked
from hsjax.signal.envelopes import moving_average
from hsjax.signal.filters import bandpass
from hsjax.signal.normalization import safe_divide
from hsjax.signal.numerics import standard_numerics

_LEVEL_BAND, _MURMUR_BAND = (25, 800), (40, 800)
_SHORTEST_PHASE, _SHORTEST_MURMUR = 0.02, 0.03
_BLOCK, _SMOOTHED = 8, 5  # Samples in a block, and blocks over which a murmur's power is averaged.
_EDGE_POWER, _ABOVE_BACKGROUND = 0.03, 3.0
_PITCH_BLOCK, _PITCH_HZ = 4, 40  # Bins in a block, and the width over which a murmur's ragged spectrum is smoothed.


class Murmur(NamedTuple):
    """The murmur of one beat.

    Attributes:
        onset: When it starts.
        end: When it stops.
        frequency: The peak of its smoothed spectrum, in Hz.
    """

    onset: Float[Array, "..."]
    end: Float[Array, "..."]
    frequency: Float[Array, "..."]


@checked
@standard_numerics()
@jax.jit
def phase_levels(x: Float[Array, "... time"], bounds: Float[Array, "... 5"]) -> Float[Array, "... 2"]:
    """Returns the mean power of systole and of diastole over that of S1 and S2 together, in dB, from 25 to 800 Hz.

    Args:
        x: Excerpts that hold a whole beat.
        bounds: The times at which S1, systole, S2 and diastole start, and at which diastole ends.
    """

    def one(x: Array, bounds: Array) -> Array:
        power, inside = _band(x, _LEVEL_BAND) ** 2, _phases(excerpts.times_of(x), bounds)
        ratios = safe_divide(masked_mean(power[None], inside[1::2]), masked_mean(power, inside[0] | inside[2]))
        is_known = (jnp.diff(bounds)[1::2] >= _SHORTEST_PHASE) & (ratios > 0)
        return jnp.where(is_known, 10 * jnp.log10(jnp.where(is_known, ratios, 1)), jnp.nan)

    return jnp.vectorize(one, signature="(t),(5)->(2)")(x, bounds)


@checked
@standard_numerics()
@jax.jit
def measure_murmur(x: Float[Array, "... time"], bounds: Float[Array, "... 5"], phases: Float[Array, "... 2"]) -> Murmur:
    """Finds the stretch that rises most above both the beat's quietest part and 15 dB below the murmur's peak.

    It takes for granted that there is a murmur. A murmur cannot be followed into S1 or S2.

    Args:
        x: Excerpts that hold a whole beat.
        bounds: As for `phase_levels`.
        phases: For systole and for diastole, 1 if the murmur is to be sought there, and otherwise 0.
    """
    return Murmur(*jnp.vectorize(_murmur, signature="(t),(5),(2)->(),(),()")(x, bounds, phases))


def _murmur(x: Array, bounds: Array, phases: Array) -> tuple[Array, ...]:
    x = _band(x, _MURMUR_BAND)[: len(x) // _BLOCK * _BLOCK]
    time, blocks = _block_means(excerpts.times_of(x), _BLOCK), _block_means(x**2, _BLOCK)
    gaps = _phases(time, bounds)[1::2]
    in_gap, is_sought = gaps.any(axis=0), (gaps & (phases[:, None] > 0)).any(axis=0)

    def smoothed(size: int) -> tuple[Array, Array]:
        share = _centred_mean(in_gap.astype(x.dtype), size)
        return safe_divide(_centred_mean(jnp.where(in_gap, blocks, 0), size), share), share

    (power, _), (slow_power, share) = smoothed(_SMOOTHED), smoothed(3 * _SMOOTHED)
    peak, background = jnp.where(is_sought, slow_power, 0).max(), jnp.where(share > 0.9, slow_power, jnp.inf).min()
    level = jnp.maximum(_EDGE_POWER * peak, _ABOVE_BACKGROUND * background)
    # The best stretch is the greatest rise of this running sum, so that it bridges a brief lull.
    gains = jnp.where(is_sought, jnp.clip(safe_divide(power, level) - 1, -1, 1), 0)
    total = gains.cumsum()
    last = (total - jax.lax.cummin(total - gains)).argmax()
    first = jnp.where((time <= time[last]) & is_sought, total - gains, jnp.inf).argmin()
    onset, end = time[first] - time[0], time[last] + time[0]

    spectrum = excerpts.power_between(jnp.where(jnp.repeat(in_gap, _BLOCK), x, 0), onset, end)
    spectrum, hertz = (_block_means(y, _PITCH_BLOCK) for y in (spectrum, excerpts.frequencies_of(x)))
    size = round(_PITCH_HZ * len(x) / SAMPLE_RATE / _PITCH_BLOCK) | 1
    frequency = hertz[_centred_mean(_centred_mean(spectrum, size), size).argmax()]
    is_found = (end - onset >= _SHORTEST_MURMUR) & (peak > level)
    return tuple(jnp.where(is_found, y, jnp.nan) for y in (onset, end, frequency))


def _block_means(x: Array, size: int) -> Array:
    return x[: len(x) // size * size].reshape(-1, size).mean(axis=1)


def _band(x: Array, band: tuple[int, int]) -> Array:
    return bandpass(x, sample_rate=SAMPLE_RATE, low=band[0], high=band[1], order=2)


def _phases(time: Array, bounds: Array) -> Array:
    return (time[None] >= bounds[:-1, None]) & (time[None] < bounds[1:, None])


def _centred_mean(x: Array, size: int) -> Array:
    return moving_average(jnp.pad(x, (0, size // 2)), size=size)[size // 2 :]
