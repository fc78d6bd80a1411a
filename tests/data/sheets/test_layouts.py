"""Sheets as clinics keep them. No audio is read."""

from pathlib import Path

import openpyxl
import pytest

from hsjax import InputError
from hsjax.config import override
from hsjax.data import ColumnConfig, DataConfig
from hsjax.data.catalog import load_labelling
from hsjax.data.sheets.class_names import likely_typos, positive_of
from hsjax.data.sheets.layout import Layout, SheetQuery, guess_layouts
from hsjax.data.sheets.reading import read_sheet
from hsjax.data.sheets.study import Study

PATIENTS = {f"P{n}": "murmur" if n % 2 else "normal" for n in range(1, 13)}
ROWS = [(f"{patient}_{site}", label, patient) for patient, label in PATIENTS.items() for site in ("AV", "MV")]
CLEAN = {name: (label, patient.lower()) for name, label, patient in ROWS}


@pytest.fixture
def read(tmp_path):
    for name, _, _ in ROWS:
        (tmp_path / f"{name}.wav").touch()

    def run(header, rows, encoding="utf-8", **flags):
        sheet = tmp_path / ("labels.csv" if header else "labels.xlsx")
        if header:
            sheet.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]), encoding=encoding)
        return load_labelling(override(DataConfig("folder", str(tmp_path)), flags))

    return run


def table(labelling):
    return {path.stem: (row.label, row.patient) for path, row in labelling.rows.items()}


def first_only(value, name):
    return value if name.endswith("AV") else ""


SAME = {
    **{
        h: (f"file,label,{h}", ROWS)
        for h in ("Patient No.", "Pt #", "MRN", "Hospital Number", "ID paciente", "Case ID", "Case", "Subject", "Dog")
    },
    "other headings": ("Sound file (wav),Finding,Subject code", ROWS),
    "files under any heading": ("Datei,label,patient", ROWS),
    "number before name": ("file,label,Patient Name,Patient No", [(n, c, "Ann", p) for n, c, p in ROWS]),
    "patient on the first row": ("file,label,patient", [(n, c, first_only(p, n)) for n, c, p in ROWS]),
    "label too": ("file,label,patient", [(n, first_only(c, n), first_only(p, n)) for n, c, p in ROWS]),
    "sorted afterwards": ("file,label,patient", [(n, c, first_only(p, n)) for n, c, p in ROWS[::2] + ROWS[1::2]]),
    "per patient": ("Patient ID,Age,Murmur", [(p, 7, c) for p, c in PATIENTS.items()]),
    "per patient, by id": ("id,label", list(PATIENTS.items())),
    "a column per site": ("patient,AV,PV,MV,label", [(p, f"{p}_AV", "-", f"{p}_MV", c) for p, c in PATIENTS.items()]),
    "numbered columns": ("id,class,file,file2", [(p, c, f"{p}_AV", f"{p}_MV") for p, c in PATIENTS.items()]),
    "ticks": ("file,Normal,Murmur,patient", [(n, "x" * (c == "normal"), "X" * (c != "normal"), p) for n, c, p in ROWS]),
    "signs": ("file,Murmur,patient", [(n, "+" if c == "murmur" else "–", p) for n, c, p in ROWS]),
}


@pytest.mark.parametrize("name", SAME)
def test_it_gives_the_clean_sheets_labels_and_patients(read, name):
    labelling = read(*SAME[name])
    assert table(labelling) == CLEAN and not labelling.doubts and not labelling.without_file


def test_merged_cells_and_spellings_never_split_a_patient(read, tmp_path):
    book = openpyxl.Workbook()
    for row in [("file", "label", "patient"), *ROWS]:
        book.active.append(row)
    for top in range(2, 20, 2):
        book.active.merge_cells(f"B{top}:B{top + 1}")
        book.active.merge_cells(f"C{top}:C{top + 1}")
    book.active["C25"] = "P_012"
    book.save(tmp_path / "labels.xlsx")
    assert table(read("", [])) == CLEAN


TABLE = [
    (1, ["Ward 3", "", "", "", ""]),
    (3, ["Patient", "Sound", "Diagnosis", "Age", "Remark"]),
    (4, ["P1", "a.wav", "murmur", "7", "loud"]),
    (5, ["", "b.wav", "normal", "", "soft"]),
]


def test_the_guess_describes_the_layout():
    query = SheetQuery(ColumnConfig(), lambda cell: [cell] * cell.endswith(".wav"), Study(covariates=("Age",)))
    ((_, layout),) = guess_layouts(Path("labels.csv"), [TABLE], query, is_workbook=False)
    assert {role: found for role, found in layout.roles.items() if found} == {"patient": [0], "file": [1], "label": [2]}
    assert (layout.header_row, layout.study_columns, layout.ignored) == (3, {"age": 3}, [4])
    assert layout.once_per_patient == {"Age": [3]}


def test_the_reader_follows_a_layout_that_no_guess_would_give():
    layout = Layout(3, TABLE[1][1], {"file": [1], "label": [4], "source": [0]})
    rows = read_sheet(Path("labels.csv"), TABLE, layout, Study()).rows
    assert [(r.file, r.label, r.source, r.patient) for r in rows] == [
        ("a.wav", "loud", "p1", ""),
        ("b.wav", "soft", "", ""),
    ]


def test_a_stray_cell_among_class_columns_is_named(read):
    rows = [(name, int(label == "normal"), int(label != "normal")) for name, label, _ in ROWS]
    with pytest.raises(InputError, match="row 25: a column per class holds 0 or 1, and not 'maybe'"):
        read("file,normal,murmur", [*rows[:-1], (rows[-1][0], "maybe", 0)])


def test_a_row_of_several_files_is_one_patient(read):
    found = table(read("rec 1,rec 2,label", [(f"{p}_AV", f"{p}_MV", c) for p, c in PATIENTS.items()]))
    assert len(set(found.values())) == 12 and found["P1_AV"] == found["P1_MV"]


def test_flags_name_the_columns_and_the_note_tells_them(read):
    rows = [(*row, "x") for row in ROWS]
    with pytest.raises(InputError, match=r"headings \['A', 'B', 'Wer', 'D'\], and no column .* give --label_column"):
        read("A,B,Wer,D", rows)
    guessed = read("A,B,Wer,D", rows, label_column="b")
    assert table(guessed) == CLEAN and "--patient_column='Wer' to confirm" in guessed.doubts[0]
    assert "P10_AV.wav and P10_MV.wav look like one patient" in read("file,label", [row[:2] for row in ROWS]).doubts[0]
    assert not read("A,B,Wer,D", rows, label_column="b", patient_column="none").doubts
    for flags in {"patient_column": "wer"}, {"patient_pattern": r"(P\d+)_"}:
        labelling = read("A,B,Wer,D", rows, label_column="b", **flags)
        assert table(labelling) == CLEAN and not labelling.doubts
    assert labelling.notes[0].endswith("file from 'A'; label from 'B'; ignored: 'Wer', 'D'")
    with pytest.raises(InputError, match="--patient_column names 'Who', which is no heading"):
        read("A,B,Wer,D", rows, label_column="b", patient_column="Who")


def test_a_multi_label_sheet_trains_one_chosen_column(read):
    header, rows = (
        "file,AS,MR,Normal",
        [(name, n % 2, int(n % 3 == 0), int(n % 6 in (2, 4))) for n, name in enumerate(CLEAN)],
    )
    with pytest.raises(InputError, match="choose the one to train with --label_column"):
        read(header, rows)
    for column, expected, positive in (
        ("AS", ["no as", "as", "no as"], "as"),
        ("Normal", ["abnormal"] * 2 + ["normal"], "abnormal"),
    ):
        found = table(read(header, rows, label_column=column))
        assert [found[name][0] for name in list(CLEAN)[:3]] == expected and positive_of(set(expected)) == positive


@pytest.mark.parametrize(
    "heading, cells, folds",
    [
        ("fold", "1 2 5", "0 1 4"),
        ("fold", "1 2 4", "1 2 4"),
        ("Fold", "Fold_1 fold5 test", "0 4 test"),
        ("split", "Train val TEST", "  test"),
        ("Set", "training test test", " test test"),
    ],
)
def test_folds_and_splits(read, heading, cells, folds):
    labelling = read(
        f"file,label,{heading}", [(f"P{n}_AV", "a", cell) for n, cell in enumerate(cells.split(), start=1)]
    )
    assert [row.fold for row in labelling.rows.values()] == folds.split(" ")


@pytest.mark.parametrize(
    "encoding, words",
    [
        ("cp1251", ("норма", "систолический шум")),
        ("cp1252", ("régulier", "souffle léger")),
        ("gbk", ("正常", "心脏杂音")),
        ("cp1250", ("prawidłowy", "szmer głośny")),
        ("cp1252", ("não", "sopro sistólico")),
        ("cp949", ("정상", "심잡음")),
    ],
)
def test_the_language_settles_an_encoding_that_the_names_cannot(read, encoding, words):
    labelling = read("file,label,patient", [(n, words[c == "murmur"], p) for n, c, p in ROWS], encoding)
    assert {row.label for row in labelling.rows.values()} == {word.casefold() for word in words}


def test_only_a_slip_counts_as_a_typo():
    distinct = ["normal", "abnormal", "murmur", "no murmur", "as", "ms", "grade 1", "grade 2", "type a", "type b"]
    assert not likely_typos([*distinct, "systolic murmur", "diastolic murmur", "grade ii", "grade iii"])
    assert len(likely_typos([*distinct, "nromal", "murmurs"])) == 2
