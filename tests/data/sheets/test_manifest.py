"""A manifest gives back the data set that wrote it, and a stored run keeps the reading that it began with."""

import csv
import os

import numpy as np
import pytest
import soundfile

from hsjax import InputError, data
from hsjax.config import override
from hsjax.data.catalog import as_first_loaded

ODD_NAMES = [
    "=1+1",
    "-a",
    "'q",
    "a,b;c",
    "two  spaces ",
    "50%25",
    "Ａ",
    "A",
    "é",
    "e\u0301",
    "nan",
    "007",
    "7.0",
    "x.wav",
]
ODD_NAMES += ["a", 'b"\\c', "line\nbreak"] * (os.name == "posix" and os.uname().sysname == "Linux")


@pytest.fixture
def folder(tmp_path, rng):
    def write(names):
        for name in names:
            (path := tmp_path / "study" / f"{name}.wav").parent.mkdir(parents=True, exist_ok=True)
            soundfile.write(path, rng.uniform(-0.5, 0.5, 300), 200)
        return tmp_path / "study"

    return write


def load(root, **flags):
    return data.load_dataset(override(data.DataConfig("folder", str(root)), flags))


def assert_round_trip(root, **flags):
    first, sheet = load(root, **flags), root.parent / "manifest.csv"
    sheet.write_text(first.to_manifest(), encoding="utf-8", newline="")
    again = load(root, **flags | {"labels": str(sheet)})
    assert list(again.infos) == list(first.infos) and again.identity == first.identity
    assert again.to_manifest() == first.to_manifest()
    return first


@pytest.mark.parametrize("pattern", ["", r"/([^/]+)\.wav$"])
def test_any_name_survives(folder, pattern):
    classes = "-1", "n.a.", "null"
    root = folder([f"wrapper/{classes[n % 3]}/{name}" for n, name in enumerate(ODD_NAMES)])
    assert len(assert_round_trip(root, patient_pattern=pattern)) == len(ODD_NAMES)


def test_a_whole_study_survives_under_the_same_flags(folder):
    root = folder([f"{n}_{site}" for n in range(12) for site in "ab"])
    rows = [("Datei", "Who", "Healthy?", "device")]
    rows += [(f"{n}_{site}", f"P{n:02}" if n else "NA", n % 2, "xy"[n // 6]) for n in range(12) for site in "ab"]
    more = [("Who", "Other ID", "Age (y)", "Level", "Sex", "Source")]
    more += [(f"p{n}", "P02" * (n == 5), n / 3 or "", -n * 1e-7, "FM"[n % 2], "xy"[n // 6]) for n in range(1, 12)]
    for path, table in (root / "labels.csv", rows), (root.parent / "more.csv", more):
        with open(path, "w", newline="") as file:
            csv.writer(file).writerows(table)
    flags = {
        "targets": ["Healthy"],
        "numeric_targets": ["Level"],
        "covariates": ["Age"],
        "subgroups": ["Sex", "Source"],
    }
    flags |= {"metadata": str(root.parent / "more.csv"), "patient_column": "Who", "score_by": "patient"}
    first = assert_round_trip(root, **flags)
    assert {info.group for info in first.infos if info.subject in ("P02", "P05")} == {"patient p02"}
    with pytest.raises(InputError, match="give its --targets"):
        load(root, labels=str(root.parent / "manifest.csv"))


@pytest.mark.parametrize("flags", [{"label_column": "AS"}, {"targets": ["AS"], "score_by": "patient"}])
def test_all_that_is_left_out_has_a_row_and_a_reason(folder, flags):
    root = folder("abcdef")
    (root / "d.wav").write_bytes(b"")
    rows = "a,1,1", "b,2,0", "b,2,0", "c,3,", "d,4,1", "lost,5,1", ",6,0", ",1,1", "f,7,1"
    (root / "labels.csv").write_text("\n".join(["file,patient,AS", *rows]))
    manifest = assert_round_trip(root, **flags).to_manifest()
    table = list(csv.DictReader(manifest.splitlines()))
    assert [(row["file"], row["patient"], row["left_out"]) for row in table] == [
        *(("a.wav", "1", ""), ("b.wav", "2", ""), ("f.wav", "7", "")),
        *(("", "6", "no file"), ("lost", "5", "no file"), ("c.wav", "3", "no label"), ("e.wav", "", "no label")),
        *(("b", "2", "repeated row"), ("d.wav", "4", "unreadable")),
    ]
    assert table[4]["left_out_detail"] == "labels.csv, row 7" and str(root) not in manifest

    edited = manifest.replace("c.wav,3,,,,", "c.wav,3,4,,as,").replace(",,,2\n", ",noisy,,2\n", 1)
    (sheet := root.parent / "edited.csv").write_text(edited)
    again = load(root, **flags, labels=str(sheet))
    assert [info.name for info in again.infos] == ["b.wav", "c.wav", "f.wav"] and ",noisy," in again.to_manifest()


def test_a_manifest_is_corrected_in_a_spreadsheet(folder):
    root = folder([f"{label}/é{n}" for label in ("normal", "murmur") for n in range(5)])
    first, sheet = load(root), root.parent / "manifest.csv"
    sheet.write_text(first.to_manifest().replace(",murmur,", ",Normal ,", 1).replace(",", ";"), encoding="cp1252")
    again = load(root, labels=str(sheet))
    assert [info.labels["label"] for info in again.infos] == ["normal", *["murmur"] * 4, *["normal"] * 5]
    assert [info.fold for info in again.infos] == [info.fold for info in first.infos]


def test_a_stored_run_keeps_its_reading(folder, rng):
    root = folder([f"{label}/{split}/{n}" for label in "ab" for split in ("train", "test") for n in range(3)])
    soundfile.write(root / "a/train/0.wav", rng.uniform(-0.5, 0.5, (4000, 2)), 2000)
    config, then = data.DataConfig("folder", str(root)), load(root, fold_column="none", channel="mean")
    now = data.load_dataset(config)
    kept = as_first_loaded(now, config, then.fingerprint)
    assert now.identity != kept.identity == then.identity and np.any([info.fold == "test" for info in now.infos])
    assert as_first_loaded(now, config, "another") is now
