import jax
import librosa
import numpy as np
import pytest

from hsjax import data, systems
from hsjax.data.records import MURMUR
from hsjax.systems.cnn_vit import CNNViTFrontEnd
from hsjax.systems.lcacnn import LCACNNFrontEnd
from hsjax.systems.mcheart import MCHeartFrontEnd
from hsjax.systems.panet import PANetFrontEnd


@pytest.mark.parametrize(
    "front_end",
    [
        PANetFrontEnd(image_size=8, n_fft=32, split_by_loudness=True),
        CNNViTFrontEnd(image_size=16, wavelet_levels=3),
        MCHeartFrontEnd(n_mels=16, feature_id=7),
        LCACNNFrontEnd(map_rows=8),
    ],
    ids=lambda front_end: type(front_end).__name__,
)
@pytest.mark.slow
def test_gain_changes_nothing_and_silence_stays_finite(front_end):
    x, run = data.simulate(0, seconds=4, sample_rate=front_end.sample_rate).audio, jax.jit(front_end)
    length = len(x) * 3 // 4
    x[length:] = 0
    for name, value in run(x, length).items():
        assert np.abs(value).max() > 0
        np.testing.assert_allclose(run(x / 64, length)[name], value, atol=1e-3)
        assert np.isfinite(run(0 * x, length)[name]).all()


def test_lcacnn_maps_show_a_systolic_murmur_early_in_the_cycle():
    run = jax.jit(LCACNNFrontEnd(map_rows=8))
    plain, murmur = (run(data.simulate(0, seconds=4, murmur=kind).audio, 8000) for kind in (None, "holosystolic"))
    assert 5 <= (murmur["mfsc"] - plain["mfsc"])[1:3].mean(axis=0).argmax() <= 11
    assert plain["envelope"].mean(axis=0).argmax() in (1, 2, 3, 12, 13, 14)


def test_mcheart_targets_and_patient_decision():
    system = systems.MCHeartSystem()
    cases = [("Absent", False), ("Unknown", False), ("Present", False), ("Present", True)]
    targets = [system.targets(MURMUR, data.RecordInfo("", labels={"murmur": m}, audible=a))[1] for m, a in cases]
    assert targets == pytest.approx([0, 0.3, 0.8, 1])
    assert system.pool(MURMUR, np.array([[0.9, 0.1], [0.2, 0.8]]))[1] == 0.8
    scores, labels = np.array([0.1, 0.2, 0.4, 0.5, 0.8, 0.9]), np.array([2, 2, 1, 1, 0, 0])
    outputs = np.column_stack([1 - scores, scores])
    predictions, probabilities = system.decide(MURMUR, outputs, system.fit_rule(MURMUR, outputs, labels))
    assert predictions.tolist() == probabilities.argmax(axis=1).tolist() == labels.tolist()


def test_mcheart_with_an_output_for_unknown():
    system = systems.MCHeartSystem(unknown_output=True)
    targets = [system.targets(MURMUR, data.RecordInfo("", labels={"murmur": label})) for label in MURMUR.classes]
    np.testing.assert_allclose(targets, [[0.2, 0, 0.8], [0, 1, 0], [1, 0, 0]], atol=1e-6)
    # Unknown lies below Absent in the murmur score here, where no pair of thresholds on that score could find it.
    outputs = np.array([[0.1, 0.1, 0.8], [0.0, 0.5, 0.5], [0.5, 0.4, 0.1], [0.7, 0.1, 0.2], [0.6, 0.1, 0.3]])
    labels = np.array([0, 0, 1, 2, 2])
    rule = system.fit_rule(MURMUR, outputs, labels)
    assert rule["thresholds"] == pytest.approx([0.25, 0.4])
    assert system.decide(MURMUR, outputs, rule)[0].tolist() == labels.tolist()


def test_mcheart_by_worth_calls_a_murmur_that_is_less_likely_than_not():
    # Present, Unknown and Absent patients at each of three scores. The challenge weighs them 5, 3 and 1.
    counts = {0.1: [5, 5, 90], 0.5: [30, 10, 60], 0.9: [78, 8, 14]}
    scores = np.repeat(list(counts), 100)
    labels = np.concatenate([np.repeat([0, 1, 2], row) for row in counts.values()])
    system = systems.MCHeartSystem(murmur_rule="worth")
    rule = system.fit_rule(MURMUR, np.c_[1 - scores, scores], labels)
    classes, probabilities = system.decide(MURMUR, np.array([[0.9, 0.1], [0.5, 0.5], [0.1, 0.9]]), rule)
    np.testing.assert_allclose(probabilities, np.array(list(counts.values())) / 100, atol=0.03)
    assert classes.tolist() == [2, 0, 0]


def test_mcheart_takes_the_rule_that_suits_its_training_patients(rng):
    system, labels = systems.MCHeartSystem(murmur_rule="best"), np.tile([0, 1, 2], 20)
    # Two cuts separate these, but Unknown's band is too narrow for a regression on the log-odds.
    scores = np.array([0.502, 0.5, 0.498])[labels] + np.array([0.4, 0, -0.4])[labels] * (rng.random(60) < 0.5)
    assert "thresholds" in system.fit_rule(MURMUR, np.c_[1 - scores, scores], labels)
    # Here Unknown scores highest, which rising thresholds cannot express.
    scores = np.array([0.5, 0.9, 0.1])[labels]
    rule = system.fit_rule(MURMUR, np.c_[1 - scores, scores], labels)
    assert "thresholds" not in rule
    assert system.decide(MURMUR, np.c_[1 - scores, scores], rule)[0].tolist() == labels.tolist()
    assert "thresholds" in system.fit_rule(MURMUR, np.array([[0.3, 0.7]]), labels[:1])


def test_an_offset_from_lopsided_peaks_does_not_reach_the_lowest_bins(rng):
    x = rng.normal(size=8000).astype(np.float32)
    x[4000] = 30
    kept, removed = (
        PANetFrontEnd(image_size=8, n_fft=32, filter="none", split_by_loudness=True, remove_offset=choice)(x, 8000)[
            "image"
        ]
        for choice in (False, True)
    )
    assert kept[0, 0] > kept[5, 3] + 1 and abs(removed[0, 0] - removed[5, 3]) < 0.4


@pytest.mark.parametrize(
    "front_end",
    [
        CNNViTFrontEnd(image_size=20, field_of="envelope", wavelet_levels=0),
        PANetFrontEnd(image_size=20, image="gasf", field_of="envelope", window_seconds=2),
    ],
    ids=["cnn_vit", "panet"],
)
def test_the_field_of_an_envelope_shows_when_a_tone_sounds(front_end):
    time = np.arange(2 * front_end.sample_rate) / front_end.sample_rate
    level = np.repeat([0.0, 0.5, 1.0, 0.0], len(time) // 4)
    image = front_end((level * np.sin(2 * np.pi * 250 * time)).astype(np.float32), len(time))["image"]
    angles = np.array([np.pi, np.pi / 2, 0, np.pi])
    expected = np.sin(angles[:, None] - angles) if front_end.image == "gadf" else np.cos(angles[:, None] + angles)
    np.testing.assert_allclose(image[2::5, 2::5], expected, atol=0.25)


def test_mcheart_frames_take_the_papers_window():
    x = data.simulate(0, seconds=2, sample_rate=4000).audio
    image = MCHeartFrontEnd(n_mels=16, feature_id=1, taper="hamming")(x, len(x))["spectrogram"]
    y = x - x.mean()
    power = librosa.feature.melspectrogram(
        y=y / abs(y).max(), sr=4000, n_fft=512, hop_length=256, n_mels=16, window="hamming"
    )
    db = librosa.power_to_db(power)
    np.testing.assert_allclose(image, (db - db.mean()) / 10, atol=2e-3)


@pytest.mark.parametrize("split", [False, True])
def test_an_enlarged_bispectrum_interpolates_the_small_one(split):
    x = data.simulate(0, seconds=4, murmur="holosystolic").audio
    small, large = (
        np.asarray(PANetFrontEnd(image_size=8 * k, enlarge=k, n_fft=32, split_by_loudness=split)(x, len(x))["image"])
        for k in (1, 3)
    )
    np.testing.assert_allclose(large[1::3, 1::3], small, atol=1e-5)
    np.testing.assert_allclose(large[20, 4], (2 * small[6, 1] + small[7, 1]) / 3, atol=1e-5)
