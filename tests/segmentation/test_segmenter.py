import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from hsjax import data, evaluation, segmentation
from hsjax.data.segments import to_segments

SIZE = 24_000


def segment(x, length=None):
    padded = np.pad(x, (0, max(0, SIZE - len(x))), constant_values=0.3).astype(np.float32)
    return segmentation.segment(padded, sample_rate=1000, length=len(x) if length is None else length)


@pytest.mark.parametrize(
    "heart_rate, murmur", [(30, None), (45, None), (72, "holosystolic"), (110, "rumble"), (150, None), (200, None)]
)
def test_finds_simulated_sounds_and_rate(heart_rate, murmur):
    recording = data.simulate(3, seconds=20, sample_rate=1000, heart_rate=heart_rate, murmur=murmur, murmur_level=0.1)
    result = segment(recording.audio)
    counts = evaluation.match_sounds(to_segments(np.asarray(result.states), frame_rate=50), recording.segments)
    assert evaluation.sound_metrics(counts)["f1"] > 0.9
    assert result.heart_rate == pytest.approx(heart_rate, rel=0.04)


def test_gain_polarity_padding_and_batching_change_nothing():
    x = data.simulate(4, seconds=6, sample_rate=1000).audio
    padded = np.asarray(segment(x).states)
    assert padded[:300].all() and not padded[300:].any()
    for states in segmentation.segment(np.stack([x, -0.001 * x]), sample_rate=1000).states:
        np.testing.assert_array_equal(states, padded[:300])


def test_silence_has_no_states_and_a_short_clip_has_ordered_ones():
    silent = segment(np.zeros(5000))
    assert not silent.states.any() and silent.heart_rate == 0
    short = segment(data.simulate(5, seconds=0.7, sample_rate=1000).audio)
    assert short.states[:35].all() and set(np.diff(short.states[:35]) % 4) <= {0, 1}
    assert 30 <= short.heart_rate <= 200


def test_fit_equals_scikit_learn(rng):
    states = rng.choice(5, 2000, p=[0.1, 0.1, 0.2, 0.1, 0.5])
    seen = rng.normal(size=(2000, 1, 8)) + np.eye(8)[states][:, None]
    used = states > 0
    weights = np.full(used.sum(), 1e4 / used.sum())  # Sets the penalty, whose own argument differs among versions.
    peer = LogisticRegression(class_weight="balanced", tol=1e-8).fit(seen[used, 0], states[used], sample_weight=weights)
    np.testing.assert_allclose(segmentation.fit_segmenter(seen, states).weights[0], peer.coef_.T, atol=2e-3)


@pytest.mark.parametrize("polarity", [1, -1])
def test_ecg_gives_r_peaks_t_ends_and_states(rng, polarity):
    time, r_peaks = np.arange(8000) / 1000, 0.5 + 0.8 * np.arange(9)
    since = time[:, None] - r_peaks
    ecg = (np.exp(-((since / 0.012) ** 2)) + 0.3 * np.sin(np.pi * np.clip((since - 0.18) / 0.16, 0, 1))).sum(axis=1)
    ecg = polarity * ecg + 0.005 * rng.normal(size=8000)
    ecg[10] = np.nan
    found, t_ends = segmentation.ecg_landmarks(ecg, sample_rate=1000)
    np.testing.assert_allclose(found[np.isfinite(found)], r_peaks, atol=0.01)
    np.testing.assert_allclose(t_ends[:9], r_peaks + 0.34, atol=0.02)

    envelope = np.exp(-(((since[10::20] - 0.37) / 0.03) ** 2)).sum(axis=1)
    rows = to_segments(np.asarray(segmentation.states_from_ecg(found, t_ends, envelope)), frame_rate=50)
    assert rows[:, 2].tolist() == [0, *[1, 2, 3, 4] * 8, 0]
    np.testing.assert_allclose(rows[rows[:, 2] == 3, :2].mean(axis=1), r_peaks[:8] + 0.37, atol=0.011)
