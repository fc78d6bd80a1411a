import numpy as np
import pytest

from hsjax.analysis.screening import rhythm, usable


def segments_of(intervals):
    onsets = np.append(0.1, 0.1 + np.cumsum(intervals))
    edges = np.append((onsets[:, None] + [0, 0.08, 0.18, 0.26]).ravel(), onsets[-1] + 0.3)
    return np.column_stack([edges[:-1], edges[1:], np.tile([1, 2, 3, 4], len(onsets))])


@pytest.mark.parametrize(
    "intervals, rate, regularity",
    [
        ([0.5, 1.1] * 5, 75, "irregular"),
        ([0.8, 0.8, 1.6] * 4, 56.25, "irregular"),
        ([0.3, 0.32, 0.28, 0.3] * 3, 200, "regular"),
        (0.75 + 0.1 * np.sin(np.arange(12) * np.pi / 3), 80, "regular"),
        ([0.8] * 19 + [1.6], 60 / 0.84, "regular"),
        ([1.0, 1.0], 60, None),
        ([1.0], None, None),
    ],
)
def test_rate_and_rhythm(intervals, rate, regularity):
    times, found = rhythm.find_beats(segments_of(intervals))
    assert times[0] == pytest.approx(0.14) and found == pytest.approx(intervals)
    assert (rhythm.heart_rate(found), rhythm.regularity(found)) == (pytest.approx(rate), regularity)


def test_no_interval_spans_an_unusable_stretch():
    segments = segments_of([0.5] * 4 + [9.0] + [0.5] * 4)
    segments[19, 2] = 0
    times, intervals = rhythm.find_beats(segments)
    assert (len(times), rhythm.heart_rate(intervals), rhythm.regularity(intervals)) == (
        10,
        pytest.approx(120),
        "regular",
    )


def test_only_long_and_clear_stretches_are_usable():
    states, belief = np.arange(1000) // 10 % 4 + 1, np.zeros(1000)
    belief[100:400], belief[520:570], belief[700:] = 0.9, 0.9, 0.45
    probabilities = np.eye(5)[states] * belief[:, None]
    quality = usable.assess(probabilities, states)
    assert np.flatnonzero(quality.usable)[[0, -1]] == pytest.approx([100, 400], abs=10)
    assert (quality.overall, quality.phase_certainty) == pytest.approx((0.9, 1), abs=0.05)
    either_way = usable.assess((probabilities + probabilities[:, [0, 3, 4, 1, 2]]) / 2, states)
    assert either_way.phase_certainty == pytest.approx(0.5)


def test_a_beat_without_a_sound_becomes_diastole():
    states = np.tile(np.repeat([1, 2, 3, 4], [5, 8, 5, 22]), 8)
    is_silent = np.arange(len(states)) // 40 == 3
    loudness = (states % 2) * ~is_silent * np.linspace(1, 0.5, len(states))
    assert (rhythm.drop_silent_beats(states, np.eye(5)[states], loudness) == np.where(is_silent, 4, states)).all()


def test_intervals_beside_an_unclear_beat_do_not_count():
    times = np.array([0.5, 1, 1.5, 2.5, 3, 3.5])
    quality = np.where(np.abs(np.arange(200) - 125) < 10, 0.7, 0.9)
    np.testing.assert_equal(rhythm.clear_intervals(times, np.diff(times), quality), [0.5, 0.5, np.nan, np.nan, 0.5])


@pytest.mark.parametrize("cycle, counted", [(0.32, 8), (0.8, 9)])
def test_a_pause_counts_unless_the_heart_is_very_fast(cycle, counted):
    times = cycle * np.delete(np.arange(11), 5)
    assert np.isfinite(rhythm.clear_intervals(times, np.diff(times), np.ones(500))).sum() == counted
