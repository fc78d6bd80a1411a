"""The commands as a user runs them, on tiny simulated runs."""

import csv
import io
import json

import numpy as np
import pytest
import soundfile

from hsjax import cli

TINY = ["--preset=demo", "--simulated_subjects=60", "--epochs=2"]


def train(factory, system, *flags):
    workdir = factory.mktemp(system)
    assert cli.main(["train", system, *TINY, f"--workdir={workdir}", *flags]) == 0
    return workdir


def table(capsys):
    captured = capsys.readouterr()
    return list(csv.DictReader(io.StringIO(captured.out))), captured.err


@pytest.fixture(scope="module")
def mcheart(tmp_path_factory):
    return train(tmp_path_factory, "mcheart", "--feature_id=2", "--folds=0,1")


@pytest.mark.slow
def test_predict_goes_on_past_bad_files(mcheart, tmp_path, write_sound, capsys):
    write_sound(tmp_path / "good, one.WAV", sample_rate=44100)
    write_sound(tmp_path / "brief.wav", seconds=0.2)
    soundfile.write(tmp_path / "flat.wav", np.zeros(8000), 2000)
    capsys.readouterr()
    assert cli.main(["predict", f"--checkpoint={mcheart}", str(tmp_path), "absent.wav"]) == 1
    (row,), errors = table(capsys)
    outcome = "outcome_prediction", "outcome_p_Abnormal", "outcome_p_Normal"
    assert "good, one.WAV: came without metadata, so the model's demographics input is blank" in errors
    assert list(row) == ["file", "prediction", "p_Present", "p_Unknown", "p_Absent", *outcome]
    assert row["file"].endswith("good, one.WAV") and sum(map(float, list(row.values())[2:5])) == pytest.approx(
        1, abs=1e-5
    )
    for message in "brief.wav: 0.20 s is too short", "flat.wav: the recording is silent", "absent.wav: No such file":
        assert message in errors


@pytest.mark.slow
def test_challenge_answers_every_patient_without_labels(mcheart, tmp_path, write_sound):
    write_sound(tmp_path / "1_AV.wav")
    for patient in 1, 2:
        (tmp_path / f"{patient}.txt").write_text(
            f"{patient} 1 4000\nAV {patient}_AV.hea {patient}_AV.wav\n#Age: Child\n"
        )
    assert cli.main(["challenge", f"--checkpoint={mcheart}", str(tmp_path), str(tmp_path / "out")]) == 1
    name, classes, labels, probabilities = (tmp_path / "out/1.csv").read_text().splitlines()
    assert (name, classes) == ("#1", "Present,Unknown,Absent,Abnormal,Normal")
    for line in labels, probabilities:
        np.testing.assert_allclose(np.add.reduceat(np.array(line.split(","), float), [0, 3]), 1, atol=1e-5)
    assert (tmp_path / "out/2.csv").read_text().splitlines()[2] == "0,1,0,1,0"
    assert json.loads((mcheart / "metrics.json").read_text())["challenge"]["outcome"]["cost"] > 0


@pytest.mark.slow
def test_sweep_then_noise_study(tmp_path, capsys):
    (tmp_path / "list").write_text("# Two variants\nslow --learning_rate=0.001\n\nfast\n")
    assert cli.main(["sweep", "panet", *TINY, f"--variants={tmp_path / 'list'}", f"--workdir={tmp_path}"]) == 0
    assert capsys.readouterr().out == (tmp_path / "comparison.md").read_text()
    slow, fast = csv.DictReader((tmp_path / "comparison.csv").read_text().splitlines())
    assert (slow["variant"], fast["variant"]) == ("slow", "fast")
    assert float(fast["difference"]) == pytest.approx(float(fast["macc"]) - float(slow["macc"]), abs=1e-6)
    assert "--learning_rate=0.001\n" in (tmp_path / "slow/flags.txt").read_text()
    assert cli.main(["unmatched", f"--checkpoint={tmp_path / 'fast'}"]) == 0
    assert [(row["subjects"], row["macc"]) for row in table(capsys)[0]] == [
        ("all", fast["macc"]),
        ("unmatched", fast["macc"]),
    ]
    assert cli.main(["noise", f"--checkpoint={tmp_path / 'fast'}", "--percentages=20"]) == 0
    rows, _ = table(capsys)
    assert [row["high_hz"] for row in rows] == ["0", "100", "200", "300", "400", "500"] and rows[0]["macc"] == fast[
        "macc"
    ]


@pytest.mark.slow
def test_a_paper_system_trains_on_a_sheet_and_warns_of_a_low_rate(tmp_path, write_sound, capsys):
    rows = ["File;Class;Patient"]
    for n in range(20):
        write_sound(tmp_path / f"data/{n}.flac", n, murmur="ejection" if n % 2 else None, sample_rate=4000 + n)
        rows.append(f"{n};{'Murmur' if n % 2 else 'Normal'};{n // 2}")
    (tmp_path / "data/labels.csv").write_text("\n".join(rows), encoding="utf-16")
    folder, run = ["--dataset=folder", f"--data_dir={tmp_path / 'data'}"], tmp_path / "run"
    assert cli.main(["train", "panet", *TINY, *folder, f"--workdir={run}"]) == 0
    soundfile.write(tmp_path / "low.wav", np.sin(np.arange(999)), 333)
    capsys.readouterr()
    assert cli.main(["predict", f"--checkpoint={run}", str(tmp_path / "low.wav")]) == 0
    (row,), errors = table(capsys)
    assert list(row)[2:] == ["p_normal", "p_murmur"] and "low.wav: its rate of 333 Hz" in errors


@pytest.mark.slow
def test_attention_plot(tmp_path_factory, tmp_path, write_sound):
    write_sound(tmp_path / "a.wav", seconds=6)
    checkpoint = f"--checkpoint={train(tmp_path_factory, 'lcacnn', '--modules=3')}"
    assert cli.main(["attention", checkpoint, f"--out={tmp_path / 'a.svg'}", str(tmp_path / "a.wav")]) == 0
    assert "module 3 gates" in (tmp_path / "a.svg").read_text()


@pytest.mark.slow
def test_fit_a_segmenter_and_segment_without_overwriting(tmp_path, write_sound, capsys):
    assert cli.main(["fit_segmenter", "--simulated_subjects=12", "--context=1", f"--workdir={tmp_path / 'fit'}"]) == 0
    assert json.loads((tmp_path / "fit/metrics.json").read_text())["pooled"]["f1"] > 0.9
    write_sound(tmp_path / "a.wav", seconds=6.01)
    command = [
        "segment",
        f"--out_dir={tmp_path}",
        f"--segmenter={tmp_path / 'fit/segmenter.json'}",
        str(tmp_path / "a.wav"),
    ]
    (tmp_path / "a.tsv").write_text("labels")
    assert cli.main(command) == 1 and (tmp_path / "a.tsv").read_text() == "labels"
    assert cli.main([*command, "--overwrite"]) == 0
    starts, ends, states = np.loadtxt(tmp_path / "a.tsv").T
    assert (starts[0], ends[-1]) == (0, 6.01) and (starts[1:] == ends[:-1]).all() and set(states) == {1, 2, 3, 4}


@pytest.mark.parametrize(
    "argv, message",
    [
        ("train", "must be a system"),
        ("train panet --epochs=0", "epochs must be at least 1, got 0"),
        ("train panet --epocs=3", "Did you mean: epochs"),
        ("train panet --preset=big", "cpu, demo, paper"),
        ("train panet --dataset=cinc2016 --data_dir=absent", "absent: no such file"),
        ("train cnn_vit --dataset=yaseen", "pass --data_dir"),
        ("predict --checkpoint=absent a.wav", "absent: not a run folder"),
    ],
)
def test_mistakes_get_a_message(argv, message, capsys):
    assert cli.main(argv.split()) == 1
    assert message in capsys.readouterr().err


def test_help_lists_the_options(capsys):
    with pytest.raises(SystemExit, match="0"):
        cli.main(["train", "panet", "--help"])
    assert "--attention_ratio: Reduction ratio" in capsys.readouterr().out
