"""Simulating another heart.

`segments` are rows of start, end (in seconds) and state, sorted by time, as in `hsjax.data.Recording`.
A position is a state plus the share of it that has passed, or 0 where there is no label.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from hsjax.augment import spectra
from hsjax.augment.draws import RandomDraws
from hsjax.augment.spectra import Levels
from hsjax.errors import InputError
from hsjax.segmentation.decoding import DIASTOLE, S1, S2, SYSTOLE
from hsjax.signal.checking import checked
from hsjax.signal.padding import pad_time

POSITION_RATE = 200


@checked
def add_murmur(
    key: PRNGKeyArray, x: Float[Array, "... time"], segments: Float[Array, "... rows 3"], *, sample_rate: float
) -> Float[Array, "... time"]:
    """Adds a simulated murmur to each labelled systole, or about one time in three to each diastole.

    It is centred between 70 and 400 Hz, and peaks 7 to 30 dB above the background.

    Args:
        key: Fixes its phase, shape, pitch and loudness.
        x: Waveforms.
        segments: Sorted rows of start, end (in seconds) and state: 1 S1, 2 systole, 3 S2, 4 diastole.
        sample_rate: In Hz.

    Examples:
        >>> from hsjax.data import simulate
        >>> heart = simulate(0, seconds=2)
        >>> add_murmur(jax.random.key(0), heart.audio, heart.segments, sample_rate=2000).shape
        (4000,)
    """

    def edit(draws: RandomDraws, levels: Levels, segments: Array) -> tuple[float, Array]:
        return 1.0, murmur_power(draws, _frame_positions(segments, levels, sample_rate), levels.typical)[0]

    return spectra.edit_spectra(edit, key, x, sample_rate, _checked(segments))


@checked
def soften_heart_sound(
    key: PRNGKeyArray, x: Float[Array, "... time"], segments: Float[Array, "... rows 3"], *, sample_rate: float
) -> Float[Array, "... time"]:
    """Draws every S1, or every S2, down towards the background, as another site on the chest would.

    The arguments are those of `add_murmur`.
    """

    def edit(draws: RandomDraws, levels: Levels, segments: Array) -> tuple[Array, float]:
        return softening_gains(draws, _frame_positions(segments, levels, sample_rate), levels, 1.0), 0.0

    return spectra.edit_spectra(edit, key, x, sample_rate, _checked(segments))


@checked
def change_heart_rate(
    key: PRNGKeyArray, x: Float[Array, "... time"], segments: Float[Array, "... rows 3"], *, sample_rate: float
) -> tuple[Float[Array, "... time"], Float[Array, "... rows 3"]]:
    """Stretches time by 0.73 to 1.41, and diastole by up to 2.2 times more, without changing the pitch.

    The arguments are those of `add_murmur`. Frames are overlapped without matching their phases, which roughens tones.

    Returns:
        The waveforms, cut or filled with silence to their old length, and their segments, clipped to it.
    """
    length, hop = spectra.framing(sample_rate)

    def one(key: PRNGKeyArray, x: Array, segments: Array) -> tuple[Array, Array]:
        edges = np.arange(np.ceil(len(x) * POSITION_RATE / sample_rate) + 1) / POSITION_RATE
        positions = _positions(segments, (edges[:-1] + edges[1:]) / 2)
        clock = jnp.pad(stretched_clock(RandomDraws(key, 4), positions, 1.0, 1.0), (1, 0))
        centres = np.arange(len(x) // hop + 2) * hop / sample_rate
        starts = jnp.round(jnp.interp(centres, clock, edges, right=edges[-1] + 1) * sample_rate).astype(int)
        frames = cut_frames(pad_time(x, length // 2, length), starts, length) * spectra.taper(length)
        times = jnp.minimum(jnp.interp(segments[:, :2], edges, clock), len(x) / sample_rate)
        return spectra.overlap_add(frames, hop)[length // 2 :][: len(x)], jnp.hstack([times, segments[:, 2:]])

    return spectra.for_each_signal(one, key, x, _checked(segments))


def stretched_clock(draws: RandomDraws, positions: Array, p_tempo: float, p_rest: float) -> Array:
    """Returns the time at which each step of `POSITION_RATE` now ends. A slow heart rests longer in diastole."""
    slowness = 2 ** (draws.chance(p_tempo) * draws.uniform(-0.45, 0.5))
    rest = 1 + draws.chance(p_rest) * draws.uniform(0, 1.2)
    return jnp.cumsum(slowness * jnp.where(positions.astype(int) == DIASTOLE, rest, 1)) / POSITION_RATE


def cut_frames(x: Array, starts: Array, length: int) -> Array:
    """Returns a frame for each start, which is moved to lie within the signal."""
    return jax.vmap(lambda at: jax.lax.dynamic_slice(x, (at,), (length,)))(jnp.maximum(starts, 0))


def softening_gains(draws: RandomDraws, positions: Array, levels: Levels, probability: float) -> Array:
    """Returns the gains of `soften_heart_sound`, given each frame's position."""
    inside = (positions.astype(int) == jnp.where(draws.chance(0.6), S1, S2)) * draws.chance(probability)
    depth = draws.uniform(0.2, 0.85) * (0.5 * inside + 0.25 * jnp.roll(inside, 1) + 0.25 * jnp.roll(inside, -1))
    return jnp.exp(-0.5 * depth[:, None] * jnp.log(jnp.maximum(levels.power / levels.typical, 1)))


def murmur_power(draws: RandomDraws, positions: Array, typical: Array) -> tuple[Array, Array]:
    """Returns a murmur's power and its frames. It peaks 7 dB or more above the background, or 12 in diastole."""
    is_systolic = draws.chance(0.65)
    state, least = jnp.where(is_systolic, SYSTOLE, DIASTOLE), jnp.where(is_systolic, 0.7, 1.2)
    centre, reach = draws.uniform(0.1, 0.9), draws.uniform(0.25, 0.9)
    distance = jnp.abs(positions - state - centre) / reach
    outline = jnp.where(positions.astype(int) == state, jnp.maximum(1 - distance**2, 0) ** 2, 0)
    smooth = 0.6 * outline + 0.2 * (jnp.roll(outline, 1) + jnp.roll(outline, -1))
    loudness = 10 ** (least + (3 - least) * draws.uniform() ** 1.5) * 2 ** draws.curve(len(positions), 30)
    spectrum = typical * spectra.spectral_peak(draws, len(typical), 70, 400)
    return (smooth * loudness)[:, None] * spectrum, outline > 0.25


def _checked(segments: Array) -> Array:
    if segments.ndim < 2 or segments.shape[-1] != 3 or not segments.shape[-2]:
        raise InputError(f"segments must be at least one row of start, end and state, got shape {segments.shape}")
    return jnp.asarray(segments, float)


def _frame_positions(segments: Array, levels: Levels, sample_rate: float) -> Array:
    return _positions(segments, (np.arange(len(levels.power)) + 0.5) * spectra.framing(sample_rate)[1] / sample_rate)


def _positions(segments: Array, times: np.ndarray) -> Array:
    start, end, state = segments[jnp.searchsorted(segments[:, 0], times, side="right") - 1].T
    share = jnp.minimum((times - start) / jnp.maximum(end - start, 1e-6), 0.999)
    return jnp.where((times >= start) & (times < end) & (state > 0), state + share, 0)
