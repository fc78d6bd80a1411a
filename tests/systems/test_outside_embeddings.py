"""`probe --embeddings`: reading the file, matching its rows, and a run from training to prediction."""

import io
import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hsjax import InputError, cli, data, systems
from hsjax.analysis.model import inference
from hsjax.config import override
from hsjax.data.embeddings import Embeddings
from hsjax.data.records import DIAGNOSIS
from hsjax.data.sheets.manifest import NO_LABEL, LeftOut

NAMES = ["a.wav", "x/a.wav", "x/b.wav", "007.wav"]
VALUES = np.random.default_rng(0).normal(size=(4, 12)).astype(np.float32)
FRAME = pd.DataFrame(VALUES, index=NAMES).add_prefix("e")
TABLE = FRAME.rename_axis("file").reset_index()


def dataset(names=NAMES, folds="0123", **fields):
    labels = [{"diagnosis": DIAGNOSIS.classes[at % 2]} for at in range(len(names))]
    infos = [data.RecordInfo(name, name, *rest) for name, *rest in zip(names, labels, names, folds, strict=True)]
    return data.Dataset("given", (DIAGNOSIS,), infos, [], **fields)


def read(path, given=None):
    given, system = given or dataset(), systems.ProbeSystem(embeddings=path)
    system.prepare(given)
    rows = [system.context(info)["features"] for info in given.infos if info.fold != "test"]
    return np.stack(rows), " ".join(system.review(given, [])[1:])


def save_with_file_key(path):  # np.savez has an argument of that name.
    with zipfile.ZipFile(path, "w") as archive:
        for key, values in {"file": np.array(NAMES, bytes), "z": VALUES}.items():
            with archive.open(f"{key}.npy", "w") as member:
                np.save(member, values)


WRITERS = {
    "plain.csv": lambda path: TABLE[::-1].to_csv(path, index=False),
    "index.csv": lambda path: TABLE.rename(columns=lambda name: name.removeprefix("e")).to_csv(path),
    "index_twice.tsv": lambda path: TABLE.rename_axis("Unnamed: 0").reset_index().to_csv(path, sep="\t"),
    "names_as_index.csv": FRAME.to_csv,
    "german.csv": lambda path: FRAME.to_csv(path, sep=";", decimal=",", index_label="File name"),
    "sorted_columns.csv": lambda path: TABLE.sort_index(axis=1).to_csv(path, index=False),
    "absolute.csv": lambda path: TABLE.assign(file="/data/" + TABLE.file).to_csv(path),
    "windows.csv": lambda path: TABLE.assign(file=["D:\\s\\a.WAV", "x\\a", "b", "7"]).to_csv(path),
    "book.xlsx": TABLE.to_excel,
    "files.npz": lambda path: np.savez(path, files=NAMES, embeddings=VALUES),
    "file.npz": save_with_file_key,
    "positional.npz": lambda path: np.savez_compressed(path, VALUES[::-1], NAMES[::-1]),
    "by_name.npz": lambda path: np.savez(path, **dict(zip(NAMES, VALUES[:, None], strict=True))),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_way_to_save_gives_the_same_vectors(tmp_path, name):
    WRITERS[name](tmp_path / name)
    values, warnings = read(tmp_path / name)
    np.testing.assert_array_equal(values, VALUES)
    assert warnings == ""


@pytest.mark.parametrize("headings", [list(FRAME), [f"mean {letter}" for letter in "abcdefghijkl"]])
def test_other_columns_are_named_and_left_out(tmp_path, headings):
    others = {"Label": 1, "patient_id": range(4), "fold": 2, "Diagnosis": 0, "note": "loud", "Age": 50}
    TABLE.set_axis(["file", *headings], axis=1).assign(**others).to_csv(tmp_path / "e.csv")
    values, warnings = read(tmp_path / "e.csv", dataset(covariates=("age",)))
    np.testing.assert_array_equal(values, VALUES)
    assert all(repr(name) in warnings for name in others)


def test_a_dimension_that_equals_a_target_is_named(tmp_path):
    TABLE.assign(e3=[5, 2, 5, 2], e4=1).to_csv(tmp_path / "e.csv")
    assert read(tmp_path / "e.csv")[1].endswith("delete them: column 'e3' (diagnosis)")
    infos = [data.RecordInfo(n, labels={"size": 3.0 * x + 1}, fold="0") for n, x in FRAME.e7.items()]
    assert read(tmp_path / "e.csv", data.Dataset("given", (data.Task("size"),), infos, []))[1].endswith("'e7' (size)")


def test_only_the_rows_of_no_recording_are_extra(tmp_path):
    TABLE.assign(file=["/set/training-a/a1.wav", "a2.wav", "unlabelled.wav", "stray.wav"]).to_csv(tmp_path / "e.csv")
    given = dataset(["a1", "a2", "a3"], ["0", "test", "test"], left_out=(LeftOut(NO_LABEL, "unlabelled.wav"),))
    values, warnings = read(tmp_path / "e.csv", given)
    np.testing.assert_array_equal(values, VALUES[:1])
    assert warnings.endswith("left out: stray.wav (row 5)")


@pytest.mark.parametrize(
    "content, message",
    [
        (TABLE[:2], r"no row for x/b.wav, 007.wav$"),
        (TABLE.iloc[[0, 1, 2, 3, 1]], r"repeat a recording: x/a.wav \(row 3\) and x/a.wav \(row 6\)"),
        (pd.concat([TABLE, TABLE[2:3].assign(file="B")]), r"repeat a recording: x/b.wav \(row 4\) and B \(row 6\)"),
        (TABLE.assign(e2=[0, np.nan, 1e39, 0]), r"x/a.wav \(row 3\) in column 'e2', x/b.wav \(row 4\)"),
        (TABLE.assign(e2=[0.5, "1,234", 0, "low"]), r"for x/a.wav \(row 3\) in column 'e2', 007.wav \(row 5\)"),
        (TABLE.assign(file=["", *NAMES[1:]]), r"name no file: \(row 2\)"),
        (TABLE.drop(columns="file"), "a column 'file'"),
        (TABLE[["file"]].assign(vector="[1, 2]"), "no embedding.*'vector'"),
        (TABLE[:0], "no embedding"),
        ("file,e0,e1\na,1\nb,1,2\nc,1,2,3\n", r"differ in length.*: a \(row 2\), c \(row 4\)$"),
        ({"a": [1, 2], "b": [1], "c": [3, 4]}, "differ in length.*b has 1"),
        ({"a": VALUES}, r"one vector.*a \(4, 12\)"),
        ({"ids": NAMES, "z": VALUES.T}, r"a row for each of the 4 names.*z \(12, 4\)"),
        ({"ids": NAMES, "first": VALUES, "second": VALUES}, "needs one matrix"),
        ({"names": np.array(NAMES, object), "z": VALUES}, "'names' holds Python objects"),
    ],
)
def test_a_fault_names_its_rows(tmp_path, content, message):
    if isinstance(content, dict):
        np.savez(path := tmp_path / "e.npz", **content)
    else:
        (path := tmp_path / "e.csv").write_text(content if isinstance(content, str) else content.to_csv(), newline="")
    with pytest.raises(InputError, match=f"{path.name}: .*{message}"):
        read(path)


def test_a_row_never_serves_two_files_or_another_folders(tmp_path):
    TABLE[:3].assign(file=["a.wav", "x/b.wav", "/moved/y/c.wav"]).to_csv(path := tmp_path / "e.csv")
    with pytest.raises(InputError, match=r"a.wav \(row 2\) could be x/a.wav or y/a.wav"):
        read(path, dataset(["x/a.wav", "y/a.wav"], "01"))
    table = Embeddings(path)

    def of(name):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
        return table.of(data.RecordInfo(str(tmp_path / name)))

    np.testing.assert_array_equal([of("x/a.wav"), of("x/b.wav"), of("y/c.wav")], VALUES[:3])
    for name, message in ("y/a.wav", "could be"), ("y/b.wav", "no row"), ("x/c.wav", "no row"):
        with pytest.raises(InputError, match=message):
            of(name)


def test_the_usual_probe_keeps_its_front_end():
    outside = override(systems.ProbeSystem(), {"embeddings": "e.csv"})
    assert not outside.front_end.reads_sound
    assert override(outside, {"embeddings": "", "reads_embeddings": False}) == systems.ProbeSystem()


def write_study(folder, noise_folder, patients):
    """Two files of noise per patient. Only the tiny first two dimensions tell the label and the size."""
    rng, owners = np.random.default_rng(patients[0]), np.repeat(patients, 2)
    names = [f"r{patient}_{at % 2}" for at, patient in enumerate(owners)]
    shutil.copytree(noise_folder(["other"] * patients[0] + names), folder, ignore=shutil.ignore_patterns("other*"))
    sheet = pd.DataFrame({"file": names, "patient": owners, "AS": owners % 2, "Size": owners % 7, "Age": owners % 5})
    sheet.to_csv(folder / "labels.csv", index=False)
    x = np.column_stack([sheet.AS, sheet.Size, 0 * owners]) + rng.normal(0, 0.05, (len(names), 3))
    pd.DataFrame(x * [1e-5, 1e-5, 1], index=names).sample(frac=1, random_state=0).to_csv(f"{folder}.csv")
    return sheet


@pytest.mark.slow
def test_a_run_from_training_to_prediction(tmp_path, noise_folder, monkeypatch, capsys):
    def command(*arguments, status=0):
        assert cli.main(arguments) == status
        return capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(inference, "run_ensemble", None)
    monkeypatch.setattr(inference, "trace_ensemble", None)
    write_study(Path("old"), noise_folder, range(20))
    sheet = write_study(Path("new"), noise_folder, range(40, 46))
    study = "--dataset=folder", "--targets=AS", "--numeric_targets=Size", "--covariates=Age", "--score_by=patient"
    train = "train", "probe", "--data_dir=old", "--workdir=run"
    log = command(*train, *study, "--embeddings=old.csv", "--protocol=final", "--repeats=2", "--whiten").err
    assert log.count("cannot know") == 1 and "--whiten has no effect" in log
    metrics, sizes = json.loads(Path("run/metrics.json").read_text()), pd.read_csv("run/predictions_size.csv")
    assert metrics["pooled"]["auroc"] == 1 and np.abs(sizes.label - sizes.prediction).max() < 0.3
    windows = "--embeddings=old.csv", "--protocol=windows"
    assert "whole recordings" in command(*train, *study[:2], *windows, status=1).err

    # The run knows the values, and not the path.
    replay = *train, "--flagfile=run/flags.txt"
    table = pd.read_csv("old.csv", index_col=0)
    np.savez("moved.npz", files=list(table.index), x=table.to_numpy())
    table.assign(**{"2": table["2"] + 0.01}).to_csv("old.csv")
    assert "different config" in command(*replay, status=1).err
    assert "models to train" not in command(*replay, "--embeddings=moved.npz").err

    predict = "predict", "--checkpoint=run", "--metadata=new/labels.csv", "new"
    out, log = command(*predict, "--embeddings=new.csv")
    printed = pd.read_csv(io.StringIO(out))
    assert "warning" not in log and "metadata" not in log
    assert (printed.prediction == "as").tolist() == (sheet.AS == 1).tolist()
    np.testing.assert_allclose(printed.size_prediction, sheet.Size, atol=0.3)
    run = systems.load_classifier("run", embeddings="new.csv")
    assert run.predict_proba("new/r40_0.wav", covariates={"Age": 0})[1] == pytest.approx(printed.p_as[0], rel=1e-4)
    evaluate = "evaluate", "--checkpoint=run", "--dataset=folder", "--data_dir=new"
    command(*evaluate, "--embeddings=new.csv", "--out_dir=scores")
    assert json.loads(Path("scores/metrics.json").read_text())["pooled"]["auroc"] == 1

    table = pd.read_csv("new.csv", index_col=0)
    table.drop(index="r41_0").to_csv("short.csv")
    table.drop(columns="2").to_csv("narrow.csv")
    out, log = command(*predict, "--embeddings=short.csv", status=1)
    assert "no row for" in log and "r41_0" in log and len(out.splitlines()) == len(sheet)
    assert "2 dimensions, and the run was trained on 3" in command(*predict, "--embeddings=narrow.csv", status=1).err
    for arguments in predict, evaluate, ("noise", "--checkpoint=run", "--data_dir=old"):
        assert "no sound" in command(*arguments, status=1).err
    with pytest.raises(InputError, match="trained without --embeddings"):
        systems.load_classifier("murmur", embeddings="new.csv")
