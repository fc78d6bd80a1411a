import dataclasses
from pathlib import Path

import numpy as np
import pytest
import soundfile

from hsjax import cli, data
from hsjax.io.audio.loading import change_rate


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path_factory, monkeypatch):
    monkeypatch.chdir(tmp_path_factory.mktemp("work"))


def write_study(folder, write_sound):
    rows = ["file,label,patient,source,fold"]
    for n in range(10):
        write_sound(folder / f"{n}.wav", seed=n, seconds=6)
        rows.append(f"{n},{('normal', 'abnormal')[n % 2]},p{n},{'xy'[n // 2 % 2]},{n // 2}")
    return rows


def test_a_sound_study_passes(tmp_path, write_sound, capsys):
    (tmp_path / "labels.csv").write_text("\n".join(write_study(tmp_path, write_sound)))
    assert cli.main(["audit", str(tmp_path)]) == 0
    output = capsys.readouterr().out
    assert (
        "abnormal: 5 recordings of 5 patients (50%); by fold 1 1 1 1 1" in output
        and "balanced accuracy 0.500" in output
    )


def test_each_fault_is_named(tmp_path, write_sound, capsys):
    header, *rows = write_study(tmp_path, write_sound)
    rows = [row.replace(",x,", ",y,") if "abnormal" in row else row.replace(",y,", ",x,") for row in rows]
    excerpt = -0.3 * change_rate(data.simulate(0, seconds=6).audio[3001:9001], 2000, 44100)
    soundfile.write(tmp_path / "excerpt.mp3", excerpt, 44100)
    soundfile.write(tmp_path / "flat.wav", np.zeros(4000), 2000)
    write_sound(tmp_path / "stray.wav", seed=99)
    rows += ["excerpt,normal,p2,x,4", "flat,normal,,x,0", "lost,normal,,x,0"]
    (tmp_path / "labels.csv").write_text("\n".join([header, *rows]))
    assert cli.main(["audit", str(tmp_path)]) == 1
    problems = [line for line in capsys.readouterr().out.splitlines() if line.startswith("  !")]
    expected = [
        "flat.wav: the recording is silent",
        "row 14: no audio file is named 'lost'",
        "stray.wav",
        "0.wav (fold 0) and excerpt.mp3 (fold 4) share 3.0 s",
        "patient p2 is in folds 1, 4",
        "balanced accuracy 1.000",
    ]
    for problem, words in zip(problems, expected, strict=True):
        assert words in problem


def test_without_patients_nothing_is_called_ok_and_training_warns(tmp_path, write_sound, capsys):
    rows = [",".join(row.split(",")[:2]) for row in write_study(tmp_path, write_sound)]
    (tmp_path / "labels.csv").write_text("\n".join(rows).replace("abnormal", "Murmur").replace("normal", "No murmur"))
    assert cli.main(["audit", str(tmp_path)]) == 0
    output = capsys.readouterr().out
    assert "Patients in several folds: not checked" in output and "label from 'label'; ignored: nothing" in output

    def sensitivity_and_specificity(*flags):
        assert cli.main(["evaluate", "--dataset=folder", f"--data_dir={tmp_path}", *flags]) == 0
        output, errors = capsys.readouterr()
        assert "10 recordings have no patient" in errors and "10 recordings in folds" in output
        return [line.split()[1] for line in output.splitlines()[1:3]]

    assert sensitivity_and_specificity() == ["0.000", "1.000"]  # None of these hearts has a murmur.


def test_long_lists_are_cut_and_no_manifest_is_replaced(tmp_path, write_sound, capsys):
    rows = write_study(tmp_path, write_sound) + [f"lost{n},normal,q{n},x,0" for n in range(100)]
    (tmp_path / "labels.csv").write_text("\n".join(rows))
    assert cli.main(["audit", str(tmp_path)]) == 1
    output = capsys.readouterr().out
    assert "100 problems" in output and output.count("no audio file") == 20 and "! and 80 more" in output
    first = Path("runs/manifest.csv")
    assert first.read_text().splitlines()[:2] == [
        "file,patient,fold,source,label,left_out,left_out_detail,hsjax_manifest",
        "0.wav,p0,0,x,normal,,,2",
    ]

    first.write_text(corrected := first.read_text().replace(",normal", ",abnormal", 1))
    cli.main(["audit", str(tmp_path), "--max_lines=0"])
    output = capsys.readouterr().out
    assert output.count("no audio file") == 100 and "manifest_2.csv" in output and first.read_text() == corrected
    cli.main(["audit", str(tmp_path), f"--labels={first}"])
    assert "abnormal: 6 recordings" in capsys.readouterr().out


def test_the_channel_that_is_read_is_named_once_or_chosen(tmp_path, capsys, caplog):
    pairs = [[data.simulate(2 * n + side, seconds=2).audio for side in (0, 1)] for n in range(2)]
    for name, pair in zip(("normal", "murmur"), pairs, strict=True):
        (tmp_path / name).mkdir()
        soundfile.write(tmp_path / name / "a.wav", np.column_stack(pair), 2000, subtype="FLOAT")
    config = data.DataConfig("folder", str(tmp_path))
    assert np.array_equal(data.load_dataset(config).recordings[1].audio, pairs[0][0])
    assert caplog.text.count("its channels differ") == 2
    caplog.clear()
    assert np.array_equal(data.load_dataset(dataclasses.replace(config, channel="2")).recordings[1].audio, pairs[0][1])
    assert "channels differ" not in caplog.text
    for flags, verdict in ((), "2 problems"), (("--channel=right",), "ok"):
        cli.main(["audit", str(tmp_path), *flags])
        assert f"Channels and damage: {verdict}" in capsys.readouterr().out


def test_young_controls_are_a_problem(noise_folder, capsys):
    folder = noise_folder([f"p{n}" for n in range(30)])
    rows = [f"p{n},p{n},{n % 2},{22 + n // 8 + 40 * (n % 2)},{'MF'[n // 2 % 2]}" for n in range(30)]
    (folder / "labels.csv").write_text("\n".join(["file,patient,AS,Age,Sex", *rows]))
    assert cli.main(["audit", str(folder), "--targets=AS", "--covariates=Sex", "--subgroups=Age"]) == 1
    output = capsys.readouterr().out
    assert "! age for as: AUROC 1.00 over 30 patients" in output and "hsjax train covariates" in output
    assert "  sex for as: AUROC 0.50" in output
