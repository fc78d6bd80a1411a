import collections

import numpy as np
import pandas as pd
import pytest

from hsjax import InputError
from hsjax.data import DataConfig, Dataset, load_dataset


def made(seed, labels=None):
    audio = np.random.default_rng(seed).normal(size=(20, 1000))
    return Dataset.from_arrays(audio, labels, sample_rate=1000, patients=np.arange(20) // 2, name=f"set{seed}")


def simulated(task):
    return load_dataset(DataConfig(simulated_task=task, simulated_subjects=3))


@pytest.fixture
def folder(tmp_path, write_sound):
    for n in range(12):
        (home := tmp_path / "sounds" / ("test" if n > 9 else "train")).mkdir(parents=True, exist_ok=True)
        write_sound(home / f"P{n // 2}_{n}.wav", n)
    return tmp_path / "sounds"


def load(folder, **options):
    return load_dataset(DataConfig("folder", str(folder), labels="none", **options))


def test_arrays_without_labels_have_grouped_folds():
    dataset = made(0)
    assert dataset.tasks == () and "tasks: none" in repr(dataset)
    frame = dataset.to_frame(audio=True)
    assert (frame.groupby("group").fold.nunique() == 1).all() and frame.fold.value_counts().tolist() == [4] * 5
    assert [(len(train), len(held)) for train, held in dataset.cv()] == [(16, 4)] * 5
    (batch,) = dataset.select(folds=0).batches(4, seconds=1, sample_rate=1000)
    assert batch["labels"] == {} and batch["valid"].all()
    frame = frame.assign(patient=np.arange(20) // 2, label=[0, 1] * 10)
    assert Dataset.from_frame(frame, targets=None).identity == dataset.identity


def test_a_folder_without_labels_keeps_patients_and_splits(folder, tmp_path):
    (folder / "notes.csv").write_text("file,label\nP0_0.wav,normal\n")
    dataset = load(folder, patient_pattern=r"(P\d+)_")
    folds = collections.Counter((info.group, info.fold) for info in dataset.infos)
    assert dataset.tasks == () and list(folds.values()) == [2] * 6 and folds["patient p5", "test"] == 2

    rows = [f"P{n // 2}_{n}.wav,P{n // 2}\n" for n in range(12)]
    (tmp_path / "patients.csv").write_text("".join(["file,patient\n", *rows]))
    assert load(folder, metadata=str(tmp_path / "patients.csv")).identity == dataset.identity

    (folder / "train" / "broken.wav").write_bytes(b"")
    (manifest := tmp_path / "manifest.csv").write_text(load(folder, patient_pattern=r"(P\d+|broken)").to_manifest())
    again = load(folder, metadata=str(manifest))
    assert again.identity == dataset.identity and again.to_manifest() == manifest.read_text()


def test_forgotten_labels_are_still_refused(folder):
    with pytest.raises(InputError, match="has no labels; give --labels"):
        load_dataset(DataConfig("folder", str(folder)))
    with pytest.raises(InputError, match="name the columns to predict"):
        Dataset.from_frame(pd.DataFrame({"audio": [np.arange(1000.0)]}), sample_rate=1000)
    with pytest.raises(InputError, match="reads no labels"):
        load(folder, targets="AS")
    with pytest.raises(InputError, match="has no labels"):
        made(0).relabel("y")


def test_each_part_of_a_join_keeps_its_main_task(caplog):
    diagnosis, murmur = simulated("diagnosis"), simulated("murmur")
    joined = diagnosis.join(made(0))
    assert [(t.name, t.is_primary) for t in joined.tasks] == [("diagnosis", True)] and not caplog.records
    assert [bool(info.labels) for info in joined.infos] == [True] * 3 + [False] * 20
    joined = made(0).join(diagnosis, murmur)
    assert [(t.name, t.is_primary) for t in joined.tasks] == [("diagnosis", True), ("murmur", True), ("outcome", False)]
    assert "share no task" in caplog.text and "relabel" in caplog.text
    assert made(0).join(made(1)).tasks == ()
    assert not any(task.is_primary for task in murmur.join(murmur).tasks)
