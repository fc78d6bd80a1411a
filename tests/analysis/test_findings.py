"""The shipped model's findings, on sounds that are added here at known times."""

import csv

import numpy as np
import pytest
import scipy.signal
import soundfile

import hsjax
from hsjax import cli, data
from hsjax.analysis.model import bundle
from hsjax.augment.findings import FINDINGS

# The state that each is timed from, its delay and length in seconds, its pitch in Hz, and its column in `measure`.
SOUNDS = {
    "s3": (3, 0.16, 0.08, 40, "s2_to_s3_ms"),
    "s4": (1, -0.11, 0.07, 35, "s4_to_s1_ms"),
    "click": (1, 0.18, 0.025, 220, "s1_to_click_ms"),
    "opening_snap": (3, 0.09, 0.025, 200, "s2_to_snap_ms"),
}


def heart_with(name, **options):
    """Returns a simulated heart with a tone burst in each beat, and the times of the bursts."""
    state, delay, length, pitch, _ = SOUNDS[name]
    heart, size = data.simulate(4, heart_rate=66, snr_db=35, **options), round(length * 2000)
    starts, ends, _ = heart.segments[heart.segments[:, 2] == state].T
    times = (starts + 0.45 * (ends - starts) + delay)[(starts > 0.2) & (ends < len(heart.audio) / 2000 - 0.3)]
    burst, x = scipy.signal.windows.hann(size) * np.sin(2 * np.pi * pitch * np.arange(size) / 2000), heart.audio.copy()
    for first in np.round(times * 2000).astype(int) - size // 2:
        x[first : first + size] += 0.35 * burst
    return x, times


@pytest.mark.parametrize("name", SOUNDS)
def test_a_brief_sound_is_named_and_timed_and_is_no_murmur_or_split(name):
    x, times = heart_with(name)
    result, beats = hsjax.analyze(x, sample_rate=2000), hsjax.measure(x, sample_rate=2000)
    assert (result.found, result.murmur) == ([name], "absent") and result.heart_rate_bpm == pytest.approx(66, abs=2)
    assert result.finding_frames[name][(times * 50).astype(int)].min() > 0.5 > result.finding_frames[name].mean() * 5
    measured = beats[f"{name}_time_s"].dropna().to_numpy()
    assert len(measured) >= len(times) - 1 and np.abs(measured[:, None] - times).min(axis=1).max() < 0.012
    assert beats[SOUNDS[name][-1]].median() == pytest.approx(1000 * abs(SOUNDS[name][1]), abs=12)
    assert not (beats["s2_split_ms"] > 50).any()
    assert beats[[f"{other}_time_s" for other in SOUNDS if other != name]].isna().all(axis=None)


@pytest.mark.parametrize(
    "murmur, found",
    [
        (None, []),
        ("ejection", ["systolic_murmur"]),
        ("early_diastolic", ["diastolic_murmur"]),
        ("rumble", ["diastolic_murmur"]),
    ],
)
@pytest.mark.parametrize("seconds, snr_db", [(8, 15), (3, 90)])
def test_a_murmur_of_either_phase_is_present_even_in_a_short_and_silent_clip(murmur, found, seconds, snr_db):
    result = hsjax.analyze(data.simulate(1, murmur=murmur, murmur_level=0.1, seconds=seconds, snr_db=snr_db))
    assert (result.found, result.murmur) == (found, "present" if murmur else "absent")
    assert tuple(result.findings) == FINDINGS and result.murmur_probability >= max(list(result.findings.values())[4:])


def test_the_pure_function_agrees_with_the_analysis_and_needs_a_findings_model():
    x, _ = heart_with("s3", murmur="ejection")
    result, (recording, frames) = hsjax.analyze(x, sample_rate=2000), hsjax.finding_probabilities(x, sample_rate=2000)
    assert np.asarray(recording) == pytest.approx(list(result.findings.values()), abs=1e-4)
    np.testing.assert_allclose(frames.T, list(result.finding_frames.values()), atol=1e-4)
    with pytest.raises(hsjax.InputError, match="has no findings"):
        hsjax.finding_probabilities(x, sample_rate=2000, model="murmur")


def test_the_first_model_answers_to_its_name_unless_a_folder_has_that(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = hsjax.analyze(data.simulate(0, murmur="ejection"), model="murmur")
    assert (result.murmur, result.findings, result.finding_frames) == ("present", None, {})
    assert bundle.as_bundle("murmur") is bundle.shipped("murmur") and bundle.as_bundle("findings") is bundle.shipped()
    (tmp_path / "murmur").mkdir()
    bundle.shipped("murmur").member("0").save(tmp_path / "murmur/murmur.npz")
    assert list(bundle.as_bundle("murmur").weights) == ["0"]


def test_the_command_gives_each_finding_a_column_and_names_those_found(tmp_path, capsys):
    soundfile.write(tmp_path / "a.wav", heart_with("s4", murmur="ejection")[0] / 2, 2000)
    soundfile.write(tmp_path / "b.wav", np.zeros(4000), 2000)
    assert cli.main(["analyze", "--csv", str(tmp_path)]) == 0
    gallop, silent = csv.DictReader(capsys.readouterr().out.splitlines())
    assert list(gallop)[-7:] == ["error", *FINDINGS] and not any(silent[name] for name in FINDINGS)
    assert [name for name in FINDINGS if float(gallop[name]) > 0.5] == ["s4", "systolic_murmur"]
    assert silent["warnings"] == silent["note"] == "the recording is silent"
    assert cli.main(["analyze", str(tmp_path / "a.wav")]) == 0 and " s4,systolic_murmur " in capsys.readouterr().out
