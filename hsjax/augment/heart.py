"""Simulating other heart sounds, which are not murmurs."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from hsjax.augment import cycle, spectra
from hsjax.augment.draws import RandomDraws
from hsjax.augment.spectra import FRAME_RATE, Levels
from hsjax.segmentation.decoding import S1, S2
from hsjax.signal.arguments import Length, SampleRate
from hsjax.signal.checking import checked
from hsjax.signal.plain_calls import bucketed

# The sound that each is timed from, the range of its delay in seconds, and that of its pitch in Hz.
_EXTRA_SOUNDS = (
    (S2, 0.15, 0.22, 25, 60),  # S3.
    (S1, -0.12, -0.05, 25, 55),  # S4.
    (S2, 0.06, 0.12, 60, 220),  # A split S2, or an opening snap.
    (S1, 0.07, 0.2, 80, 300),  # A split S1, or a click.
)


@checked
@bucketed("time", "rows", fill={"rows": "edge"})
def soften_heart_sound(
    key: PRNGKeyArray,
    x: Float[Array, "... time"],
    segments: Float[Array, "... rows 3"],
    *,
    sample_rate: SampleRate,
    length: Length = None,
) -> Float[Array, "... time"]:
    """Draws every S1, or every S2, down towards the background, as another site on the chest would.

    The arguments are those of `add_murmur`.
    """

    def edit(draws: RandomDraws, levels: Levels, segments: Array) -> tuple[Array, float]:
        return softening_gains(draws, cycle.frame_positions(segments, levels, sample_rate), levels, 1.0), 0.0

    return spectra.edit_spectra(edit, key, x, sample_rate, cycle.checked_segments(segments), length=length)


@checked
@bucketed("time", "rows", fill={"rows": "edge"})
def add_extra_sound(
    key: PRNGKeyArray,
    x: Float[Array, "... time"],
    segments: Float[Array, "... rows 3"],
    *,
    sample_rate: SampleRate,
    length: Length = None,
) -> Float[Array, "... time"]:
    """Adds a simulated S3, S4, split or click to each labelled cycle. The arguments are those of `add_murmur`."""

    def edit(draws: RandomDraws, levels: Levels, segments: Array) -> tuple[float, Array]:
        return 1.0, extra_sound_power(draws, cycle.frame_positions(segments, levels, sample_rate), levels)

    return spectra.edit_spectra(edit, key, x, sample_rate, cycle.checked_segments(segments), length=length)


def softening_gains(draws: RandomDraws, positions: Array, levels: Levels, probability: float) -> Array:
    """Returns the gains of `soften_heart_sound`, given each frame's position."""
    inside = (positions.astype(int) == jnp.where(draws.chance(0.6), S1, S2)) * draws.chance(probability)
    depth = draws.uniform(0.2, 0.85) * cycle.blur(inside, 0.25, levels.n_frames)
    return jnp.exp(-0.5 * depth[:, None] * jnp.log(jnp.maximum(levels.power / levels.typical, 1)))


def isolating_gains(draws: RandomDraws, positions: Array, is_isolated: Array) -> Array:
    """Returns each frame's gain, which leaves little but S1 and S2, as in an edited teaching clip."""
    sounds = cycle.blur(positions.astype(int) % 2, draws.uniform(0, 0.3))
    return jnp.where(is_isolated, jnp.maximum(sounds**2, draws.decibels(-25, -5)), 1)[:, None]


def extra_sound_power(draws: RandomDraws, positions: Array, levels: Levels) -> Array:
    """Returns the power of `add_extra_sound`."""
    anchor, earliest, latest, low, high = jnp.array(_EXTRA_SOUNDS)[draws.uniform(0, len(_EXTRA_SOUNDS)).astype(int)]
    delay = jnp.round(draws.uniform(earliest, latest) * FRAME_RATE).astype(int)
    hits = cycle.roll(cycle.onsets(positions, anchor), delay, levels.n_frames) * 2 ** draws.drift(len(positions), 20)
    spectrum = levels.mean * draws.decibels(-4, 12) * spectra.spectral_peak(draws, len(levels.mean), low, high)
    return cycle.blur(hits, draws.uniform(0.08, 0.28), levels.n_frames)[:, None] * spectrum


def plain_heart(draws: RandomDraws, positions: Array, n_bins: int) -> tuple[Array, Array]:
    """Returns the power of bare, identical beats such as a manikin's, and that of the steady noise behind them."""
    states, power = positions.astype(int), jnp.zeros((len(positions), n_bins))
    for state, low, high in (S1, 35, 120), (S2, 45, 180):
        distance = (positions - state - draws.uniform(0.4, 0.6)) / draws.uniform(0.1, 0.3)
        outline = cycle.blur(jnp.where(states == state, jnp.exp(-0.5 * distance**2), 0), 0.15)
        skirt = draws.decibels(-45, -10) * 2 ** (draws.uniform(-4, -0.5) * spectra.octaves(n_bins).clip(0))
        power += outline[:, None] * draws.decibels(-9, 9) * (spectra.spectral_peak(draws, n_bins, low, high) + skirt)
    return power, draws.decibels(-65, -22) * 2 ** (draws.uniform(-4.5, 0) * spectra.octaves(n_bins))
