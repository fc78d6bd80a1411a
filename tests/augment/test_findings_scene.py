"""The findings model's simulator: what it labels must be where, and as audible as, the label says."""

import jax
import numpy as np
import pytest
import scipy.signal

from hsjax import data
from hsjax.augment.draws import RandomDraws
from hsjax.augment.findings import beats, scene, sources
from hsjax.data.segments import positions_at
from hsjax.transforms.fine_contrast import band_powers

HEART = data.simulate(0, heart_rate=100, variability=0, snr_db=40)
AUDIO, POSITIONS = HEART.audio / HEART.audio.std(), positions_at(HEART.segments, beats.step_times(1600))


def middles(state):
    return HEART.segments[HEART.segments[:, 2] == state, :2].mean(axis=1)


def test_located_beats_are_the_loud_parts_of_the_labelled_sounds():
    found = np.array(jax.jit(beats.locate_beats)(AUDIO, POSITIONS))
    s1, s2, following = found[:, found[0] < 7]
    assert len(s1) >= 11 and following - s1 == pytest.approx(0.6, abs=0.01)
    for times, state in (s1, 1), (s2, 3):
        assert np.abs(times[:, None] - middles(state)).min(axis=1).max() < 0.015


def test_slowing_down_lengthens_only_diastole_and_keeps_the_sounds_on_their_labels():
    def retime(key):
        return beats.retime(RandomDraws(key), AUDIO, POSITIONS, 1280, 1.0, np.True_)

    audio, positions = map(np.asarray, jax.jit(jax.vmap(retime))(jax.random.split(jax.random.key(0), 8)))
    states, power = positions.astype(int), (audio.reshape(8, 1280, -1) ** 2).mean(axis=-1)
    assert (power * (states % 2)).sum() > 0.97 * power.sum()
    assert (states == 4).mean() > (POSITIONS >= 4).mean() + 0.15
    systoles = np.concatenate([np.diff(np.flatnonzero(np.diff(row == 2)))[int(row[0] == 2) :: 2] for row in states])
    assert np.median(systoles) / 200 == pytest.approx(
        np.diff(HEART.segments[HEART.segments[:, 2] == 2, :2])[1], abs=0.006
    )


@pytest.fixture(scope="module")
def scenes():
    own = sources.Source(AUDIO, POSITIONS, sources.HEART, True, True)
    chirp = scipy.signal.chirp(np.arange(16_000) / 2000, 50, 8, 500).astype(np.float32)
    other = sources.Source(chirp, 0 * POSITIONS, sources.OTHER_SOUND, False, False)
    both = jax.tree.map(jax.numpy.asarray, (own, other))
    draw = jax.jit(jax.vmap(lambda key: scene.draw_scene(key, *both, n_frames=160, strength=0)))
    return jax.device_get(draw(jax.random.split(jax.random.key(0), 192)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "finding, states", [(0, [4]), (1, [4, 1]), (2, [1, 2, 3]), (3, [3, 4]), (4, [1, 2, 3]), (5, [3, 4, 1])]
)
def test_each_finding_lies_in_its_phase(scenes, finding, states):
    marked = scenes.added[..., finding] > 0.5
    assert marked.any(axis=1).sum() >= 5 and np.isin(scenes.positions[marked].astype(int), states).mean() > 0.95


@pytest.mark.slow
def test_a_labelled_finding_stands_out_from_the_quiet_of_diastole(scenes):
    power, margins = np.asarray(band_powers(scenes.audio)).reshape(192, 160, 2, -1).mean(axis=2)[..., 2:], []
    for added, positions, bands in zip(scenes.added, scenes.positions, power, strict=True):
        if (is_quiet := (positions >= 4) & ~added.any(axis=1)).sum() >= 20:
            quiet = np.quantile(bands[is_quiet], 0.3, axis=0)
            margins += [(bands[marks > 0.5].mean(axis=0) / quiet).max() for marks in added.T if marks.max() > 0.5]
    assert len(margins) > 60 and min(margins) > 2


@pytest.mark.slow
def test_what_is_no_heart_has_no_heart_and_no_finding(scenes):
    is_other = scenes.content != sources.HEART
    assert np.isfinite(scenes.audio).all() and 20 < is_other.sum() < 90
    assert not scenes.has_heart[is_other].any() and not scenes.added[is_other].any()
    assert scenes.has_heart[~is_other].all() and (scenes.content[scenes.origin == sources.OTHER] != sources.HEART).all()
