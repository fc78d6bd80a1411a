import functools

import jax
import numpy as np
import pytest
import scipy.signal

from hsjax import InputError, data, transforms
from hsjax.data.segments import positions_at, to_segments

# Nine beats, whose diastoles differ.
STATES = np.concatenate([np.repeat([1, 2, 3, 4], [6, 14, 6, 14 + 7 * (beat % 2)]) for beat in range(9)])
ROWS, TIME = to_segments(STATES, frame_rate=50), np.arange(40 * len(STATES)) / 2000
POSITIONS, BEAT = positions_at(ROWS, TIME), np.searchsorted(ROWS[::4, 0], TIME, side="right") - 1
BAND = 6  # 270 to 340 Hz.
average = functools.partial(transforms.cycle_average, sample_rate=2000)


def tone(db):
    return (10 ** (db / 20) * np.sin(2 * np.pi * 305 * TIME)).astype(np.float32)


X = tone(12.0 * (POSITIONS // 1 == 2)) + np.random.default_rng(0).normal(0, 0.1, len(TIME)).astype(np.float32)


def test_it_gives_the_level_at_each_phase_and_ignores_an_odd_beat():
    def level(position):
        return 6 * np.sin(np.pi * (position - 1)) ** 2 * np.isin(position // 1, (2, 4)) * (position // 1 - 1) / 3

    phases = np.concatenate([state + (np.arange(n) + 0.5) / n for state, n in enumerate(transforms.CYCLE_PHASES, 1)])
    found = average(tone(level(POSITIONS) + 20 * (BEAT == 4) * (POSITIONS < 3)), STATES)
    assert found.shape == (11, 20)
    np.testing.assert_allclose(found[BAND], level(phases) - level(phases).mean(), atol=0.3)


def test_the_spread_is_the_interquartile_range_over_beats():
    levels = np.array([0, 3, 1, 8, 2, 5, 13, 4, 6.0])
    spread = average(tone(levels[BEAT] * (POSITIONS // 1 == 2)), STATES, statistic="spread")[BAND]
    np.testing.assert_allclose(spread[4:9], np.diff(np.percentile(levels, [25, 75]))[0], atol=0.05)
    np.testing.assert_allclose(spread[14:19], 0, atol=0.05)


def test_only_the_murmurs_bands_rise_and_an_ejection_murmur_peaks_in_the_middle():
    bar, diamond, rumble = (
        average(one.audio, one.segments)
        for one in (data.simulate(0, murmur=kind) for kind in ("holosystolic", "ejection", "rumble"))
    )
    assert np.ptp(bar[5, 3:10]) < 5 and bar[5, 3:10].min() > bar[5, 13:].max() + 10
    assert diamond[5, 3:10].argmax() in (2, 3) and diamond[5, 6] > diamond[5, [3, 9]].max() + 8
    assert rumble[2, 15:].min() > rumble[2, 4:9].max() + 10 and np.ptp(rumble[8]) < 6


def test_gain_rate_padding_batching_and_the_form_of_the_states_change_nothing():
    expected = average(X, STATES)
    for found in average(3 - 1e-1 * X, STATES), average(1e6 * X, ROWS), average(X, STATES.repeat(40)):
        np.testing.assert_allclose(found, expected, atol=0.01)
    faster = average(scipy.signal.resample_poly(X, 441, 80), STATES, sample_rate=11025)
    np.testing.assert_allclose(faster, expected, atol=0.1)
    x, states = np.append(X, X), np.append(STATES, STATES)
    both = jax.jit(average)(np.stack([x, x]), np.stack([states, 0 * states]), length=np.array([len(X), len(x)]))
    np.testing.assert_allclose(both, [expected, 0 * expected], atol=0.01)


def test_a_state_that_is_cut_counts_only_if_none_is_whole():
    x, states = tone(20.0 * (TIME < 0.1))[:3200], STATES[:80]
    assert np.ptp(average(x, states)[BAND]) < 0.1
    assert average(x, np.where(np.arange(80) < 40, states, 0))[BAND, 1] > 10


def test_silence_and_no_beat_give_zeros_and_finite_gradients():
    run = jax.jit(jax.value_and_grad(lambda x, states: (average(x, states) ** 2).sum()))
    for x, states in (0 * X, STATES), (X, 0 * STATES), (X, np.minimum(STATES, 3)):
        value, gradient = run(x, states)
        assert value == 0 and np.isfinite(gradient).all()
    assert np.abs(run(X, STATES)[1]).max() > 0


def test_other_bands_and_phases_and_a_low_rate():
    found = average(X[::2], STATES, sample_rate=1000, band_edges=[250, 350, 500, 700], phases=(1, 1, 1, 1))
    np.testing.assert_allclose(found[0], [-3, 9, -3, -3], atol=0.6)
    assert not found[2].any()


@pytest.mark.parametrize(
    "states, options, cause",
    [
        (STATES[::2], {}, r"every 20 ms \(388\)"),
        (np.stack([STATES, STATES]), {}, "got shape"),
        (STATES - 2, {}, "got -1"),
        (ROWS * [2000, 2000, 1], {}, "must be seconds"),
        (STATES, {"statistic": "mean"}, "statistic"),
        (STATES, {"band_edges": (100, 50)}, "band_edges"),
        (STATES, {"phases": 20}, "phases"),
    ],
)
def test_bad_arguments_are_named(states, options, cause):
    with pytest.raises(InputError, match=cause):
        average(X, states, **options)
