import jax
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
