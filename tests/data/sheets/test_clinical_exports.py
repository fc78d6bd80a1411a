"""Values as hospitals export them: each is read rightly, or gets a message that names its cell."""

import dataclasses
import math
import pickle

import numpy as np
import pandas as pd
import pytest

from hsjax import InputError, cli, data
from hsjax.config import override
from hsjax.data.catalog import as_first_labelled, load_labelling, load_with_classes
from hsjax.data.sheets.outliers import find_outliers
from hsjax.training.inputs.covariates import Covariate

N = 20
AGES = [20 + 3 * n for n in range(N)]
GRAMS = [2400 + 97 * n for n in range(N)]


@pytest.fixture(scope="module")
def audio(noise_folder):
    return noise_folder([f"p{n}_{visit}" for n in range(N) for visit in "ab"])


@pytest.fixture
def sheet(audio, tmp_path):
    def write(rows, **flags):
        (tmp_path / "s.csv").write_text("".join(";".join(map(str, row)) + "\n" for row in rows), encoding="utf-8")
        return override(data.DataConfig("folder", str(audio), labels=str(tmp_path / "s.csv")), flags)

    return write


@pytest.fixture
def column(sheet):
    """Writes a row per patient with the cells under X, which are repeated to fill it."""

    def write(cells, kind="covariates", **flags):
        rows = [("patient", "AS", "X"), *((f"p{n}", n % 2, cells[n % len(cells)]) for n in range(N))]
        return sheet(rows, **{"targets": ["AS"], kind: ["AS"] * (kind == "targets") + ["X"]} | flags)

    return write


def read(config):
    """Returns each patient's value under X, and the warnings."""
    labelling = load_labelling(config)
    rows = zip(labelling.rows.values(), *labelling.values[:2], strict=True)
    found = {row.patient: (labels | columns).get("x") for row, labels, columns in rows}
    return [found[f"p{n}"] for n in range(N)], "\n".join(labelling.doubts)


READ = {
    "null flavours among numbers": ("covariates", [65, "UNK", 5, "ASKU", "NI", "."], [65, None, 5, None, None, None]),
    "mostly unknown": ("covariates", [65, "not done", "Unknown", "MSK", 70], [65, None, None, None, 70]),
    "null flavours among words": ("subgroups", ["M", "F", "NI", "unk"], ["m", "f", None, None]),
    "null flavours among answers": ("targets", [1, 0, "NASK", "NAV"], ["x", "no x", None, None]),
    "unknown is not no": ("targets", ["x", "", "UNK"], ["x", "no x", None]),
    "a unit": ("covariates", ["71 y", "8y", "1 year", "30 Years", ""], [71, 8, 1, 30, None]),
    "a unit and a comma": ("numeric_targets", ["1,5 cm²", "0,8cm2", "0"], [1.5, 0.8, 0]),
    "percentages": ("subgroups", ["55%", "60 %"], [55, 60]),
    "grades": ("targets", ["-", "+", "++", "+++", "++++"], ["-", "+", "++", "+++", "++++"]),
    "weak grades": ("covariates", ["–", "(+)", "+", "+/-", "'++"], ["-", "(+)", "+", "+/-", "++"]),
    "numbered grades": ("subgroups", ["-", "1+", "2+", "NA"], ["-", "1+", "2+", None]),
    "checkboxes": ("targets", ["Checked", "Unchecked", ""], ["x", "no x", None]),
    "long codes": ("covariates", [4100201, 4100202, 4100203], ["4100201", "4100202", "4100203"]),
    "very long codes": ("subgroups", [10**17 + 1, 10**17 + 2], [str(10**17 + 1), str(10**17 + 2)]),
    "leading zeros": ("subgroups", ["007", "07", "7"], ["007", "07", "7"]),
    "leading zeros of classes": ("targets", ["01", "001", "02"], ["01", "001", "02"]),
    "diagnoses": ("subgroups", ["424.1", "424.10"], ["424.1", "424.10"]),
    "padded ages": ("covariates", [f"{4 * n:02}" for n in range(N)], [4 * n for n in range(N)]),
    "three decimals": ("numeric_targets", ["7.412", "7.000", "7.381"], [7.412, 7, 7.381]),
    "millions": ("covariates", ["1.234.567", "12.000.100"], [1234567, 12000100]),
    "bands": ("covariates", ["<5", "5-10", ">10"], ["<5", "5-10", ">10"]),
    "codes with words": ("covariates", ["1 mild", "2 severe"], ["1 mild", "2 severe"]),
}


@pytest.mark.parametrize("name", READ)
def test_it_is_read_rightly_and_survives_the_manifest(column, tmp_path, name):
    kind, cells, expected = READ[name]
    config = column(cells, kind)
    values, doubts = read(config)
    assert (values[: len(cells)], doubts) == (expected, "")
    (tmp_path / "m.csv").write_text(data.load_dataset(config).to_manifest(), encoding="utf-8")
    assert read(override(config, {"labels": str(tmp_path / "m.csv")}))[0] == values


@pytest.mark.parametrize(
    "kind, cells, message",
    [
        ("covariates", ["71 y", "6 mo", "30 y"], "row 3, column 'X': '6 mo' is not a number in the unit of '71 y'"),
        ("subgroups", [*AGES[1:], "6 mo"], "row 21, column 'X': '6 mo' is not a number in the unit"),
        ("numeric_targets", [980, "4.222", "3.455"], "row 3, column 'X': '4.222' could be a decimal"),
        ("covariates", ["2.000", "3.000", 750], "row 2, column 'X': '2.000' could be a decimal"),
        ("covariates", ["980 g", "4.222 g"], "row 3, column 'X': '4.222 g' could be a decimal"),
        ("covariates", [*["<5"] * 11, *AGES], "row 2, column 'X': '<5' is not a number but a limit"),
        ("numeric_targets", [70, 80, "90+"], r"row 4, column 'X': '90\+' is not a number but a limit"),
        ("covariates", [70, 80, "PINF"], "row 4, column 'X': 'PINF' is not a number but a limit"),
    ],
)
def test_what_is_ambiguous_is_refused(column, kind, cells, message):
    with pytest.raises(InputError, match=message):
        read(column(cells, kind))


@pytest.mark.parametrize(
    "kind, cells, messages",
    [
        ("covariates", [*AGES[1:], 999], ["row 21, column 'X': 999 looks like a code"]),
        ("numeric_targets", [888, *AGES[2:], 999], ["row 2, column 'X': 888 looks", "row 21, column 'X': 999 looks"]),
        ("subgroups", [-99, *AGES[:9]], ["rows 2, 12, column 'X': -99 looks"]),
        ("targets", [0, 1, 2, 3, 4, 9], ["rows 7, 13, 19, column 'X': 9 looks"]),
        ("targets", ["mild", "severe", "none", 99], ["99 looks"]),
        ("covariates", [*AGES[2:], 650, 700], ["rows 20, 21, column 'X': far from the other numbers: 650, 700"]),
        (
            "covariates",
            ["<5", "<5", 7, "<5", 12],
            ["row 2, column 'X': '<5' is not a number, so the column is read as 3"],
        ),
        ("subgroups", ["MSK", "GI", "CV"], ["'MSK' is read as a category"]),
    ],
)
def test_what_is_suspect_is_named_with_its_rows(column, kind, cells, messages):
    doubts = read(column(cells, kind))[1].splitlines()
    assert all(message in doubt for message, doubt in zip(messages, doubts, strict=True))


@pytest.mark.parametrize(
    "numbers, codes",
    [
        ([*AGES, *[999] * 60, *[888] * 30, 777, -1, 9999], [-1, 777, 888, 999, 9999]),
        ([*range(18), 98, 99], [98, 99]),
        ([*range(20, 90), *[99] * 12], [99]),
        ([*range(500, 4000, 70), *[999] * 8], [999]),
        ([*range(1, 7)] * 3 + [9], [9]),
        ([0, 1] * 9 + [7, 8, 9], [7, 8, 9]),
        ([0, 1, 2, 3] * 5 + [-1], [-1]),
        ([*np.linspace(15, 40, 30), 99.9], [99.9]),
        ([*range(20, 90), 0, 0, 999], [0, 999]),
        ([*range(20, 90), 255], [255]),
        ([*GRAMS, 65535, -32768], [-32768, 65535]),
        ([0] * 30 + [*range(5, 60)], []),
        ([*range(0, 101, 10)], []),
        ([*range(120, 260, 5)], []),
        ([*range(60, 90), 99], []),
        ([*range(600, 1500, 47), 999, 888], []),
        ([*GRAMS, 1100, 999], []),
        ([95, 96, 97, 97, *[98] * 6, *[99] * 14, 100], []),
        ([*range(11)] * 3, []),
        ([-1, 0, 1] * 9, []),
        ([*range(-9, 10)], []),
    ],
)
def test_codes_are_told_from_real_values(numbers, codes):
    assert find_outliers(numbers) == (codes, [])


@pytest.mark.parametrize("form", ['="{}"', "${}", "({})", "age {}", "EF={}%"])
def test_numbers_behind_a_sign_or_a_word_never_become_categories_unannounced(column, form):
    labelling = load_labelling(column([form.format(age) for age in AGES]))
    assert f"read as {N} categories" in "".join(labelling.notes + labelling.doubts)


def test_ordinary_columns_rarely_get_a_warning(rng):
    draws = [rng.normal(75, 14, (50, 100)), rng.lognormal(3, 0.7, (50, 100)), rng.poisson(3, (50, 100))]
    assert sum(any(find_outliers(row.round().tolist())) for rows in draws for row in rows) <= 7


def test_declared_codes_are_missing_in_all_columns_or_in_one(column):
    cells = [999, "-99.0", "refused", *AGES[3:]]
    assert read(column(cells, missing_codes="999,x:-99,X:Refused")) == ([None] * 3 + AGES[3:], "")
    values, doubts = read(column([999, *AGES[1:]], missing_codes="AS:999,Age:999"))
    assert values[0] == 999 and "999 looks like" in doubts and "Age:999 has no effect" in doubts
    assert read(column([1, "", 9], "targets", missing_codes="9"))[0][:3] == ["x", "no x", None]
    labelled = load_labelling(column([0, 1, 9, 1], "targets", targets=[], label_column="X", missing_codes="9"))
    assert [row.label for row in labelled.rows.values()].count("x") == N and len(labelled.rows) == 1.5 * N


def test_the_audit_and_training_name_a_code_and_the_flag_settles_it(column, capsys, caplog):
    data.load_dataset(config := column([*AGES[1:], 999]))
    assert "row 21, column 'X': 999 looks like a code" in caplog.text
    command = ["audit", config.data_dir, f"--labels={config.labels}", "--targets=AS", "--covariates=X", "--manifest="]
    assert cli.main(command) == 1 and "row 21, column 'X': 999 looks like a code" in capsys.readouterr().out
    assert cli.main([*command, "--missing_codes=999"]) == 0


def test_a_data_set_keeps_its_sheets_spelling_and_warnings_outside_its_identity(sheet, audio):
    header, grades = ("patient", "AS", "Diagnosis", "Age (years)"), ["None", "Severe", "Severe", "severe"]
    rows = [(f"p{n}", n % 2, grades[n % 4], [999, *AGES][n]) for n in range(N)]
    named = {"as": "AS", "diagnosis": "Diagnosis", "none": "None", "severe": "Severe"}
    ages = dict.fromkeys(("age", "age (years)"), "Age (years)")
    dataset = data.load_dataset(config := sheet([header, *rows], targets="as,DIAGNOSIS", covariates="age"))
    assert dataset.spellings == named | ages and dataset.warnings[0].startswith("s.csv, row 2, column 'Age (years)'")
    assert dataclasses.replace(dataset, spellings={}, warnings=()).identity == dataset.identity
    assert load_labelling(override(config, {"targets": [], "covariates": []})).spellings.items() >= {("none", "None")}
    frame = pd.DataFrame(rows, columns=header).assign(file=[audio / f"p{n}_a.wav" for n in range(N)])
    made = data.Dataset.from_frame(frame, targets="as,diagnosis", covariates="age")
    assert made.spellings == named | ages and "999 looks like a code" in made.warnings[0]


def test_subfolders_give_the_spelling_and_a_sheet_is_not_passed_over(tmp_path, audio, caplog):
    for n, name in enumerate(["MVP", "N"]):
        (tmp_path / name).mkdir()
        (tmp_path / name / f"p{n}.wav").write_bytes((audio / f"p{n}_a.wav").read_bytes())
    config = data.DataConfig("folder", str(tmp_path))
    assert load_labelling(config).spellings == {"mvp": "MVP", "n": "N"}
    (tmp_path / "labels.csv").write_text("file,label\np0.wav,Mvp\np1.wav,normal\n")
    assert load_labelling(config).spellings == {"mvp": "Mvp"} and "passed over" not in caplog.text


def test_subgroups_keep_their_spelling():
    infos = [data.RecordInfo(str(code), columns={"x": code}) for code in (4100201.0, 4100202.0, 1.0000001, 1.0)]
    assert data.subgroup_values(infos, "x") == ["4100201", "4100202", "1.0000001", "1"]


def test_a_checkbox_is_found_by_its_choice_and_healthy_is_negative(sheet):
    boxes = "Checked", "Unchecked"
    rows = [("Record ID", "Dx (choice=MR)", "Dx (choice=Normal)")]
    rows += [(f"p{n}", boxes[n % 4 > 0], boxes[n % 4 == 0]) for n in range(N)]
    dataset = data.load_dataset(sheet(rows, targets=["MR", "Normal"]))
    assert [task.positive for task in dataset.tasks] == ["dx (choice=mr)", "no dx (choice=normal)"]
    assert sum(info.labels["dx (choice=mr)"] == "dx (choice=mr)" for info in dataset.infos) == 10


def visits(first="record_id", event="redcap_event_name", ids="{}"):
    """The age and the diagnosis are given at the first visit, and the weight at both but for one."""
    rows = [(first, event, "file", "AS", "MR", "age", "weight")]
    for n in range(N):
        rows.append((ids.format(n + 1), "baseline", f"p{n}_a", n % 2, n // 2 % 2, AGES[n], 60 + n))
        rows.append((ids.format(n + 1), "year_1", f"p{n}_b", n // 3 % 2, "", "", 61 + n if n else ""))
    return rows


@pytest.mark.parametrize("headings", [("record_id", "visit"), ("Record ID", "Event Name"), ("nr", "redcap_event_name")])
def test_a_row_per_visit_keeps_patients_whole_and_carries_only_what_is_constant(sheet, caplog, headings):
    infos = data.load_dataset(sheet(visits(*headings), targets="AS,MR", covariates="age,weight")).infos
    assert len({(info.group, info.fold) for info in infos}) == N
    assert all(info.columns["age"] == AGES[int(info.name[1:-6])] for info in infos)
    assert sum("weight" not in info.columns for info in infos) == 1 and sum("mr" in i.labels for i in infos) == N
    assert "column 'MR': 20 cells are empty" in caplog.text and "row 3, column 'weight': 1 cells" in caplog.text


def test_a_frame_takes_codes_and_visits_as_a_sheet_does(audio, caplog):
    header, *rows = visits()
    frame = pd.DataFrame(rows, columns=header).map(lambda cell: None if cell == "" else cell)
    frame["file"], frame.loc[0, "age"] = [audio / f"{name}.wav" for name in frame["file"]], 999
    data.Dataset.from_frame(frame, targets="AS", covariates="age")
    assert "frame, row 0, column 'age': 999 looks like a code" in caplog.text
    infos = data.Dataset.from_frame(frame, targets="AS", covariates="age", missing_codes={"age": 999}).infos
    assert [info.columns.get("age") for info in infos[1::2]] == [None, *AGES[1:]]
    assert len({(info.group, info.fold) for info in infos}) == N


def test_a_dash_among_signs_is_a_value_that_a_visit_has(sheet):
    rows = [("patient", "file", "AS", "X")]
    for n in range(N):
        rows += [(f"p{n}", f"p{n}_a", "+-"[n % 2], "-+"[n % 2]), (f"p{n}", f"p{n}_b", "+-"[n % 2] * (n > 1), "")]
    values, doubts = read(sheet(rows, targets="AS", covariates="X"))
    assert values == ["-", "+"] * (N // 2) and "rows 3, 5, column 'AS': 2 cells are empty" in doubts


def test_a_patients_form_without_a_recording_holds_for_their_recordings(sheet):
    rows = [("record_id", "redcap_repeat_instrument", "file", "AS", "age", "device")]
    for n in range(N):
        rows += [(n, "", "", n % 2, AGES[n], "xy"[n % 2]), *((n, "pcg", f"p{n}_{v}", "", "", "") for v in "ab")]
    dataset = data.load_dataset(sheet(rows, targets="AS", covariates="age", score_by="patient"))
    assert {(i.subject, i.labels["as"], i.columns["age"], i.source) for i in dataset.infos} == {
        (str(n), ("no as", "as")[n % 2], AGES[n], "xy"[n % 2]) for n in range(N)
    }
    assert len(dataset) == 2 * N and "left_out" not in dataset.to_manifest()


@pytest.mark.parametrize(
    "ids, count, message",
    [
        (["007", "7"], 1, "row 3, column 'patient': '7' is taken for the same patient as '007' in row 2"),
        (["1.23457E+11", "1.23457E+11"], 1, "rows 2, 3, column 'patient': a spreadsheet seems to have rounded"),
        ([f"{10**17 + 1}.0", f"{10**17 + 2}.0"], 2, ""),
        (["UNK", "UNK"], 0, ""),
    ],
)
def test_patients_ids_never_merge_in_silence(sheet, ids, count, message):
    labelling = load_labelling(sheet([("file", "patient", "label"), ("p0_a", ids[0], "a"), ("p1_a", ids[1], "b")]))
    assert len({row.patient for row in labelling.rows.values()} - {""}) == count
    assert [message in doubt for doubt in labelling.doubts] == [True] * bool(message)


@pytest.mark.parametrize("flags", [{}, {"targets": "label"}])
def test_a_header_may_lie_far_down(sheet, flags):
    rows = [*[("Exported", "today")] * 150, ("file", "label"), ("p0_a", "a"), ("p1_a", "b")]
    assert [row.number for row in load_labelling(sheet(rows, **flags)).rows.values()] == [152, 153]


def new_info(column, cells, row=0):
    """Returns what `predict` knows of one file, from a sheet that has the cells."""
    config = column(cells)
    file = load_labelling(override(config, {"covariates": []})).root / f"p{row}_a.wav"
    return data.describe_files([file], config)[file]


def test_a_trained_covariate_reads_a_new_sheet_as_it_read_the_first(column, caplog):
    def trained(cells, **flags):
        return Covariate.of("x", pickle.loads(pickle.dumps(data.load_dataset(column(cells, **flags)).infos)))

    ages = trained([f"{age} y" for age in AGES[1:]] + [999], missing_codes="999,-99")
    assert ages.encode(new_info(column, ["40 years"])) == [40] and math.isnan(*ages.encode(new_info(column, [-99])))
    assert (
        math.isnan(*ages.encode(data.RecordInfo("from Python", columns={"x": 999})))
        and "in training" not in caplog.text
    )
    assert ages.encode(new_info(column, [888])) == [888] and "row 2, column 'X'), and was 23 to 77" in caplog.text
    with pytest.raises(InputError, match="the run has 'x' in 'y', got '6 mo'"):
        ages.encode(new_info(column, ["6 mo"]))
    assert trained(["01", "02"]).encode(new_info(column, ["02"])) == [0, 1]
    grades = trained(["-", "+", "++"])
    assert [grades.encode(new_info(column, [cell])) for cell in ("+", "++", "-")] == np.eye(3).tolist()
    with pytest.raises(InputError, match="must be one of"):
        grades.encode(new_info(column, ["+++"]))


@pytest.mark.parametrize(
    "levels, cell, expected",
    [(("36 y", "71 y"), "71 y", [0, 1]), (("+", "-"), "+++", [1, 0]), (("f", "m", "unk"), "UNK", [0, 0, 1])],
)
def test_a_covariate_of_an_earlier_release_keeps_its_categories(column, levels, cell, expected):
    assert Covariate("x", levels).encode(new_info(column, [cell])) == expected


def test_a_stored_run_keeps_the_reading_that_it_began_with(column, sheet):
    """Release 0.3 computed the hashes."""
    for write, stored in (
        (lambda: column(["Checked", "Unchecked"], "targets"), "1f34f1ba484933eb55c1"),
        (lambda: column(["36 y", "71 y", "UNK"]), "0180fa10265f868fe36c"),
        (lambda: sheet(visits(), targets="AS", covariates="age"), "7d648da85ad9c0832a11"),
    ):
        today = data.load_dataset(config := write())
        kept = as_first_labelled(today, config, lambda dataset, stored=stored: dataset.matches(stored))
        assert kept.matches(stored) and not today.matches(stored)


@pytest.mark.parametrize("positive_class", ["", "Checked"])
def test_a_run_that_knows_checkboxes_words_as_classes_is_evaluated_on_them(column, positive_class):
    config = column(["Checked", "Unchecked"], "targets", targets=["X"], positive_class=positive_class)
    dataset = load_with_classes(config, [data.Task("x", ("checked", "unchecked"))])
    assert [info.labels["x"] for info in dataset.infos if info.name.startswith("p0_")] == ["checked"] * 2
    if not positive_class:
        assert load_with_classes(config, [data.Task("x", ("no x", "x"))]).tasks[0].positive == "x"
