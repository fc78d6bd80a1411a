"""Drawing one training example of the findings model, with its labels."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hsjax.augment.draws import RandomDraws
from hsjax.augment.findings import beats, recorder, sounds
from hsjax.augment.findings.audibility import between_beats, in_bands, murmur_levels, sound_peaks
from hsjax.augment.findings.beats import STEP, to_samples
from hsjax.augment.findings.murmurs import EARLY, LATE, Murmurs, draw_murmurs
from hsjax.augment.findings.recorder import amplitude
from hsjax.augment.findings.sources import (
    HEART,
    OTHER,
    OTHER_SOUND,
    OWN,
    SYNTHETIC,
    Base,
    Source,
    draw_base,
    in_bursts,
    softening,
)
from hsjax.transforms.contrast import HOP_LENGTH, SAMPLE_RATE
from hsjax.transforms.fine_contrast import CENTRES, band_powers

_STEPS_PER_FRAME = HOP_LENGTH // STEP
_BRIEF_SHARES = np.array([0.15, 0.15, 0.14, 0.1])  # Of S3, S4, a click and a snap.


class Scene(NamedTuple):
    """A simulated excerpt. Its labels have a value for each 20 ms.

    Attributes:
        audio: Its samples, at 2 kHz.
        origin: `OWN`, `OTHER` or `SYNTHETIC`.
        content: `HEART`, or the reason why it has no heart to analyse.
        positions: As in `sources.Source`.
        has_heart: The frames with such a heart.
        is_disturbed: Whether loud noise was added.
        added: The share of each frame in which each of `FINDINGS` was added.
        timings: The added systolic and diastolic murmurs' indices in `TIMINGS`.
        murmur_db: The louder one's level against the peak of the heart sounds.
    """

    audio: Float[Array, " time"]
    origin: Int[Array, ""]
    content: Int[Array, ""]
    positions: Float[Array, " frames"]
    has_heart: Bool[Array, " frames"]
    is_disturbed: Bool[Array, ""]
    added: Float[Array, "frames 6"]
    timings: Int[Array, " 2"]
    murmur_db: Float[Array, ""]


def draw_scene(key: PRNGKeyArray, own: Source, other: Source, *, n_frames: int, strength: float = 1.0) -> Scene:
    """Takes one of two real sources or a synthetic heart, adds findings and noise, and records it through a device.

    A finding is made loud enough to stand out from the noise in its band, so that no label names what cannot be heard.

    Args:
        key: Fixes the scene.
        own: A heart.
        other: Any sound, which may take that heart's place. If it is no heart or ECG, it may also be heard beside it.
        n_frames: The scene's length, which is at most that of the sources.
        strength: Scales the probability of each change but the findings.
    """
    draws_key, noise_key = jax.random.split(key)
    n_steps = n_frames * _STEPS_PER_FRAME
    draws, hertz = RandomDraws(draws_key, 3840 + n_steps), np.fft.rfftfreq(n_steps * STEP, 1 / SAMPLE_RATE)
    hertz = hertz.astype(np.float32)
    base = draw_base(draws, own, other, n_steps, strength)
    is_synthetic, is_heart = base.origin == SYNTHETIC, base.content == HEART
    is_fragile = is_heart & ~base.is_murmur_free
    force = strength * jnp.where((base.origin == OWN) & draws.chance(0.3), 0, 1)

    is_continuous = draws.chance(0.03) & base.is_murmur_free
    brief = sounds.draw_sounds(draws, base.beats, is_synthetic)
    murmurs = draw_murmurs(draws, base.beats, n_steps, is_continuous)
    has_murmur, has_sound = _choose_findings(draws, base, brief, murmurs, is_continuous)
    response = recorder.draw_response(draws, force, jnp.where(is_fragile, 400.0, 140.0))
    floor = recorder.draw_colour(draws, -4, 0)
    spectra = recorder.draw_colour(draws, -12, 1)(hertz), recorder.draw_hump(draws, 60, 700)(hertz), floor(hertz)
    steady, hiss, device_noise, *flows = recorder.shaped_noise(
        noise_key, jnp.vstack([*spectra, murmurs.spectra(hertz)])
    )

    tracks = sounds.lay_out(brief, n_steps)
    is_drowned = has_murmur[0] & draws.chance(0.16)  # Stiff valves close softly, and the murmur is nearly all there is.
    heart = _heart_gains(draws, base, brief, has_murmur[0]) @ tracks[:4]
    on_chest = _on_chest(draws, n_steps, strength * is_heart)
    noise, is_disturbed = _room(draws, base, other, steady, hiss, tracks[-1], brief.peak[-1], on_chest, force)
    real = in_bursts(draws, base) * to_samples(softening(draws, base, force) * on_chest)
    heart *= to_samples(on_chest)

    # The device adds noise after its response, so a band that it weakens needs a louder finding.
    power, gains = band_powers(real + heart + noise), response(CENTRES)
    gain = jnp.sqrt((power.mean(axis=0) * gains)[2:].sum() / (power.mean(axis=0)[2:].sum() + 1e-20))
    floor_level = gain * amplitude(draws, -85, jnp.where(is_fragile, -52, -36)) * draws.chance(0.6 * force)
    floor_power = floor_level**2 * in_bands(floor(CENTRES), floor(hertz)) + 3e-7 * gain**2 * power.mean(axis=0).max()
    background = between_beats(power, base.positions) + floor_power / gains
    peaks = sound_peaks(draws, brief, background)
    levels = murmur_levels(draws, murmurs, background, hertz, is_continuous)
    has_sound, has_murmur = has_sound & (peaks < 3), has_murmur & (levels < 1.5)
    levels = levels.at[0].max(is_drowned * amplitude(draws, -6, 14))

    findings = (has_sound * peaks) @ tracks[sounds.FOUND]
    findings += (has_murmur * levels) @ (to_samples(murmurs.envelopes) * jnp.stack(flows))
    added = jnp.fft.rfft(heart + findings * to_samples(on_chest)) * recorder.without_rumble(hertz)
    transfer = jnp.sqrt(response(hertz)) * recorder.draw_ringing(draws, device_noise[::-1], 0.3 * force)
    x = jnp.fft.irfft((jnp.fft.rfft(real + noise) + added) * transfer)
    x += floor_level * device_noise
    x = recorder.distort(draws, x, force)

    times = jnp.where(brief.fits, brief.times, beats.NEVER)[sounds.FOUND]
    heard = jnp.vstack([sounds.sounding(times, n_steps) & has_sound[:, None], murmurs.sounding & has_murmur[:, None]])
    labels = (heard * on_chest).T.reshape(n_frames, _STEPS_PER_FRAME, -1).mean(axis=1)
    order, middles = _looping(draws, base, n_frames, strength), slice(_STEPS_PER_FRAME // 2, None, _STEPS_PER_FRAME)
    return Scene(
        audio=x.reshape(n_frames, HOP_LENGTH)[order].ravel(),
        origin=base.origin,
        content=base.content,
        positions=base.positions[middles][order],
        has_heart=(is_heart & (on_chest[middles] > 0.5))[order],
        is_disturbed=is_disturbed,
        added=labels[order],
        timings=murmurs.timings,
        murmur_db=20 * jnp.log10((has_murmur * levels).max() + 1e-6),
    )


def _choose_findings(
    draws: RandomDraws, base: Base, brief: sounds.Sounds, murmurs: Murmurs, is_continuous: Array
) -> tuple[Array, Array]:
    """Returns whether each murmur is added, and whether each brief sound is."""
    share = jnp.where(base.origin == SYNTHETIC, 1.25, jnp.where(base.origin == OWN, 0.85, 1))
    is_drawn = draws.uniform(size=2) < share * np.array([0.22, 0.24])
    has_murmur = (is_drawn | is_continuous) & base.is_editable & jnp.stack([base.is_murmur_free, True])
    # A snap mostly comes with a rumble, and a click with a late murmur.
    companions = jnp.stack([False, False, murmurs.timings[0] == LATE, murmurs.timings[1] != EARLY])
    shares = share * _BRIEF_SHARES + 0.3 * (companions & has_murmur[np.array([0, 0, 0, 1])] & ~is_continuous)
    has_room = brief.fits[sounds.FOUND].sum(axis=1) > 0.6 * brief.fits[0].sum()
    return has_murmur, (draws.uniform(size=4) < shares) & has_room & base.is_editable


def _heart_gains(draws: RandomDraws, base: Base, brief: sounds.Sounds, has_systolic_murmur: Array) -> Array:
    """Returns the peaks of S1, S2 and their second components. A real heart gets only a split, and that seldom."""
    is_synthetic = (base.origin == SYNTHETIC) & (base.content != OTHER_SOUND)
    splits = draws.uniform(size=2) < jnp.where(is_synthetic, np.array([0.4, 0.55]), np.array([0.06, 0.14]))
    # A stiff valve can close without a sound, beside a murmur.
    is_faint = (np.arange(2) == draws.chance(0.6)) & draws.chance(jnp.where(has_systolic_murmur, 0.25, 0.07))
    faintness = jnp.where(is_faint, amplitude(draws, jnp.where(has_systolic_murmur, -40, -32), -5), 1)
    peaks = jnp.tile(faintness, 2) * brief.peak[:4]
    peaks /= jnp.where(is_synthetic, jnp.maximum(peaks[:2].max(), 0.3), 1.5)
    return peaks * jnp.hstack([is_synthetic, is_synthetic, splits & (is_synthetic | base.is_editable)])


def _on_chest(draws: RandomDraws, n_steps: int, strength: Array) -> Array:
    """Returns 1 for the steps with the stethoscope on the chest: all, or all but a gap of up to 60% of the scene."""
    size = draws.chance(0.08 * strength) * draws.uniform(0.3, 0.6)
    start, progress = jnp.clip(draws.uniform(-0.5, 1), 0, 1 - size), np.arange(n_steps) / n_steps
    return ((start > progress) | (start + size <= progress)).astype(float)


def _room(
    draws: RandomDraws,
    base: Base,
    other: Source,
    steady: Array,
    hiss: Array,
    knocks: Array,
    knock_peak: Array,
    on_chest: Array,
    force: Array,
) -> tuple[Array, Array]:
    """Returns steady noise, breathing, knocks and the other sound together, and whether they are loud."""
    n_steps, is_synthetic = len(on_chest), base.origin == SYNTHETIC
    is_empty = is_synthetic & (base.content == OTHER_SOUND)
    loudest = jnp.where((base.content == HEART) & ~base.is_murmur_free, -32, -17)
    level = amplitude(draws, jnp.where(is_synthetic, -78, -55), loudest) * (is_synthetic | draws.chance(0.35 * force))
    levels = level * 2 ** (draws.uniform(0, 1) ** 2 * draws.curve(n_steps, 40))
    levels = jnp.where(on_chest > 0, levels, amplitude(draws, -90, -12))
    coughs, (bursts, _) = is_empty & draws.chance(0.5), recorder.draw_bursts(draws, n_steps)
    breath = amplitude(draws, -45, loudest + 3) * draws.chance(0.2 * force) + is_empty * draws.chance(0.6)
    hisses = jnp.where(coughs, bursts, breath * recorder.draw_breathing(draws, n_steps))
    beside = amplitude(draws, -45, loudest + 3) * draws.chance(0.3 * force) * (other.content == OTHER_SOUND)
    sound = other.audio[: n_steps * STEP] * beside * (base.origin != OTHER)
    knocks *= knock_peak * draws.chance(jnp.where(is_empty, 0.65, 0.2 * force))
    return to_samples(levels) * steady + to_samples(hisses) * hiss + knocks + sound, level + breath + beside > 0.04


def _looping(draws: RandomDraws, base: Base, n_frames: int, strength: float) -> Array:
    """Returns the order of the frames, which repeats a part of some scenes, as the analysis does with a short clip."""
    cycle = 60 / jnp.maximum(beats.labelled_bpm(base.positions), 45)
    shortest = jnp.where(base.content == HEART, 1.5 * cycle, 0.9) * SAMPLE_RATE / HOP_LENGTH
    size = (shortest + draws.uniform() ** 1.5 * (0.8 * n_frames - shortest)).astype(int)
    return jnp.arange(n_frames) % jnp.where(draws.chance(0.17 * strength), size, n_frames)
