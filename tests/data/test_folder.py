import collections
import hashlib
import shutil
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pytest
import soundfile

from hsjax import InputError, data
from hsjax.compat.stored_runs import with_stored_data_identity

NAMES = [f"rec {n}" for n in range(18)] + ["007", "café"]
ROWS = [(f"{name}.wav", "Normal" if n % 4 < 2 else "Murmur", f"P{n // 2}") for n, name in enumerate(NAMES)]
HEADER = ("file", "label", "patient")


@pytest.fixture(scope="module")
def folder(noise_folder):
    return noise_folder(NAMES)


def text(rows, separator=",", end="\n"):
    return "".join(separator.join(row) + end for row in rows)


def load(folder, sheet, content=None, **options):
    if content is not None:
        sheet.write_bytes(content.encode() if isinstance(content, str) else content)
    return data.load_dataset(data.DataConfig(dataset="folder", data_dir=str(folder), labels=str(sheet), **options))


@pytest.fixture(scope="module")
def clean(folder, tmp_path_factory):
    return load(folder, tmp_path_factory.mktemp("sheet") / "labels.csv", text([HEADER, *ROWS]))


def test_folds_are_grouped_and_stratified(clean):
    assert clean.tasks == (data.Task("label", ("normal", "murmur"), "murmur"),)
    assert len({(info.group, info.fold) for info in clean.infos}) == 10
    assert set(collections.Counter((info.fold, info.labels["label"]) for info in clean.infos).values()) == {2}
    assert clean.recordings[0].info.name == "007.wav" and clean.recordings[0].audio.shape == (1000,)


SHEET = text([HEADER, *ROWS])
VARIANTS = {
    **{name: SHEET.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "semicolons": "sep=;\r\n" + text([HEADER, *ROWS], ";", "\r\n"),
    "tabs and old line ends": text([HEADER, *ROWS], "\t", "\r"),
    "case": SHEET.upper(),
    "spaces and quotes": text([[f' "{cell}\xa0" ' for cell in row] for row in (HEADER, *ROWS)]),
    "empty rows and a title": "Study, 2026\n\n,,\n" + text([HEADER, *ROWS], end=",\n\n"),
    "no extensions or leading zeros": SHEET.replace(".wav", "").replace("007", "7"),
    "decomposed accents": unicodedata.normalize("NFD", SHEET),
    "order and headings": text([("Subject ID", "Class", "File_Name"), *(row[::-1] for row in reversed(ROWS))]),
    "another machine's paths": text([HEADER, *((f"C:\\study\\{name}", *rest) for name, *rest in ROWS)]),
    "a repeated row": SHEET + text(ROWS[:1]),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_messy_sheet_equals_the_clean_one(folder, clean, tmp_path, name):
    dataset = load(folder, tmp_path / "labels.csv", VARIANTS[name])
    assert (dataset.infos, dataset.fingerprint) == (clean.infos, clean.fingerprint)


def test_a_workbook_equals_the_clean_sheet(folder, clean, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet()
    for row in ["Study"], [], HEADER, *((7 if name == "007.wav" else name, *rest) for name, *rest in ROWS):
        sheet.append(row)
    book.save(tmp_path / "labels.xlsx")
    assert load(folder, tmp_path / "labels.xlsx").infos == clean.infos


@pytest.mark.parametrize(
    "content, message",
    [
        ("a,b,c\n1,2,3\n", "no header row"),
        ("file,label,Label\n007,a,b\n", "row 1: the label column could be any of"),
        (SHEET + "007,normal,P1\n", "row 22: '007' is also in row 20"),
        (SHEET + "007,murmur, loud,P1\n", "row 22: more cells than the header"),
        ("file,label\nother,normal\n", "none of its labelled rows"),
        ("file,label,fold\n007,normal,9\n", "row 2: the fold must be"),
        ("file,label\n007,normal\n", "two classes"),
        (b"PK\x03\x04cut", "not a whole workbook"),
    ],
)
def test_what_is_unclear_gets_a_message(folder, tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        load(folder, tmp_path / "labels.csv", content)


def test_missing_values_are_no_patient_and_no_class(folder, tmp_path):
    rows = [("rec 0", "normal", "NA"), ("rec 1", "Murmur.", "#DIV/0!"), ("rec 2", "nan", "P1")]
    dataset = load(folder, tmp_path / "labels.csv", text([HEADER, *rows]))
    assert [(i.group, i.labels["label"]) for i in dataset.infos] == [("rec 0.wav", "normal"), ("rec 1.wav", "murmur")]


def test_an_uncertain_code_page_is_announced_and_can_be_named(folder, tmp_path, caplog):
    content = text([HEADER, *ROWS[:-1]]).replace("Murmur", "шум").encode("cp1251")
    load(folder, tmp_path / "labels.csv", content)
    assert "give --encoding" in caplog.text
    assert load(folder, tmp_path / "labels.csv", encoding="cp1251").tasks[0].classes == ("normal", "шум")


def test_subfolders_are_classes_and_bad_files_are_left_out(folder, tmp_path, caplog):
    for name, label, _ in ROWS:
        (tmp_path / "study" / label).mkdir(parents=True, exist_ok=True)
        shutil.copy(folder / name, tmp_path / "study" / label)
    (tmp_path / "study/Normal/empty.wav").touch()
    archive = shutil.make_archive(tmp_path / "study", "zip", tmp_path, "study")
    datasets = [data.load_dataset(data.DataConfig("folder", str(path))) for path in (tmp_path / "study", archive)]
    assert datasets[0].fingerprint == datasets[1].fingerprint
    assert collections.Counter(info.labels["label"] for info in datasets[0].infos) == {"normal": 10, "murmur": 10}
    assert "empty.wav: the file is empty; left out" in caplog.text
    shutil.copy(folder / "007.wav", tmp_path / "study/Normal")
    with pytest.raises(InputError, match="'007' could be Murmur/007.wav or Normal/007.wav"):
        load(tmp_path / "study", tmp_path / "labels.csv", "file,label\n007,normal\n")


def test_an_archive_cannot_write_outside_its_folder(tmp_path):
    with zipfile.ZipFile(tmp_path / "study.zip", "w") as archive:
        for name in "../../../climbed.txt", str(tmp_path / "absolute.txt"):
            archive.writestr(name, "text")
    with pytest.raises(InputError, match="holds no audio"):
        data.load_dataset(data.DataConfig("folder", str(tmp_path / "study.zip"), cache_dir=str(tmp_path / "cache")))
    written = [path for name in ("climbed.txt", "absolute.txt") for path in tmp_path.rglob(name)]
    (unpacked,) = (path for path in (tmp_path / "cache/unpacked").iterdir() if path.is_dir())
    assert len(written) == 2 and all(path.is_relative_to(unpacked) for path in written)


def test_a_run_on_lossy_files_from_before_ffmpeg_still_knows_its_data(tmp_path):
    """The hash is written out as release 1a25588 computed it."""
    digests = []
    for seed, name in enumerate(["no murmur/a.ogg", "systolic/b.flac"]):
        (tmp_path / "data" / name).parent.mkdir(parents=True)
        soundfile.write(tmp_path / "data" / name, np.random.default_rng(seed).uniform(-0.5, 0.5, 9000), 8000)
        audio, rate = soundfile.read(tmp_path / "data" / name, dtype="float32")
        digests.append(f"{rate} {hashlib.sha256(audio.data).hexdigest()}")
    dataset = data.load_dataset(data.DataConfig("folder", str(tmp_path / "data")))
    stored = hashlib.sha256(repr((dataset.infos, digests)).encode()).hexdigest()[:20]
    assert dataset.matches(stored) and stored != dataset.fingerprint and not dataset.matches("other")
    task = {"name": "label", "classes": ["systolic", "no murmur"], "positive": None, "weights": None}
    begun = {"data_fingerprint": stored, "tasks": [task]}
    today = {"data_fingerprint": dataset.identity, "tasks": [vars(task) for task in dataset.tasks]}
    assert today["tasks"] != begun["tasks"] and with_stored_data_identity(today, begun) == begun
