"""Measuring a whole beat in one program: S1, S2, any split, and the levels of systole and diastole."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from hsjax.features.beats.excerpts import SAMPLE_RATE, SOUND_SAMPLES
from hsjax.features.beats.phases import phase_levels
from hsjax.features.beats.sounds import measure_sound
from hsjax.features.beats.splitting import find_split
from hsjax.signal.checking import checked

_AROUND_A_COMPONENT = 0.02  # Seconds.


class Beat(NamedTuple):
    """One beat.

    Attributes:
        onset: When S1 and S2 start. `Sound` defines this and the next three.
        end: When they end.
        amplitude: Their greatest magnitudes.
        frequency: The peaks of their spectra, in Hz.
        components: The times of the two components of S2, if it is split.
        levels: The levels of systole and diastole, as `phase_levels` gives them.
    """

    onset: Float[Array, "... 2"]
    end: Float[Array, "... 2"]
    amplitude: Float[Array, "... 2"]
    frequency: Float[Array, "... 2"]
    components: Float[Array, "... 2"]
    levels: Float[Array, "... 2"]


@checked
@jax.jit
def measure_beat(x: Float[Array, "... time"], bounds: Float[Array, "... 6"], may_split: Bool[Array, "..."]) -> Beat:
    """Measures S1, S2 and the phases after them. Where a murmur hides an edge, the rough bound delimits the phase.

    Args:
        x: Excerpts that start at least a quarter of a second before the middle of S1.
        bounds: The rough starts of the diastole before, of S1, systole, S2 and diastole, and of the next S1.
        may_split: False where no split is to be sought.
    """
    return Beat(*jnp.vectorize(_measure, signature="(t),(6),()->(2),(2),(2),(2),(2),(2)")(x, bounds, may_split))


def _measure(x: Array, bounds: Array, may_split: Array) -> tuple[Array, ...]:
    around = jnp.stack([bounds[:4], bounds[2:]])
    firsts = jnp.round(around[:, 1:3].mean(axis=1) * SAMPLE_RATE).astype(int) - SOUND_SAMPLES // 2
    firsts = firsts.clip(0, len(x) - SOUND_SAMPLES)
    excerpts = jax.vmap(lambda first: jax.lax.dynamic_slice(x, (first,), (SOUND_SAMPLES,)))(firsts)
    starts = firsts.astype(x.dtype) / SAMPLE_RATE
    around -= starts[:, None]

    reach = around[1, 1:3].at[1].add(_AROUND_A_COMPONENT)  # The rough S2 can end within a late second component.
    peaks = jnp.where(may_split, find_split(excerpts[1], reach), jnp.nan)
    around = around.at[1, 1].set(jnp.fmin(around[1, 1], peaks[0] - _AROUND_A_COMPONENT))
    around = around.at[1, 2].set(jnp.fmax(around[1, 2], peaks[1] + _AROUND_A_COMPONENT))
    onset, end, amplitude, frequency = measure_sound(excerpts, around)
    components = jnp.where((onset[1] < peaks[0]) & (peaks[1] < end[1]), peaks + starts[1], jnp.nan)
    onset, end = onset + starts, end + starts

    edges = jnp.stack([onset, end], axis=1).ravel()
    edges = jnp.append(jnp.where(jnp.isnan(edges), bounds[1:5], edges), bounds[5])
    levels = phase_levels(x, jnp.minimum(edges, len(x) / SAMPLE_RATE))
    return onset, end, amplitude, frequency, components, levels
