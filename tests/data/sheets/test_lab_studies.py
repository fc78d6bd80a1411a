"""The small studies in ../shared/data/lab_faults, against the answers in its README."""

import collections
import json

import pytest

from hsjax import InputError, cli, data
from hsjax.io.tables import read_tables


@pytest.fixture
def faults(shared_data):
    return shared_data / "lab_faults"


def test_label_studios_urls_name_the_files(faults):
    infos = data.load_dataset(data.DataConfig("folder", str(faults / "label_studio"))).infos
    assert {i.name: i.labels["label"] for i in infos} == {f"{n}.wav": ("murmur", "normal")[n % 2] for n in range(1, 21)}


def test_train_and_test_are_no_classes(faults):
    infos = data.load_dataset(data.DataConfig("folder", str(faults / "train_test"))).infos
    counts = collections.Counter((info.labels["label"], info.fold == "test") for info in infos)
    assert counts == {("normal", False): 7, ("murmur", False): 7, ("normal", True): 3, ("murmur", True): 3}


def test_one_murmur_is_not_trained_on(faults, tmp_path, capsys):
    flags = "--dataset=folder", f"--data_dir={faults / 'one_murmur'}", f"--workdir={tmp_path / 'run'}"
    assert cli.main(["train", "murmur", "--preset=finetune", *flags]) == 1
    assert "the only patient of that class" in capsys.readouterr().err and not (tmp_path / "run").exists()


@pytest.mark.slow
def test_one_murmur_gets_a_wide_interval(faults, tmp_path):
    assert (
        cli.main(["evaluate", "--dataset=folder", f"--data_dir={faults / 'one_murmur'}", f"--out_dir={tmp_path}"]) == 0
    )
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert metrics["intervals"]["sensitivity"] == pytest.approx([0.025, 1])


def test_each_faster_copy_is_named(faults, capsys):
    assert cli.main(["audit", str(faults / "speed_copies"), "--manifest=none"]) == 1
    pairs = [line for line in capsys.readouterr().out.splitlines() if "times the speed" in line]
    names = [path.name.removeprefix("aug_speed_") for path in faults.glob("speed_copies/*/aug_*")]
    assert len(pairs) == 10 and all(any(pair.count(name) == 2 for pair in pairs) for name in names)


def test_a_stray_cell_is_refused(faults):
    with pytest.raises(InputError, match="reaches row 1048576 and column 26"):
        read_tables(faults / "stray_cell.xlsx")


@pytest.mark.slow
def test_challenge_says_that_the_shipped_model_was_trained_on_a_renamed_patient(shared_data, tmp_path, capsys):
    (tmp_path / "1_AV.wav").write_bytes(min(shared_data.glob("sample/circor*/**/*_AV.wav")).read_bytes())
    (tmp_path / "1.txt").write_text("1 1 4000\nAV 1_AV.hea 1_AV.wav\n")
    assert cli.main(["challenge", str(tmp_path), str(tmp_path / "out")]) == 0
    assert "1 of the scored recordings have CirCor's audio" in capsys.readouterr().err
