"""What must get no verdict, and the faults that must not hide a murmur."""

import numpy as np
import pytest
import scipy.signal

import hsjax
from hsjax import data, systems
from hsjax.analysis.beats.murmurs import find_partial_murmur
from hsjax.analysis.model import bundle
from hsjax.studies.robustness import conditions


def analyze(x, sample_rate=2000, **options):
    return hsjax.analyze(x, sample_rate=sample_rate, **options)


def ecg_lead(rng, r=1.0, s=-0.3):
    """A sum of Gaussians for the P, Q, R, S and T waves, with wander, hum and noise."""
    time, peaks = np.arange(16_000) / 2000, np.cumsum(rng.normal(0.8, 0.02, 11))
    waves = (-0.16, 0.025, 0.1), (-0.025, 0.008, -0.1), (0, 0.01, r), (0.03, 0.01, s), (0.26, 0.05, 0.3)
    x = sum(size * np.exp(-0.5 * ((time[:, None] - peaks - at) / width) ** 2).sum(axis=1) for at, width, size in waves)
    return x + 0.3 * np.sin(2 * time) + 0.05 * np.sin(100 * np.pi * time) + 0.005 * rng.normal(size=len(time))


@pytest.mark.parametrize("r, s", [(1, -0.3), (0.2, -1)])
def test_an_ecg_is_named(r, s, rng):
    result = analyze(ecg_lead(rng, r, s))
    assert (result.murmur, result.heart_rate_bpm) == ("unknown", None)
    assert "looks like an ECG" in result.note and result.note in result.warnings


@pytest.mark.parametrize("speed", [2.5, 3, 4, 6])
def test_a_fast_heart_gets_no_fraction_of_its_rate(speed):
    result = analyze(data.simulate(0, heart_rate=100, seconds=8 * speed).audio, round(2000 * speed))
    assert (result.murmur, result.heart_rate_bpm) == ("unknown", None)


@pytest.mark.parametrize("model", ["findings", "murmur"])
def test_a_fit_of_coughs_is_no_heart_and_the_warnings_say_why(model, rng):
    result = analyze(
        conditions.in_bursts(rng, scipy.signal.lfilter([1], [1, -0.8], rng.normal(size=4000)), 2000), model=model
    )
    assert (result.murmur, result.findings, result.warnings[-1]) == ("unknown", None, "no heartbeat was heard")


def test_a_loud_murmur_without_a_second_sound_gets_a_verdict():
    heart = data.simulate(2, murmur="ejection", murmur_level=0.8, snr_db=60)
    states = data.segments.states_at(heart.segments, np.arange(len(heart.audio)) / 2000)
    result = analyze(heart.audio * np.where(states == 3, 0.01, 1))
    assert (result.murmur, result.heart_rate_bpm) == ("present", pytest.approx(72, abs=3))


@pytest.mark.parametrize("count", [1, 4])
def test_pops_neither_hide_a_murmur_nor_make_one(count, rng):
    faint, healthy = (data.simulate(1, murmur=kind, murmur_level=0.01).audio for kind in ("holosystolic", None))
    popped = conditions.with_pops(rng, faint, 2000, count=count)
    result = analyze(popped)
    assert hsjax.murmur_probability(popped, sample_rate=2000) < analyze(faint).murmur_probability - 0.2
    assert (result.murmur, result.heart_rate_bpm) == ("present", pytest.approx(72, abs=2))
    assert "cut out" in result.warnings[0]
    assert analyze(conditions.with_pops(rng, healthy, 2000, count=count)).murmur == "absent"


def test_a_model_that_agrees_with_predict_only_warns_of_a_pop(rng, monkeypatch):
    monkeypatch.setattr(bundle.Bundle, "agrees_with_predict", True)
    x = conditions.with_pops(rng, data.simulate(1, murmur="holosystolic", murmur_level=0.01).audio, 2000)
    result = analyze(x)
    assert result.murmur_probability == pytest.approx(float(hsjax.murmur_probability(x, sample_rate=2000)), abs=1e-5)
    assert "can hide a murmur" in result.warnings[0]


def test_a_murmur_in_a_fifth_of_a_long_recording_is_present():
    healthy, murmur = data.simulate(1, seconds=50).audio, data.simulate(1, seconds=24, murmur="ejection").audio
    result = analyze(np.concatenate([healthy, murmur, healthy]))
    assert result.murmur_probability < bundle.PRESENT_ABOVE
    assert (result.murmur, result.murmur_timing, result.murmur_grade) == ("present", "mid-systolic", "loud")
    assert result.found == ["systolic_murmur"]
    words = result.warnings[0].split()
    assert (float(words[1]), float(words[3])) == pytest.approx((50, 74), abs=6)
    assert result.murmur_span_s == pytest.approx((float(words[1]), float(words[3])), abs=0.5)


@pytest.mark.parametrize("sure, total, expected", [(1, 10, None), (2, 10, False), (3, 10, True), (3, 100, False)])
def test_a_partial_murmur_decides_only_if_there_is_enough_of_it(sure, total, expected):
    probabilities, usable = np.where(np.arange(total) < sure, 0.9, 0.1), np.ones(100 + 300 * total, bool)
    part = find_partial_murmur(probabilities, usable, 1 / 3)
    assert (part and part.is_decisive) == expected
    assert find_partial_murmur(probabilities, ~usable, 1 / 3) is None


@pytest.mark.slow
def test_predict_refers_an_ecg_with_any_copy_of_the_shipped_model_and_only_warns_with_another(rng, tmp_path, caplog):
    (tmp_path / "copy.npz").write_bytes(bundle.SHIPPED.read_bytes())
    bundle.shipped("murmur").member("0").save(tmp_path / "other.npz")
    runs = map(systems.load_classifier, (bundle.SHIPPED, tmp_path / "copy.npz", tmp_path / "other.npz"))
    x = ecg_lead(rng)
    shipped, copied, other = (run.predict(x, sample_rate=2000) for run in runs)
    assert copied == shipped and (copied["murmur"].prediction, copied["outcome"].prediction) == ("Unknown", "Abnormal")
    assert other["murmur"].prediction == "Absent" and caplog.text.count("looks like an ECG") == 3


def test_a_fast_heart_whose_sounds_are_evenly_spaced_is_not_taken_for_twice_as_fast():
    heart = data.simulate(1519, seconds=10, sample_rate=4000, heart_rate=150, snr_db=10)
    assert hsjax.analyze(heart).heart_rate_bpm == pytest.approx(150, abs=5)


def test_the_laboratory_files(shared_data):
    names = "ecg_lead", "start_pop", "rodent_300bpm"
    ecg, pop, rodent = hsjax.analyze([shared_data / "lab_faults" / f"{name}.wav" for name in names])
    assert ecg.murmur == "unknown" and "ECG" in ecg.note
    assert (pop.murmur, pop.heart_rate_bpm) == ("present", pytest.approx(106, abs=2))
    assert rodent.heart_rate_bpm is None and "too fast" in rodent.note
