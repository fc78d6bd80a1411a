"""What a scene starts from: a real heart, another real sound, or the rhythm of a synthetic heart."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hsjax.augment.draws import RandomDraws
from hsjax.augment.findings import beats, recorder
from hsjax.augment.findings.beats import STEP, Beats, to_samples
from hsjax.augment.findings.recorder import amplitude
from hsjax.segmentation.decoding import S1, S2
from hsjax.transforms.contrast import SAMPLE_RATE

# What a recording holds. All but the last are reasons for no verdict.
OTHER_SOUND, ECG, TOO_FAST, HEART = range(4)
OWN, OTHER, SYNTHETIC = range(3)  # Where a scene comes from.

_OTHER_SHARES = np.array([0.23, 0.6, 0, 0.52])  # How often the other source becomes the scene, by what it holds.
_SYNTHETIC_SHARE = 0.38


class Source(NamedTuple):
    """A window of a real recording.

    Attributes:
        audio: Standardised samples at 2 kHz, without the rumble below 20 Hz.
        positions: The state every 5 ms, plus the share of it that has passed; 0 where it is unlabelled.
        content: `HEART`, `OTHER_SOUND` or `ECG`.
        is_known: Whether its murmurs are known. Only then are findings added.
        is_murmur_free: Whether it has none. Otherwise it gets no systolic one, and no change that could hide its own.
    """

    audio: Float[Array, " time"]
    positions: Float[Array, " steps"]
    content: Int[Array, ""]
    is_known: Bool[Array, ""]
    is_murmur_free: Bool[Array, ""]


class Base(NamedTuple):
    """A scene before anything is added. A synthetic one is silent so far, and a real one peaks near 1."""

    audio: Array
    positions: Array
    beats: Beats
    origin: Array
    content: Array
    is_editable: Array
    is_murmur_free: Array


def draw_base(draws: RandomDraws, own: Source, other: Source, n_steps: int, strength: float) -> Base:
    """Chooses the scene's source, and draws its rate and its rhythm."""
    takes_other = draws.chance(jnp.asarray(_OTHER_SHARES)[other.content]) & other.audio.any()
    is_synthetic = ~takes_other & draws.chance(_SYNTHETIC_SHARE)
    source = jax.tree.map(lambda a, b: jnp.where(takes_other, a, b), other, own)
    is_heart, bpm = source.content == HEART, beats.labelled_bpm(source.positions)
    is_too_fast = draws.chance(0.035) & (is_synthetic | (is_heart & (bpm > 0)))
    octaves = jnp.where(source.content == OTHER_SOUND, draws.uniform(-1.3, 0.6), draws.uniform(-0.42, 0.32))
    speed = jnp.minimum(2 ** (draws.chance(0.7 * strength) * octaves), jnp.maximum(200 / (bpm + 1), 1))
    speed = jnp.where(is_too_fast, draws.uniform(beats.TOO_FAST_BPM + 15, 620) / jnp.maximum(bpm, 40), speed)
    slows_down = draws.chance(strength * jnp.where(bpm > 90, 0.45, 0.2)) & ~is_too_fast
    audio, positions = beats.retime(draws, source.audio, source.positions, n_steps, speed, slows_down)
    audio /= _usual_peak(audio) + 1e-9

    drawn, drawn_positions = beats.draw_beats(draws, n_steps, is_too_fast)
    found = beats.locate_beats(audio, positions)
    content = jnp.where(is_synthetic, jnp.where(draws.chance(0.12), OTHER_SOUND, HEART), source.content)
    is_editable = is_synthetic | (source.is_known & ((positions > 0).mean() > 0.6))
    return Base(
        audio=audio * ~is_synthetic,
        positions=jnp.where(is_synthetic, drawn_positions, positions),
        beats=jax.tree.map(lambda a, b: jnp.where(is_synthetic, a, b), drawn, found),
        origin=jnp.where(is_synthetic, SYNTHETIC, jnp.where(takes_other, OTHER, OWN)),
        content=jnp.where(is_too_fast & (content == HEART), TOO_FAST, content),
        is_editable=is_editable & (content == HEART) & ~is_too_fast,
        is_murmur_free=is_synthetic | source.is_murmur_free,
    )


def softening(draws: RandomDraws, base: Base, force: Array) -> Array:
    """Returns gains that soften a real S1 or S2, or that leave little but those, as in an edited teaching clip."""
    states = base.positions.astype(int)
    level = jnp.sqrt(recorder.smooth((base.audio.reshape(-1, STEP) ** 2).mean(axis=1), 5) + 1e-12)
    inside = recorder.smooth((states == jnp.where(draws.chance(0.55), S1, S2)).astype(float), 5)
    depth = draws.chance(0.2 * force) * draws.uniform(0.2, 0.85) * inside
    softened = jnp.maximum(level / jnp.exp(jnp.log(level).mean()), 1) ** -depth
    is_isolated = draws.chance(0.15 * force) & base.is_editable & base.is_murmur_free
    kept = recorder.smooth(recorder.smooth(((states % 2 == 1) | (states == 0)).astype(float), 5), 5)
    return softened * jnp.where(is_isolated, jnp.maximum(kept, amplitude(draws, -45, -6)), 1)


def in_bursts(draws: RandomDraws, base: Base) -> Array:
    """Returns the real audio. Half of the other sounds are cut into bursts, which may all start from its peak."""
    steps = base.audio.reshape(-1, STEP)
    envelope, since = recorder.draw_bursts(draws, len(steps))
    peak = jnp.abs(steps).max(axis=1).argmax() - draws.uniform(2, 14) + since * SAMPLE_RATE / STEP
    order = jnp.where(draws.chance(0.6), (peak + 0.01).astype(int) % len(steps), np.arange(len(steps)))
    bursts = steps[order].ravel() * to_samples(envelope + amplitude(draws, -90, -25))
    return jnp.where((base.content == OTHER_SOUND) & draws.chance(0.5), bursts, base.audio)


def _usual_peak(audio: Array) -> Array:
    """Returns the geometric mean of the peaks of eight parts, which one knock hardly moves."""
    peaks = jnp.abs(audio).reshape(8, -1).max(axis=1)
    return jnp.exp(jnp.log(jnp.maximum(peaks, 0.1 * peaks.max()) + 1e-9).mean())
