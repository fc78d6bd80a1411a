"""A simulated study laid out like BMD-HS: a row per patient with overlapping diagnoses, and a second sheet."""

import collections
import shutil

import numpy as np
import openpyxl
import pytest

from hsjax import InputError, cli, data
from hsjax.config import override
from hsjax.data.catalog import load_labelling
from hsjax.data.stratify import with_folds

TARGETS, SITES = ("AS", "AR", "MR", "MS"), ("sup_Mit", "sit_Aor")
_rng = np.random.default_rng(0)
PEOPLE = {
    f"Patient_{n:03d}": {
        **{name: int(_rng.random() < 0.4) for name in TARGETS},
        **{"Age": 20 + 2 * n, "Gender": "MF"[n % 2]},
        **{f"recording_{i + 1}": f"MD_{n:03d}_{site}" for i, site in enumerate(SITES)},
    }
    for n in range(1, 21)
}
OWNER = {facts[f"recording_{i}"]: patient for patient, facts in PEOPLE.items() for i in (1, 2)}
FLAGS = {"targets": TARGETS, "covariates": ("Age", "Gender"), "subgroups": ("Gender",), "score_by": "patient"}


def by_patient(*columns):
    return [["patient_id", *columns], *([patient, *(facts[c] for c in columns)] for patient, facts in PEOPLE.items())]


def by_file(*columns):
    people = {patient: facts | {"patient_id": patient} for patient, facts in PEOPLE.items()}
    return [["file", *columns], *([file, *(people[patient][c] for c in columns)] for file, patient in OWNER.items())]


WIDE, DETAILS = by_patient(*TARGETS, "recording_1", "recording_2"), by_patient("Age", "Gender")


@pytest.fixture(scope="module")
def audio(noise_folder):
    return noise_folder(OWNER)


@pytest.fixture
def study(audio, tmp_path):
    """Writes the two sheets beside the audio, and returns the config."""
    shutil.copytree(audio, tmp_path / "train")

    def write(main=WIDE, second=DETAILS, **flags):
        for name, rows in ("train.csv", main), ("more.csv", second):
            if rows:
                (tmp_path / name).write_text("".join(";".join(map(str, row)) + "\n" for row in rows))
        return override(data.DataConfig("folder", str(tmp_path), metadata="more.csv" if second else ""), FLAGS | flags)

    return write


def edited(rows, number, heading, value):
    rows = [list(row) for row in rows]
    rows[number - 1][rows[0].index(heading)] = value
    return rows


def assert_is_right(dataset):
    assert dataset.tasks == tuple(data.Task(t, (f"no {t}", t), t) for t in map(str.lower, TARGETS))
    assert (dataset.covariates, dataset.subgroups, len(dataset)) == (("age", "gender"), ("gender",), 40)
    for info in dataset.infos:
        assert info.subject == OWNER[info.name.removeprefix("train/").removesuffix(".wav")]
        facts = PEOPLE[info.subject]
        assert info.labels == {t.lower(): t.lower() if facts[t] else f"no {t.lower()}" for t in TARGETS}
        assert info.columns == {"age": facts["Age"], "gender": facts["Gender"].lower()}
    assert len({(info.subject, info.fold) for info in dataset.infos}) == 20


LAYOUTS = {
    "as published": (WIDE, DETAILS),
    "a row per recording": (by_file("patient_id", *TARGETS), DETAILS),
    "patients only in the second": (by_file(*TARGETS), by_file("patient_id", "Age", "Gender")),
    "files only in the second": (by_patient(*TARGETS, "Age"), by_file("patient_id", "Gender")),
    "targets in both": (by_file("patient_id", "AS", "AR"), by_patient("MR", "MS", "AS", "Age", "Gender")),
    "one sheet under a title": ([["Study", "2026"], *by_file("patient_id", *TARGETS, "Age", "Gender")], None),
    "a title above files and patients": (
        [["Study", "2026"], *by_file("patient_id")],
        by_patient(*TARGETS, "Age", "Gender"),
    ),
    "other spellings": (
        [[{0: "No", 1: "YES"}.get(cell, cell) for cell in row] for row in WIDE],
        [["Subject", "Age (years)", "gender"], *([p.replace("_0", " "), f"{a},0", g] for p, a, g in DETAILS[:0:-1])],
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_same_study(study, layout):
    assert_is_right(data.load_dataset(study(*LAYOUTS[layout])))


def test_a_workbook_may_hold_both_sheets(study, tmp_path):
    book = openpyxl.Workbook()
    for rows in DETAILS, WIDE:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "study.xlsx")
    assert_is_right(data.load_dataset(study(None, None)))
    assert data.load_dataset(study(None, None, targets=(), label_column="AS")).infos[0].columns["age"] == 22


def test_missing_values_have_no_entry_and_odd_files_are_named(study, tmp_path, caplog):
    main = edited(WIDE, 2, "AS", "NA")
    for target in TARGETS:
        main = edited(main, 3, target, "")
    (tmp_path / "train/MD_003_sit_Aor.wav").rename(tmp_path / "train/MD_003_sit_Aor6.wav")
    dataset = data.load_dataset(study(main, [*edited(DETAILS[:2], 2, "Age", "nan"), ["", 41, ""], *DETAILS[2:-1]]))
    assert len(dataset) == 37 and set(dataset.infos[0].labels) == {"ar", "mr", "ms"}
    assert dataset.infos[0].columns == {"gender": "f"} and dataset.infos[-1].columns == {}
    for words in "row 4: no audio file is named 'MD_003_sit_Aor'", "Aor6.wav: has no label", "no row for Patient_020":
        assert words in caplog.text


LONG = by_file("patient_id", *TARGETS)
CONSTANT = [WIDE[0], *([row[0], 0, *row[2:]] for row in WIDE[1:])]


@pytest.mark.parametrize(
    "main, second, flags, message",
    [
        (WIDE, DETAILS, {"covariates": ["Ages"]}, r"'ages', which is absent: .*train.csv, row 1, .*mean 'Age'"),
        (WIDE, None, {}, "'age', which is absent.*--metadata"),
        (CONSTANT, DETAILS, {}, "train.csv, rows 2 to 21, column 'AS': it is constant"),
        (WIDE, edited(DETAILS, 5, "Age", ">90"), {}, "more.csv, row 5, column 'Age': '>90' is not a number"),
        (WIDE, edited(DETAILS, 5, "Age", "1,234"), {}, "row 5, column 'Age': '1,234' could be a decimal"),
        (WIDE, DETAILS, {"numeric_targets": ["Gender"], "covariates": []}, "row 2, column 'Gender': 'F' is not a num"),
        (edited(WIDE, 7, "MR", "?"), DETAILS, {}, "train.csv, row 7, column 'MR': '\\?' is neither yes nor no"),
        (edited(LONG, 3, "MR", 1 - LONG[2][4]), DETAILS, {}, "row 3, column 'MR': patient Patient_001 has .* row 2"),
        (WIDE, [*DETAILS, ["Patient_002", 7, "M"]], {}, "more.csv, row 22, column 'Age': .* '24' in row 3"),
        (LONG, edited(by_file("patient_id", "Age", "Gender"), 2, "patient_id", "X"), {}, "row 2: .* of patient X"),
        (WIDE, [DETAILS[0], ["someone", 3, "M"]], {}, "none of its rows, such as 'someone' in row 2"),
        (by_file(*TARGETS), by_file("Age", "Gender"), {}, "needs to know each recording's patient"),
        (WIDE, DETAILS, {"targets": ["Age"], "covariates": []}, "20 classes that are numbers.*--numeric_targets"),
        (WIDE, DETAILS, {"covariates": ["as"]}, "named twice"),
        (WIDE, DETAILS, {"patient_column": "Who"}, "--patient_column names 'Who'"),
        (edited(by_file("patient_id", *TARGETS, "Gender"), 1, "Gender", "fold"), DETAILS, {}, "row 2: the fold must"),
    ],
)
def test_what_is_wrong_is_named_with_its_place(study, main, second, flags, message):
    with pytest.raises(InputError, match=message):
        data.load_dataset(study(main, second, **flags))


def test_recordings_that_are_scored_alone_may_differ_within_a_patient(study):
    dataset = data.load_dataset(study(edited(LONG, 3, "MR", 1 - LONG[2][4]), score_by="recording"))
    first, second = dataset.infos[:2]
    assert first.labels["mr"] != second.labels["mr"] and first.fold == second.fold and first.subject == first.name


def test_subgroups_change_nothing_that_is_trained(study):
    plain, broken_down = (data.load_dataset(study(covariates=[], subgroups=names)) for names in ([], ["Age"]))
    assert (plain.identity, plain.fingerprint) == (broken_down.identity, broken_down.fingerprint)
    assert collections.Counter(data.subgroup_values(broken_down.infos, "Age")) == {
        "22 to 34": 14, "36 to 48": 14, "50 to 60": 12,
    }  # fmt: skip


def test_one_person_under_two_ids_stays_in_one_fold(study):
    second = [[*row, f"patient_{(n + 9) % 20 + 1}" if n else "Additional ID"] for n, row in enumerate(DETAILS)]
    infos = data.load_dataset(study(WIDE, second)).infos
    assert len({(info.group, info.fold) for info in infos}) == 10 and len({info.subject for info in infos}) == 20
    single = load_labelling(study(WIDE, second, targets=[], label_column="AS", score_by="recording"))
    assert "10 people have several IDs" in single.doubts[0] and not single.persons


def test_folds_share_out_every_task_whatever_the_order(rng):
    tasks = [*(data.Task(name, ("no", "yes")) for name in TARGETS), data.Task("age")]
    labels = [
        {
            name: "yes" if rng.random() < share else "no"
            for name, share in zip(TARGETS, (0.35, 0.4, 0.3, 0.07), strict=True)
        }
        | {"age": rng.normal()}
        for _ in range(108)
    ]
    infos = [
        data.RecordInfo(f"{n} {i}", labels=facts, group=str(n)) for n, facts in enumerate(labels) for i in range(2)
    ]
    split = with_folds(infos, tasks)
    assert split == with_folds(infos[::-1], tasks)[::-1]
    oldest = sorted(split[::2], key=lambda info: info.labels["age"])[-22:]
    for part in split[::2], oldest, *([i for i in split[::2] if i.labels[name] == "yes"] for name in TARGETS):
        assert np.ptp([sum(info.fold == fold for info in part) for fold in "01234"]) <= 1


def test_the_audit_covers_every_task(study, tmp_path, capsys):
    def audit(*flags):
        return cli.main(
            ["audit", str(tmp_path), "--metadata=more.csv", "--manifest=none", *flags]
        ), capsys.readouterr().out

    study()
    status, output = audit("--targets=AS,MR", "--numeric_targets=Age", "--score_by=patient")
    assert status == 0 and "Class balance (mr): ok" in output and "20 values from 22 to 60" in output
    status, output = audit("--targets=Age")
    assert status == 1 and "! the task 'age' has 20 classes that are numbers" in output
    study(WIDE, edited(DETAILS, 4, "Age", 999))
    assert "! Patient_003 has 999, which looks like a code" in audit("--numeric_targets=Age", "--score_by=patient")[1]


def test_ages_as_the_one_label_get_a_warning(study, caplog):
    data.load_dataset(
        study(by_file("patient_id", "Age"), None, targets=[], covariates=[], subgroups=[], label_column="Age")
    )
    assert "name its column in --numeric_targets" in caplog.text


def test_new_files_get_their_patients_and_covariates(study, tmp_path):
    config = study(by_patient("recording_1", "recording_2"), labels="train.csv")
    files = [tmp_path / "elsewhere" / f"{name}.wav" for name in ("MD_002_sit_Aor", "MD_003_sup_Mit", "stranger")]
    assert [(i.name, i.subject, i.columns) for i in data.describe_files(files, config).values()] == [
        (str(files[0]), "Patient_002", {"age": 24, "gender": "m"}),
        (str(files[1]), "Patient_003", {"age": 26, "gender": "f"}),
    ]
    assert data.describe_files(files, override(config, {"score_by": "recording"}))[files[0]].subject == str(files[0])
    assert len(data.describe_files(files, override(config, {"data_dir": ""}))) == 2  # The sheets lie one folder up.
    patient_folder = [tmp_path / "new/Patient_007/2.wav"]
    assert data.describe_files(patient_folder, override(config, {"labels": ""}))[patient_folder[0]].columns["age"] == 34
    by_pattern = data.DataConfig("folder", score_by="patient", patient_pattern=r"(MD_\d+)_")
    assert [info.subject for info in data.describe_files(files, by_pattern).values()] == ["MD_002", "MD_003"]
    with pytest.raises(InputError, match="'age', which is absent"):
        data.describe_files(files, override(config, {"metadata": ""}))
    with pytest.raises(InputError, match="needs to know each recording's patient"):
        data.describe_files(files, data.DataConfig(score_by="patient"))


def test_a_built_in_data_set_takes_a_study_and_keeps_its_folds(tmp_path):
    plain = data.DataConfig(simulated_task="murmur", simulated_subjects=12)
    (tmp_path / "more.csv").write_text("subject,Age\n" + "".join(f"S{n},{30 + n}\n" for n in range(1, 12)))
    flags = {"targets": ["Outcome"], "numeric_targets": ["Age"], "subgroups": ["source"], "score_by": "patient"}
    before, after = map(data.load_dataset, (plain, override(plain, flags | {"metadata": str(tmp_path / "more.csv")})))
    assert after.tasks == (before.tasks[1], data.Task("age")) and after.digests == before.digests
    assert [info.labels.get("age") for info in after.infos[:4]] == [None, None, 31, 31]
    assert [(i.fold, i.source) for i in before.infos] == [(i.fold, i.columns["source"]) for i in after.infos]
    with pytest.raises(InputError, match="'age', which is absent: simulated has"):
        data.load_dataset(override(plain, flags))


def test_circors_height_is_hidden_when_it_is_the_target(shared_data):
    config = data.DataConfig("circor2022", str(shared_data / "sample/circor2022"))
    heights = {i.name: i.height_cm for i in data.load_dataset(config).infos if i.height_cm > 0}
    infos = data.load_dataset(override(config, {"numeric_targets": ["Height"], "covariates": ["Sex"]})).infos
    assert {info.name: info.labels["height"] for info in infos} == pytest.approx(heights)
    assert all(np.isnan(info.height_cm) and info.columns["sex"] == info.sex.lower() for info in infos)


def test_the_simulated_study_has_several_tasks(tmp_path):
    assert cli.main(["simulate", "--patients=10", str(tmp_path)]) == 0
    config = data.DataConfig("folder", str(tmp_path))
    assert data.load_dataset(config).tasks == (data.Task("label", ("normal", "murmur"), "murmur"),)
    flags = {"targets": ["Systolic", "Regurgitation"], "numeric_targets": ["Heart_rate"], "covariates": ["Age", "Sex"]}
    infos = data.load_dataset(override(config, flags | {"metadata": "patients.csv"})).infos
    assert len({(info.labels["systolic"], info.labels["regurgitation"]) for info in infos}) == 4
    assert all(55 <= info.labels["heart_rate"] <= 110 and len(info.columns) == 2 for info in infos)


def test_an_id_that_fits_both_files_and_patients_is_refused(tmp_path):
    for n in range(1, 5):
        (tmp_path / f"{n}.wav").touch()
    (tmp_path / "labels.csv").write_text("file,label,patient\n1,a,1\n2,a,1\n3,b,2\n4,b,2\n")
    (tmp_path / "more.csv").write_text("ID,Age\n1,30\n2,70\n")
    config = data.DataConfig("folder", str(tmp_path), metadata="more.csv", covariates=("Age",))
    with pytest.raises(InputError, match="'ID' could name the patients or the files"):
        load_labelling(config)
    assert [facts["age"] for facts in load_labelling(override(config, {"patient_column": "ID"})).values.columns] == [
        30,
        30,
        70,
        70,
    ]
