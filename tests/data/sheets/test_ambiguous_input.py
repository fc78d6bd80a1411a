"""Folders and sheets that can be read in two ways. No audio is read."""

import zipfile

import openpyxl
import pytest

from hsjax import InputError
from hsjax.config import override
from hsjax.data import DataConfig, RecordInfo
from hsjax.data.catalog import load_labelling
from hsjax.data.sheets.study import make_tasks

ORDER = sorted(range(1, 13), key=str)  # 1, 10, 11, 12, 2, as a tool lists them.
TRUTH = {f"{n}.wav": ("murmur", "normal")[n % 2] for n in ORDER}


@pytest.fixture
def read(tmp_path):
    def run(files, lines=(), **flags):
        for name in files:
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).touch()
        if lines:
            (tmp_path / "labels.csv").write_text("\n".join(lines))
        return load_labelling(override(DataConfig("folder", str(tmp_path)), flags))

    return run


def column(labelling, name):
    return {path.name: getattr(row, name) for path, row in labelling.rows.items()}


def export(header, cell):
    return [header, *(f"{row},{cell.format(name)},{label}" for row, (name, label) in enumerate(TRUTH.items(), start=1))]


@pytest.mark.parametrize(
    "header, cell",
    [
        ("id,name,label", "{}"),
        ("id,url,label", "/data/upload/3/0a1b2c3d-{}"),
        ("id,audio,label", "/data/upload/3/12345678-{}"),
        ("id,file_upload,label", "0a1b2c3d-0000-4000-8000-0123456789ab-{}"),
        ("id,link,label", "/data/local-files/?d=ward%201/{}"),
        ("id,data,label", "https://example.org/bucket/{}?signature=a/b"),
        ("Record No,Datei,label", "{}"),
    ],
)
def test_exact_names_win_over_row_numbers(read, header, cell):
    labelling = read(TRUTH, export(header, cell))
    assert column(labelling, "label") == TRUTH and not labelling.without_file and not labelling.doubts


@pytest.mark.parametrize("header, cell", [("id,url,label", "store/x{}"), ("record,name,label", "{}")])
def test_readings_that_disagree_stop_unless_one_is_named(read, header, cell):
    with pytest.raises(InputError, match="names other recordings, such as .* give --file_column"):
        read(TRUTH, export(header, cell))
    assert column(read(TRUTH, file_column=header.split(",")[0]), "label")["2.wav"] == TRUTH["10.wav"]


def test_numbers_name_the_files_where_nothing_disagrees(read):
    lines = ["id,original,label", *(f"{n},visit_{n:03}.wav,{TRUTH[f'{n}.wav']}" for n in ORDER)]
    assert column(read(TRUTH, lines), "label") == TRUTH


def test_regions_in_json_are_not_taken_for_classes(read):
    with pytest.raises(InputError, match="row 2: the column 'label' holds JSON"):
        read(TRUTH, ["file,label", '1.wav,"[{""start"": 0, ""labels"": [""Murmur""]}]"'])


@pytest.mark.parametrize(
    "layout, splits",
    [
        ("{split}/{label}", ("train", "test")),
        ("{label}/{split}", ("train", "test")),
        ("{split}/{label}", ("Training_set", "val", "dev", "Test Data")),
        ("clinic{site}/{split}/{label}", ("train", "holdout")),
    ],
)
def test_a_splits_folder_is_no_class(read, layout, splits):
    split = {name: splits[n // 2 % len(splits)] for n, name in enumerate(sorted(TRUTH, key=TRUTH.get))}
    files = [f"{layout.format(split=split[n], label=label, site=len(n))}/{n}" for n, label in TRUTH.items()]
    labelling = read(files)
    assert column(labelling, "label") == TRUTH and not labelling.doubts
    assert column(labelling, "fold") == {name: "test" * (folder == splits[-1]) for name, folder in split.items()}
    assert not any(column(read([], fold_column="none"), "fold").values())


def test_numbered_folds_and_classes_that_sound_like_splits(read, tmp_path):
    labelling = read([f"a/fold{n}/{label}/{label}{n}.wav" for n in (1, 2, 5) for label in ("x", "y")])
    assert list(column(labelling, "fold").values()) == ["0", "0", "1", "1", "4", "4"]
    labelling = read(["b/valid/1.wav", "b/invalid/2.wav"], data_dir=str(tmp_path / "b"))
    assert column(labelling, "label") == {"1.wav": "valid", "2.wav": "invalid"}
    with pytest.raises(InputError, match="has no labels"):
        read(["c/train/1.wav", "c/test/2.wav"], data_dir=str(tmp_path / "c"))


@pytest.mark.parametrize("flag", ["", "label_column", "targets"])
@pytest.mark.parametrize(
    "heading, marks",
    [
        ("Healthy?", ("yes", "no")),
        ("Normal?", ("Y", "N")),
        ("Control", ("1", "0")),
        ("is_normal", ("TRUE", "FALSE")),
        ("Normal heart sound (y/n)", ("x", "")),
        ("Status (1=healthy)", ("1", "0")),
        ("No murmur?", ("+", "-")),
    ],
)
def test_a_yes_under_a_healthy_heading_is_the_negative_class(read, heading, marks, flag):
    lines = [f"file,{heading}", *(f"{name},{marks[label == 'murmur']}" for name, label in TRUTH.items())]
    labelling = read(TRUTH, lines, **({flag: heading if flag == "label_column" else [heading]} if flag else {}))
    (task,) = make_tasks(
        labelling.values.is_numeric, [RecordInfo("", labels=labels) for labels in labelling.values.labels]
    )
    ill = [
        p.name
        for p, labels in zip(labelling.rows, labelling.values.labels, strict=True)
        if task.positive in labels.values()
    ]
    assert ill == [name for name, label in TRUTH.items() if label == "murmur"]


def test_cases_and_controls_are_no_patients(read):
    lines = ["file,label,Case", *(f"{name},{label},{int(label == 'murmur')}" for name, label in TRUTH.items())]
    assert not any(column(read(TRUTH, lines), "patient").values())


def test_a_column_of_pairs_with_mixed_labels_is_only_suspected(read):
    labelling = read(TRUTH, ["file,label,Wer", *(f"{n}.wav,{'ab'[n % 2]},w{(n + 1) // 2}" for n in range(1, 13))])
    assert not any(column(labelling, "patient").values()) and "'Wer' looks like patient IDs" in labelling.doubts[0]


def write_ods(path, rows):
    names = " ".join(f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table", "text"))
    table = f'<table:table table:name="a">{"".join(rows)}</table:table>'
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        body = f"<office:body><office:spreadsheet>{table}</office:spreadsheet></office:body>"
        archive.writestr("content.xml", f"<office:document-content {names}>{body}</office:document-content>")


def ods_row(*cells, spans=()):
    def cell(at, text):
        opening = f'table:table-cell office:value-type="string" table:number-rows-spanned="{1 + (at in spans)}"'
        return f"<{opening}><text:p>{text}</text:p></table:table-cell>" if text else "<table:covered-table-cell/>"

    return f"<table:table-row>{''.join(cell(*pair) for pair in enumerate(cells))}</table:table-row>"


def ods_gap(rows):
    cells = '<table:table-cell table:number-columns-repeated="1024"/>'
    return f'<table:table-row table:number-rows-repeated="{rows}">{cells}</table:table-row>'


def test_merged_cells_of_an_open_document_fill_their_rows(read, tmp_path):
    rows = [ods_gap(2), ods_row("file", "label"), ods_row("1", "a", spans=[1]), ods_row("2", ""), ods_row("3", "b")]
    write_ods(tmp_path / "labels.ods", [*rows, ods_row("4", ""), ods_gap(1_048_000)])
    assert column(read(TRUTH), "label") == {"1.wav": "a", "2.wav": "a", "3.wav": "b"}
    write_ods(tmp_path / "labels.ods", [*rows, ods_gap(1_048_000), ods_row(*"stray")])
    with pytest.raises(InputError, match="reaches row 1048007 and column 5"):
        read([])


def test_a_stray_cell_is_refused_and_far_formatting_is_not(read, tmp_path):
    book = openpyxl.Workbook()
    for row in ("file", "label"), *TRUTH.items():
        book.active.append(row)
    book.active["XFD1048576"].number_format = "0.00"
    book.save(tmp_path / "labels.xlsx")
    assert column(read(TRUTH), "label") == TRUTH
    book.active["XFD1048576"] = " "
    book.save(tmp_path / "labels.xlsx")
    with pytest.raises(InputError, match="27 cells reaches row 1048576 and column 16384"):
        read([])
