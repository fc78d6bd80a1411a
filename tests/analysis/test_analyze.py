"""The shipped model on simulated sounds, whose answers are known, and on real ones where they are at hand."""

import csv
import dataclasses
import json
import re
from html.parser import HTMLParser
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.signal
import soundfile

import hsjax
from hsjax import cli, data, evaluation, parallel
from hsjax.analysis import Bundle
from hsjax.analysis.model import bundle, inference
from hsjax.analysis.screening import predictions
from hsjax.io import versioned
from hsjax.io.audio.loading import change_rate
from hsjax.io.finding import find_audio
from hsjax.studies.robustness import conditions


def analyze(recording, **options):
    return hsjax.analyze(recording.audio, sample_rate=recording.sample_rate, **options)


@pytest.mark.parametrize("heart_rate, seconds", [(32, 14), (50, 10), (72, 3), (135, 8), (195, 8), (90, 100)])
def test_rate_and_states_of_a_normal_heart(heart_rate, seconds):
    recording = data.simulate(1, heart_rate=heart_rate, seconds=seconds)
    result = analyze(recording)
    assert result.heart_rate_bpm == pytest.approx(heart_rate, rel=0.04)
    assert (result.murmur, result.murmur_timing, result.duration_s) == ("absent", None, seconds)
    assert evaluation.sound_metrics(evaluation.match_sounds(result.segments, recording.segments))["f1"] > 0.9
    assert (np.diff(result.segments[:, 2]) % 4 == 1).all() and result.segments[-1, 1] == seconds
    assert (result.usable_s, result.murmur_grade) == (pytest.approx(seconds), None)
    # At 135 bpm the simulator's systole and diastole are nearly equal.
    assert not [text for text in result.warnings if heart_rate != 135 or "too alike" not in text]
    assert result.rhythm == ("regular" if seconds > 3 else None)
    s1 = recording.segments[recording.segments[:, 2] == 1, :2].mean(axis=1)
    assert np.abs(result.beats[:, None] - s1).min(axis=1).max() < 0.06


@pytest.mark.parametrize(
    "murmur, timing",
    [
        ("holosystolic", "holosystolic"),
        ("ejection", "mid-systolic"),
        ("late_systolic", "late-systolic"),
        ("early_diastolic", "early-diastolic"),
        ("rumble", "holodiastolic"),
    ],
)
def test_murmurs_and_their_timing(murmur, timing):
    result = analyze(data.simulate(2, murmur=murmur))
    assert (result.murmur, result.murmur_timing) == ("present", timing)


def test_gain_polarity_offset_and_rate_do_not_change_the_answer():
    recording = data.simulate(3, murmur="ejection", murmur_level=0.02)
    expected = analyze(recording)
    for audio, rate in (-1e-9 * recording.audio, 2000), (change_rate(3e4 * recording.audio + 500, 2000, 44100), 44100):
        result = hsjax.analyze(audio, sample_rate=rate)
        assert result.murmur_probability == pytest.approx(expected.murmur_probability, abs=0.02)
        assert result.heart_rate_bpm == pytest.approx(expected.heart_rate_bpm, abs=0.5)


def test_every_form_of_a_recording_gives_one_answer(tmp_path):
    recording = data.simulate(3, murmur="ejection", murmur_level=0.01)
    x, expected = recording.audio, analyze(recording).murmur_probability
    soundfile.write(tmp_path / "a.wav", x, 2000, subtype="FLOAT")
    arrays = x[None], x[:, None], np.stack([x, -x]), np.column_stack([0 * x, x]), x.tolist(), jax.device_put(x)
    results = hsjax.analyze([tmp_path / "a.wav", recording, (x, 2000), *arrays], sample_rate=2000.0)
    assert [result.murmur_probability for result in results] == pytest.approx([expected] * 9, abs=1e-4)


@pytest.mark.parametrize("function", [hsjax.analyze, hsjax.measure])
def test_each_channel_is_resampled_once(function, rng, monkeypatch):
    heart, sizes = data.simulate(3, sample_rate=4000).audio, []
    monkeypatch.setattr(inference, "change_rate", lambda x, *rates: sizes.append(len(x)) or change_rate(x, *rates))
    function(heart, sample_rate=4000)
    assert sizes == [len(heart)]
    function(np.stack([rng.normal(0, 0.1, len(heart)), heart]), sample_rate=4000)
    assert sizes == [len(heart)] * 3


def babble(rng):
    """Glottal pulses through a new formant for each syllable."""
    syllables = []
    for _ in range(30):
        pitch = np.linspace(*rng.uniform(100, 180, 2), rng.integers(600, 1400))
        pulses = np.diff(np.floor(np.cumsum(pitch) / 4000), prepend=0) * scipy.signal.windows.tukey(len(pitch))
        syllables += [scipy.signal.lfilter(*scipy.signal.iirpeak(rng.uniform(300, 800), 4, 4000), pulses)]
        syllables += [np.zeros(rng.integers(0, 700))]
    return np.concatenate(syllables)


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: np.zeros(20_000),
        lambda rng: rng.normal(size=20_000),
        lambda rng: rng.normal(size=20_000).cumsum(),
        lambda rng: np.sin(np.arange(20_000) * np.pi / 40),
        babble,
    ],
)
def test_what_is_no_heart_is_unknown(rng, make):
    result = hsjax.analyze(make(rng), sample_rate=4000)
    assert (result.murmur, result.murmur_probability, result.heart_rate_bpm) == ("unknown", None, None)
    assert result.note in result.warnings and 0 <= result.quality < 0.3


@pytest.mark.parametrize(
    "audio, rate, cause",
    [
        (np.ones((3, 9)), 2000, "mono or stereo"),
        (np.ones(9, complex), 2000, "real samples"),
        (np.ones(9), 2000.5, "whole number"),
        (np.full((2000, 2), np.nan), 2000, "not finite"),
        (np.ones(9), None, "sample_rate"),
        (np.ones(9), 2000, "too short"),
        ([np.nan] * 999, 333, "not finite"),
    ],
)
def test_bad_samples_are_refused(audio, rate, cause):
    with pytest.raises(hsjax.InputError, match=cause):
        hsjax.analyze(audio, sample_rate=rate)


def test_batches_of_windows_give_what_single_ones_do(monkeypatch):
    audio = data.simulate(3, seconds=60, murmur="ejection").audio
    batched = inference.run_ensemble(bundle.shipped(), audio)
    monkeypatch.setattr(inference, "BatchedProgram", lambda run, **_: parallel.BatchedProgram(run, cpu_rows=(1,)))
    for ours, single in zip(batched, inference.run_ensemble(bundle.shipped(), audio), strict=True):
        np.testing.assert_allclose(ours, single, atol=1e-4)


@pytest.mark.parametrize("kind", conditions.RHYTHMS)
def test_an_irregular_rhythm_has_its_mean_rate(kind, rng):
    intervals = conditions.irregular_intervals(rng, kind, 15)
    result = hsjax.analyze(conditions.set_in_rhythm(rng, data.simulate(0), intervals), sample_rate=2000)
    assert (result.heart_rate_bpm, result.rhythm) == (pytest.approx(60 / intervals.mean(), abs=5), "irregular")


def test_one_second_gives_no_rate():
    assert analyze(data.simulate(0, seconds=1)).heart_rate_bpm is None


@pytest.mark.parametrize("level", [0, 0.3])
def test_only_the_usable_stretch_counts(level, rng):
    heart = data.simulate(1, seconds=10, murmur="holosystolic", murmur_level=0.05).audio
    x = np.concatenate([level * rng.normal(size=40_000), heart, level * rng.normal(size=20_000)])
    result = hsjax.analyze(x, sample_rate=2000)
    assert (result.murmur, result.heart_rate_bpm) == ("present", pytest.approx(72, abs=3))
    assert result.usable_s == pytest.approx(10, abs=1) and result.quality > 0.8
    assert result.segments[[0, -1]] == pytest.approx(np.array([[0, 20, 0], [30, 40, 0]]), abs=0.7)
    assert result.quality_frames[:900].max() < 0.3 < 0.8 < result.quality_frames[1100:1400].min()
    assert hsjax.murmur_probability(x, sample_rate=2000) == pytest.approx(result.murmur_probability, abs=1e-4)


def test_hum_and_clipping_are_named_and_leave_the_answer(rng):
    faint, healthy = data.simulate(1, murmur="holosystolic", murmur_level=0.03).audio, data.simulate(1).audio
    sounds = [conditions.with_buzz(rng, faint, 2000), conditions.clipped(rng, healthy, 2000)]
    buzzing, clipped = hsjax.analyze(sounds, sample_rate=2000)
    assert (buzzing.murmur, clipped.murmur) == ("present", "absent")
    assert re.match("(4[5-9]|5[0-5])% of its power is a steady hum", *buzzing.warnings)
    assert "samples are clipped" in clipped.warnings[0]


def test_a_faint_murmur_under_heavy_clipping_is_unknown_and_keeps_its_rate(rng):
    healthy, loud = (data.simulate(1, murmur=kind, heart_rate=80).audio for kind in (None, "holosystolic"))
    sounds = [healthy, conditions.clipped(rng, healthy, 2000), conditions.clipped(rng, loud, 2000)]
    clean, clipped, sure = hsjax.analyze(sounds, sample_rate=2000, present_above=1e-6)
    assert (clean.murmur, clipped.murmur, sure.murmur) == ("present", "unknown", "present")
    assert "too clipped" in clipped.note and clipped.murmur_grade is clipped.murmur_timing is None
    assert clipped.heart_rate_bpm == pytest.approx(80, abs=3)


@pytest.mark.parametrize("model, heart_rate, extra_runs", [("murmur", 34, 1), ("murmur", 70, 0), ("findings", 34, 0)])
def test_a_slow_hearts_beats_stay_in_place_and_a_murmur_model_runs_it_twice(model, heart_rate, extra_runs, monkeypatch):
    recording, calls, again = (
        data.simulate(3, heart_rate=heart_rate, seconds=15),
        [],
        predictions.average_with_faster_copy,
    )
    monkeypatch.setattr(
        predictions, "average_with_faster_copy", lambda *arguments: calls.append(1) or again(*arguments)
    )
    result, s1 = analyze(recording, model=model), recording.segments[recording.segments[:, 2] == 1, :2].mean(axis=1)
    assert (len(calls), result.rhythm) == (extra_runs, "regular")
    assert np.abs(result.beats[1:-1, None] - s1).min(axis=1).max() < 0.04
    assert result.heart_rate_bpm == pytest.approx(60 / np.diff(s1).mean(), abs=1)


def test_grade_follows_loudness_and_the_threshold_can_be_set():
    faint, loud = (data.simulate(2, murmur="holosystolic", murmur_level=level) for level in (0.006, 0.5))
    assert [analyze(one, present_above=0).murmur_grade for one in (faint, loud)] == ["soft", "loud"]
    assert analyze(faint, present_above=1).murmur == "absent"
    with pytest.raises(hsjax.InputError, match="between 0 and 1"):
        analyze(faint, present_above=33)


def test_no_phase_is_named_where_s1_and_s2_cannot_be_told_apart(monkeypatch):
    recording, run = data.simulate(2, murmur="holosystolic"), inference.run_ensemble

    def unsure(*arguments):
        outputs = run(*arguments)
        return outputs._replace(states=0.6 * outputs.states + 0.4 * outputs.states[:, [0, 3, 4, 1, 2]])

    monkeypatch.setattr(inference, "run_ensemble", unsure)
    result = analyze(recording)
    assert (result.murmur, result.murmur_timing, result.rhythm) == ("present", None, "regular")
    assert "too alike" in result.warnings[0]


@pytest.mark.parametrize(
    "seed, seconds, level, expected", [(0, 3, 0.02, 0.96847), (1, 8, 0.012, 0.93915), (2, 21, 0.015, 0.99106)]
)
def test_a_bundle_of_format_1_gives_the_probability_that_it_did(seed, seconds, level, expected):
    """The file is one member of the model of release 1a25588, and the probabilities are that release's."""
    x = data.simulate(seed, seconds=seconds, murmur="holosystolic", murmur_level=level).audio
    x = x + 0.01 * np.sin(np.arange(len(x)) * np.pi / 10)
    result = hsjax.analyze(x, sample_rate=2000, model=Path(__file__).with_name("stored_murmur.npz"))
    assert (result.murmur_probability, result.murmur_grade) == (pytest.approx(expected, abs=1e-4), None)
    assert result.murmur_timing.endswith("systolic")


def test_findings_are_found_from_one_half_and_rounded_in_the_summary():
    silent = hsjax.analyze(np.zeros(4000), sample_rate=2000)
    assert (silent.found, silent.summary()["findings"]) == ([], None)
    result = dataclasses.replace(silent, findings={"s3": 0.5, "s4": 0.499, "click": np.float32(0.9876543)})
    assert result.found == ["s3", "click"]
    assert json.dumps(result.summary()["findings"]) == '{"s3": 0.5, "s4": 0.499, "click": 0.98765}'


def test_command_goes_on_past_bad_files_and_its_page_keeps_text_as_text(tmp_path, write_sound, capsys):
    hostile = "<img src=x onerror=alert(1)> $rows & 심음.wav"
    write_sound(tmp_path / hostile, murmur="holosystolic", sample_rate=1000)
    write_sound(tmp_path / "brief.wav", seconds=0.5)
    soundfile.write(tmp_path / "flat.wav", np.zeros(4000), 2000)
    assert cli.main(["analyze", "--json", f"--report={tmp_path / 'a.html'}", str(tmp_path)]) == 1
    output, errors = capsys.readouterr()
    murmur, brief, flat = map(json.loads, output.splitlines())
    assert list(murmur)[:6] == ["file", "duration_s", "heart_rate_bpm", "quality", "murmur", "murmur_probability"]
    assert (murmur["murmur"], list(brief), flat["murmur"]) == ("present", ["file", "error"], "unknown")
    for message in "holds nothing above 500 Hz", "brief.wav: 0.50 s is too short", "flat.wav: the recording is silent":
        assert message in errors

    parser, sources, texts = HTMLParser(), [], []
    parser.handle_starttag = lambda tag, attributes: sources.extend(v for k, v in attributes if k in ("src", "href"))
    parser.handle_data = texts.append
    parser.feed((tmp_path / "a.html").read_text(encoding="utf-8"))
    assert hostile in texts and all(re.match("data:|#", source) for source in sources)
    assert "holds nothing above 500 Hz" in murmur["warnings"][0] and "report: 1 of 3" in errors
    assert cli.main(["analyze", "--csv", str(tmp_path)]) == 1
    rows = list(csv.DictReader(capsys.readouterr().out.splitlines()))
    assert [(row["murmur"], row["error"][-7:]) for row in rows] == [("present", ""), ("", "minimum"), ("unknown", "")]
    assert (float(rows[0]["quality"]), [rows[0]["warnings"]]) == (murmur["quality"], murmur["warnings"])
    assert cli.main(["analyze", str(tmp_path / hostile)]) == 0 and "systolic_murmur" in capsys.readouterr().out


def test_challenge_and_segment_default_to_the_shipped_model(tmp_path, write_sound):
    for patient, murmur in (1, "holosystolic"), (2, None):
        recording = write_sound(tmp_path / f"{patient}_AV.wav", murmur=murmur, seconds=8)
        (tmp_path / f"{patient}.txt").write_text(f"{patient} 1 2000\nAV {patient}_AV.hea {patient}_AV.wav\n")
    assert cli.main(["challenge", str(tmp_path), str(tmp_path / "out")]) == 0
    assert [(tmp_path / f"out/{n}.csv").read_text().splitlines()[2][:5] for n in (1, 2)] == ["1,0,0", "0,0,1"]
    assert cli.main(["segment", f"--out_dir={tmp_path}", str(tmp_path / "2_AV.wav")]) == 0
    np.testing.assert_allclose(np.loadtxt(tmp_path / "2_AV.tsv"), analyze(recording).segments, atol=0.021)


def test_a_copy_of_the_shipped_model_gives_its_output_and_its_report(tmp_path, write_sound, capsys):
    write_sound(tmp_path / "a.wav", murmur="holosystolic", seconds=8)
    (tmp_path / "copy.npz").write_bytes(bundle.SHIPPED.read_bytes())
    results, page = [], tmp_path / "a.html"
    for checkpoint in "", tmp_path / "copy.npz":
        assert cli.main(["analyze", f"--checkpoint={checkpoint}", f"--report={page}", str(tmp_path / "a.wav")]) == 0
        results.append((capsys.readouterr(), page.read_text(encoding="utf-8")))
    assert results[0] == results[1]
    weights = jax.tree.map(np.copy, bundle.shipped().weights)
    weights["4"]["classifier.bias"][0] += 1e-3
    assert not dataclasses.replace(bundle.shipped(), weights=weights).is_shipped


def test_a_bundle_round_trips_and_refuses_code_damage_and_later_formats(tmp_path, monkeypatch):
    path, shipped = tmp_path / "a.npz", bundle.shipped()
    assert sum(path.stat().st_size for path in bundle.SHIPPED_MODELS.values()) < 8e6
    assert shipped.description["run_options"]["protocol"] == "cv"
    shipped.member("0").save(path)
    np.testing.assert_equal(dataclasses.asdict(Bundle.load(path)), dataclasses.asdict(shipped.member("0")))
    with monkeypatch.context() as patch:
        patch.setattr(versioned, "FORMAT_VERSION", 0)
        with pytest.raises(hsjax.InputError, match="needs a later hsjax"):
            Bundle.load(path)
    path.write_bytes(path.read_bytes()[:-999])
    with pytest.raises(hsjax.InputError, match="a.npz: not a whole hsjax bundle"):
        Bundle.load(path)
    np.savez(path, metadata=np.array([print], object))
    with pytest.raises(hsjax.InputError, match="allow_pickle=False"):
        Bundle.load(path)


@pytest.mark.slow
def test_fine_tuning_on_a_folder_changes_only_the_head(tmp_path, write_sound, capsys):
    for seed in range(20):
        label, murmur = (("Normal", None), ("=Rumble", "rumble"))[seed % 2]
        write_sound(tmp_path / "data" / label / f"{seed}.wav", seed, murmur=murmur, murmur_level=0.1)
    folder, run = f"--data_dir={tmp_path / 'data'}", tmp_path / "run"
    options = f"--workdir={run}", "--folds=0", "--epochs=3", "--seeds=2"
    assert cli.main(["train", "murmur", "--preset=finetune", folder, *options]) == 0
    assert list(Bundle.load(run / "murmur.npz").member("0").weights) == ["0", "0 Seed 1"]
    tuned, shipped = Bundle.load(run / "murmur.npz").weights["0"], bundle.shipped("murmur").weights["0"]
    changed = {name.split(".")[0] for name in tuned if not np.array_equal(tuned[name], shipped[name])}
    assert changed == {"head", "classifier"}
    rows = list(csv.DictReader((run / "predictions.csv").read_text().splitlines()))
    assert {row["label"] for row in rows} == {"normal", "'=rumble"}
    assert json.loads((run / "metrics.json").read_text())["pooled"]["auroc"] == 1

    assert cli.main(["evaluate", f"--checkpoint={run}", "--dataset=folder", folder]) == 1
    assert "was trained on these recordings" in capsys.readouterr().err
    (tmp_path / "data/Normal/0.wav").unlink()
    for name, checkpoint in ("tuned", run), ("shipped", ""):
        command = ["evaluate", f"--checkpoint={checkpoint}", "--dataset=folder", folder, f"--out_dir={tmp_path / name}"]
        assert cli.main(command) == 0
        assert json.loads((tmp_path / name / "metrics.json").read_text())["pooled"]["auroc"] > 0.9
    capsys.readouterr()
    assert cli.main(["analyze", "--json", f"--checkpoint={run}", str(tmp_path / "data/=Rumble/1.wav")]) == 0
    assert json.loads(capsys.readouterr().out)["murmur"] == "present"

    for seed, level in enumerate((0.001, 0.02, 0.04, 0.1)):
        write_sound(tmp_path / "new" / f"{seed}.wav", seed, seconds=17.3, murmur="rumble", murmur_level=level)
    tables = []
    for command in ["predict"], ["analyze", "--csv"]:
        assert cli.main([*command, f"--checkpoint={run}", str(tmp_path / "new")]) == 0
        tables.append(list(csv.DictReader(capsys.readouterr().out.splitlines())))
    for predicted, analyzed in zip(*tables, strict=True):
        assert float(predicted["p_=rumble"]) == pytest.approx(float(analyzed["murmur_probability"]), abs=1e-5)
        assert (predicted["prediction"] == "normal") == (analyzed["murmur"] == "absent")
    assert {row["murmur"] for row in tables[1]} == {"absent", "present"}


def test_it_transfers_to_real_recordings_from_another_source(shared_data):
    paths = [path for path in find_audio([shared_data / "sample"]) if path.name.startswith("New_")][::3]
    labels = np.array([not path.name.startswith("New_N_") for path in paths], int)
    p = np.array([hsjax.analyze(path).murmur_probability for path in paths], float)
    assert evaluation.per_class_metrics(labels, labels, np.column_stack([1 - p, p]))["auroc"][1] > 0.95
