"""A scene's murmurs: one in systole and one in diastole, each an envelope and a spectrum that shape noise."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hsjax.augment.draws import RandomDraws
from hsjax.augment.findings.beats import MOST_BEATS, Beats, latest, step_times
from hsjax.augment.murmurs import TIMINGS

# Each kind's share and timing, the range of its pitch in Hz, and the ranges of its start, peak and end.
# In systole those are shares of the time from S1 to S2. In diastole they are seconds after S2.
_SYSTOLIC = (
    (0.3, "holo", (65, 420), (0.0, 0.18), (0.2, 0.8), (0.84, 1.12)),
    (0.16, "early", (70, 350), (0.0, 0.1), (0.12, 0.28), (0.5, 0.75)),
    (0.38, "mid", (55, 380), (0.08, 0.26), (0.36, 0.68), (0.78, 0.98)),
    (0.16, "late", (80, 420), (0.4, 0.65), (0.75, 0.95), (1.0, 1.1)),
)
_DIASTOLIC = (
    (0.46, "early", (100, 560), (-0.01, 0.04), (0.045, 0.11), (0.2, 0.75)),  # A regurgitant blow.
    (0.22, "mid", (42, 190), (0.06, 0.15), (0.16, 0.25), (0.3, 0.55)),  # A rumble.
    (0.2, "holo", (42, 190), (0.05, 0.13), (0.14, 0.22), (0.6, 1.6)),  # One that lasts, and swells before S1.
    (0.12, "late", (48, 200), (0.06, 0.15), (0.16, 0.25), (0.3, 0.55)),  # Little but that swell.
)
_SHARES = np.array([[kind[0] for kind in phase] for phase in (_SYSTOLIC, _DIASTOLIC)])
_TIMINGS = np.array([[TIMINGS.index(kind[1]) for kind in phase] for phase in (_SYSTOLIC, _DIASTOLIC)])
_RANGES = np.array([[kind[2:] for kind in phase] for phase in (_SYSTOLIC, _DIASTOLIC)], np.float32)
_HOLO, EARLY, LATE, _CONTINUOUS = map(TIMINGS.index, ("holo", "early", "late", "continuous"))


class Murmurs(NamedTuple):
    """The systolic murmur and the diastolic one.

    Attributes:
        envelopes: Their amplitudes, which peak near 1.
        sounding: The steps in which each counts as sounding.
        shapes: What `spectra` takes.
        timings: Their indices in `TIMINGS`.
    """

    envelopes: Float[Array, "2 steps"]
    sounding: Bool[Array, "2 steps"]
    shapes: Float[Array, "4 2"]
    timings: Int[Array, " 2"]

    def spectra(self, hertz: np.ndarray) -> Float[Array, "2 frequencies"]:
        """Returns their power at the given frequencies, which peaks at 1."""
        pitch, width, skirt, fall = self.shapes[..., None]
        octaves = np.log2(np.maximum(hertz, 1)) - jnp.log2(pitch)
        return jnp.exp(-0.5 * (octaves / width) ** 2) + skirt * 2 ** (-jnp.abs(octaves) * fall)


def draw_murmurs(draws: RandomDraws, beats: Beats, n_steps: int, is_continuous: Array) -> Murmurs:
    """Draws both murmurs. The scene chooses which of them are heard. A continuous one swells to S2 and then fades."""
    kinds = (draws.uniform(size=2)[:, None] > _SHARES.cumsum(axis=1)[:, :-1]).sum(axis=1)
    timings, ranges = jnp.asarray(_TIMINGS)[np.arange(2), kinds], jnp.asarray(_RANGES)[np.arange(2), kinds]
    pitch = jnp.exp(draws.uniform(jnp.log(ranges[:, 0, 0]), jnp.log(ranges[:, 0, 1]), 2))
    start, peak, end = (draws.uniform(ranges[:, row, 0], ranges[:, row, 1], 2)[:, None] for row in (1, 2, 3))

    times = step_times(n_steps)
    beat = latest(beats.s1, times)
    s1, s2, following = (values[beat] for values in beats)
    stretch = jnp.minimum((following - s2) / 0.45, 1) ** 0.7  # A short diastole holds a brisker murmur.
    clock = jnp.stack([(times - s1) / (s2 - s1), (times - s2) / stretch])
    ramps = jnp.clip(jnp.minimum((clock - start) / (peak - start), (end - clock) / (end - peak)), 0, 1)
    systolic, diastolic = ramps ** jnp.stack([draws.uniform(0.6, 1.4), draws.uniform(0.7, 2.2)])[:, None]
    plateau = jnp.clip(jnp.minimum(clock[0] - start[0], end[0] - clock[0]) / 0.1, 0, 1)
    systolic = jnp.where(timings[0] == _HOLO, plateau * (1 - draws.uniform(0, 0.45) * (1 - ramps[0])), systolic)
    swell = jnp.clip(1 - (following - times - 0.03) / (stretch * draws.uniform(0.1, 0.22)), 0, 1) * (times > s2)
    is_late, lasts = timings[1] == LATE, timings[1] == _HOLO
    swell *= jnp.where(is_late, 1, lasts * draws.uniform(0.3, 1.4))
    diastolic = jnp.maximum(diastolic * jnp.where(is_late, draws.uniform(0, 0.3), 1), swell)

    low = draws.uniform(0.05, 0.5)
    rising = (low + (1 - low) * clock[0]) * (times < s2)
    fading = (low + (1 - low) * jnp.exp(-jnp.abs(clock[1]) / draws.uniform(0.12, 0.45))) * (times >= s2)
    envelopes = jnp.where(is_continuous, jnp.stack([rising, fading]), jnp.stack([systolic, diastolic]))
    envelopes *= (times > s1) * (times < following)
    variety = draws.uniform(0, 0.7) * draws.uniform(-1, 1, MOST_BEATS)[beat]
    roughness = draws.uniform(0, 1) ** 2 * draws.curve(n_steps, 4)

    is_musical = draws.uniform(size=2) < np.array([0.07, 0.03])
    width = jnp.where(is_musical, draws.uniform(0.04, 0.15, 2), draws.uniform(0.25, 1.0, 2))
    shapes = jnp.stack([pitch, width, 10 ** draws.uniform(-4, -0.5, 2), draws.uniform(1, 5, 2)])
    shapes = jnp.where(is_continuous, shapes[:, :1], shapes)
    timings = jnp.where(is_continuous, _CONTINUOUS, timings)
    return Murmurs(envelopes * 2 ** (variety + roughness), envelopes > 0.25, shapes, timings)
