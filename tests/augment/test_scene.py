import functools

import jax
import numpy as np
import pytest

from hsjax import data, signal, transforms
from hsjax.augment.cycle import POSITION_RATE
from hsjax.augment.scene import restage
from hsjax.data.segments import positions_at

RECORDING = data.simulate(0)
AUDIO = np.asarray(signal.standardize(RECORDING.audio))
POSITIONS = positions_at(RECORDING.segments, (np.arange(8 * POSITION_RATE) + 0.5) / POSITION_RATE)


@jax.jit
def scenes_beside(other, strength, murmur_probability):
    stage = functools.partial(restage, n_frames=256, strength=strength, murmur_probability=murmur_probability)
    return jax.vmap(lambda key: stage(key, AUDIO, POSITIONS, True, other))(jax.random.split(jax.random.key(0), 60))


# The silence is an argument too, so that every call runs one program and rounds alike.
scenes = functools.partial(scenes_beside, 0 * AUDIO)


@pytest.mark.slow
def test_one_scene_compiled_alone_is_the_one_of_a_batch():
    """Without a batch axis, XLA folds constants that it otherwise leaves alone."""
    stage = jax.jit(functools.partial(restage, n_frames=256, strength=1.0, murmur_probability=0.0))
    alone = stage(jax.random.split(jax.random.key(0), 60)[0], AUDIO, POSITIONS, True, 0 * AUDIO)
    np.testing.assert_allclose(alone.contrast, scenes(1.0, 0.0).contrast[0], atol=0.02)


def test_labels_follow_the_sounds_through_every_change():
    staged = jax.device_get(scenes(1.0, 0.0))
    shares = staged.has_heart.mean(axis=1)
    assert np.isfinite(staged.contrast).all() and 0 < (shares == 0).sum() < 15 and ((shares > 0) & (shares < 1)).any()
    loudness, states = staged.contrast[shares == 1, 2:8].mean(axis=1), staged.positions[shares == 1].astype(int)
    assert all(x[s % 2 == 1].mean() > x[s % 2 == 0].mean() + 0.2 for x, s in zip(loudness, states, strict=True))
    assert np.ptp((np.diff(states) < 0).sum(axis=1)) >= 6  # The heart rate varies.


def test_an_added_murmur_sounds_where_it_is_labelled():
    plain, murmuring = jax.device_get((scenes(0.0, 0.0), scenes(0.0, 1.0)))
    assert not plain.added_murmur.any() and set(murmuring.positions[murmuring.added_murmur].astype(int)) == {2, 4}
    gains, progress = (murmuring.contrast - plain.contrast).mean(axis=1), {1: [], 3: []}
    for gain, frames, at, timing in zip(
        gains, murmuring.added_murmur, murmuring.positions, murmuring.added_timing, strict=True
    ):
        assert gain[frames].mean() > gain[~frames].mean() + 0.05 if frames.any() else not gain.any()
        progress.get(timing, []).extend(at[frames] % 1)
    assert np.mean(progress[1]) < 0.35 and np.mean(progress[3]) > 0.65  # Early, and late.


def test_another_sound_changes_some_scenes_and_no_state(rng):
    noise = rng.normal(size=len(AUDIO)).astype(np.float32)
    alone, mixed = jax.device_get((scenes(1.0, 0.0), scenes_beside(noise, 1.0, 0.0)))
    assert 0.15 < (alone.contrast != mixed.contrast).any(axis=(1, 2)).mean() < 0.6
    np.testing.assert_array_equal(alone.positions, mixed.positions)


def test_band_contrast_drops_the_gain_and_the_frequency_response():
    contrast = jax.jit(functools.partial(transforms.band_contrast, sample_rate=2000))
    coloured = -50 * signal.equalize(AUDIO, np.array([-6.0, 0, 4, 10]), sample_rate=2000)
    assert np.abs(contrast(coloured) - contrast(AUDIO)).mean() < 0.05 < 0.5 < np.abs(contrast(AUDIO)).mean()
    assert np.abs(contrast(0 * AUDIO)).max() < 1e-3
    assert np.isfinite(jax.jit(jax.grad(lambda x: (contrast(x) ** 2).sum()))(0 * AUDIO)).all()


@pytest.mark.slow
def test_a_trained_front_end_gets_a_finite_gradient_through_a_scene_with_no_added_noise():
    def level(audio):
        return restage(jax.random.key(0), audio, POSITIONS, True, n_frames=32, strength=0.0, murmur_probability=0.0)

    gradient = jax.jit(jax.grad(lambda audio: level(audio).contrast.std()))(AUDIO)
    assert np.isfinite(gradient).all() and gradient.any()
