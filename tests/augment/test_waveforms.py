"""Each augmentation alone, on a simulated heart."""

import functools

import jax
import numpy as np
import pytest
import scipy.signal

from hsjax import InputError, augment, data
from hsjax.augment import spectra
from hsjax.data.segments import states_at

RATE, KEY = 4000, jax.random.key(0)
HEART = data.simulate(0, seconds=4, sample_rate=RATE)
BATCH = np.tile(HEART.audio, (8, 1))
STATES = states_at(HEART.segments, np.arange(len(HEART.audio)) / RATE)


def applied(function, *tables, x=BATCH):
    return jax.device_get(jax.jit(functools.partial(function, sample_rate=RATE))(KEY, x, *tables))


def power_by_state(x, states=STATES):
    return np.stack([(x[..., states == state] ** 2).mean(axis=-1) for state in (1, 2, 3, 4)], axis=-1)


def band_power(x, low, high):
    hertz, power = scipy.signal.welch(x, RATE, nperseg=400)
    return power[..., (hertz >= low) & (hertz <= high)].mean(axis=-1)


@pytest.mark.parametrize("rate", [333, 2000, 11025])
def test_spectra_left_alone_give_the_waveform_back(rate, rng):
    x = rng.normal(size=(2, 1, rate + 7)).astype(np.float32)
    same = jax.jit(lambda x: spectra.edit_spectra(lambda draws, levels: (1.0, 0.0), KEY, x, rate))(x)
    np.testing.assert_allclose(same, x, atol=1e-4)


def test_a_murmur_mostly_fills_one_phase_and_differs_between_signals():
    added = power_by_state(applied(augment.add_murmur, HEART.segments) - BATCH)
    quiet, loud = np.sort(added[:, [1, 3]], axis=1).T
    assert (loud > 100 * quiet).mean() > 0.7 and (loud > power_by_state(HEART.audio)[3] / 10).all()
    assert set(added[:, [1, 3]].argmax(axis=1)) == {0, 1}


def test_an_extra_sound_is_brief_and_comes_with_every_beat():
    added = ((applied(augment.add_extra_sound, HEART.segments) - BATCH) ** 2).reshape(8, -1, 80).mean(axis=-1)
    is_heard = added > 0.01 * added.max(axis=1, keepdims=True)
    assert (is_heard.mean(axis=1) < 0.15).all() and set((np.diff(1 * is_heard) > 0).sum(axis=1)) <= {4, 5, 6}


def test_one_heart_sound_is_softened():
    kept = power_by_state(applied(augment.soften_heart_sound, HEART.segments)) / power_by_state(HEART.audio)
    softer, other = np.sort(kept[:, [0, 2]], axis=1).T
    assert (softer < 0.5).all() and other == pytest.approx(1, abs=0.02)


def test_the_segments_follow_a_change_of_rate():
    changed, segments = applied(augment.change_heart_rate, HEART.segments)
    for x, rows in zip(changed, segments, strict=True):
        s1, systole, s2, diastole = power_by_state(x, states_at(rows, np.arange(len(x)) / RATE))
        assert min(s1, s2) > 20 * max(systole, diastole)
    assert np.ptp(segments[:, 8, 0] / HEART.segments[8, 0]) > 0.3


def test_a_rhythm_is_irregular_only_if_asked():
    heart, spreads = data.simulate(0, seconds=16, variability=0, sample_rate=RATE), []
    for probability in 0.0, 1.0:
        change = functools.partial(augment.change_heart_rate, irregular_probability=probability)
        _, segments = applied(change, heart.segments, x=np.tile(heart.audio, (8, 1)))
        intervals = [np.diff(rows[(rows[:, 2] == 1) & (rows[:, 0] < 16), 0])[1:] for rows in segments]
        spreads.append([each.max() / each.min() for each in intervals])
    assert max(spreads[0]) < 1.05 and np.median(spreads[1]) > 1.4


@pytest.mark.parametrize("function", [augment.add_background_noise, augment.add_speech])
def test_added_sounds_scale_with_the_recording(function):
    loud, faint, silent = (applied(function, x=gain * BATCH) for gain in (1, 1e-4, 0))
    np.testing.assert_allclose(faint * 1e4, loud, atol=1e-3)
    assert not silent.any() and (power_by_state(loud - BATCH)[:, 3] > power_by_state(HEART.audio)[3] / 100).all()


def test_devices_change_the_bands_that_they_should(rng):
    white = rng.normal(size=BATCH.shape).astype(np.float32)
    limited, muffled = applied(augment.band_limit, x=white), applied(augment.muffle, x=white)
    for x in limited, muffled:
        assert (band_power(x, 1200, 2000) < band_power(white, 1200, 2000) / 10).all()
    assert (band_power(limited, 130, 150) > band_power(white, 130, 150) / 2).all()
    drift = (applied(augment.gain_drift, x=white) * white).reshape(8, 16, -1).mean(axis=-1)
    assert 0.4 < drift.min() < 0.7 and 1.4 < drift.max() < 2.3


@pytest.mark.parametrize("function", [augment.suppress_noise, augment.add_codec_dropouts])
def test_gates_lower_the_background_and_keep_the_beats(function):
    kept = power_by_state(applied(function)) / power_by_state(HEART.audio)
    assert (kept[:, 0] > 0.9).all() and (kept[:, 3] < 0.96).all()


def test_clipping_lies_between_a_sixth_and_four_deviations():
    peaks = np.abs(augment.clip_distortion(KEY, BATCH) - HEART.audio.mean()).max(axis=1) / HEART.audio.std()
    assert peaks.min() >= 0.15 and peaks.max() <= 4 and np.ptp(peaks) > 1


def test_missing_segments_are_named():
    with pytest.raises(InputError, match="at least one row"):
        augment.add_murmur(KEY, BATCH, np.zeros((0, 3)), sample_rate=RATE)
