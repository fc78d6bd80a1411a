import csv
import dataclasses
import errno
import os
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics as reference

from hsjax import InputError, cli, studies
from hsjax.data import Dataset, RecordInfo, Task
from hsjax.data.sheets.manifest import LeftOut
from hsjax.evaluation import Predictions
from hsjax.evaluation.paired import holm
from hsjax.evaluation.score_files import read_scores, summarize_tasks, write_predictions
from hsjax.evaluation.subjects import Subjects
from hsjax.io.versioned import write_json
from hsjax.studies.comparison import sweep
from hsjax.studies.comparison.matched_runs import match_runs

IDS, GROUPS = np.array([f"r{n}" for n in range(60)]), np.array([f"patient {n // 2}" for n in range(60)])
COLUMNS = IDS, (np.arange(60) // 2 % 2).astype(str), GROUPS, np.full(60, "")
SUBJECTS = Subjects(
    files={id_: [f"{id_}|a.wav"] for id_ in IDS},
    subgroups={"sex": {i: ("$F^$", "<M>")[n < 30] for n, i in enumerate(IDS)}},
)


def table(name, noise, seed=0):
    errors = noise * np.random.default_rng(seed).normal(size=60)
    if name == "height":
        return Predictions(Task(name), *COLUMNS, np.arange(60.0), np.arange(60) + 10 * errors, np.zeros((60, 0)))
    labels = (np.arange(60) // 2 % (len(name) + 1) == 0).astype(int)
    p = 1 / (1 + np.exp(1 - 2 * labels - errors))
    return Predictions(Task(name, (f"no {name}", name), name), *COLUMNS, labels, (p > 0.5) * 1, np.c_[1 - p, p])


def store(folder, *tables, subjects=None, **facts):
    write_predictions(folder, tables, subjects)
    common = {"dataset": "folder", "protocol": "cv", "folds": sorted(set(tables[0].folds))}
    write_json(folder / "metrics.json", common | facts | summarize_tasks(tables))
    return folder


def test_a_study_from_runs_to_report(tmp_path, capsys):
    good = [table("as", 0.8), table("m/r", 1).select(np.arange(50)), table("height", 1)]
    poor = [table("height", 3, 1), table("as", 4, 1), table("m/r", 4, 1).select(np.arange(50)[::-1])]
    runs = store(tmp_path / "a/run", *good, warnings=["it leaks"]), store(tmp_path / "b/run", *poor, subjects=SUBJECTS)
    assert cli.main(["compare", *map(str, runs), f"--out_dir={tmp_path}", "--specificity=0.8"]) == 0
    printed, report = capsys.readouterr(), (tmp_path / "comparison.md").read_text(encoding="utf-8")
    assert "warning: a/run: it leaks" in printed.err and "b/run − a/run" in printed.out
    rows = pd.read_csv(tmp_path / "comparison.csv")
    whole = rows[rows.subgroup.isna() & rows.versus.isna()].set_index(["task", "run", "metric"]).value
    areas = [reference.roc_auc_score(t.labels, t.probabilities[:, 1]) for t in (*good[:2], *poor[1:])]
    assert whole["m/r", "b/run", "auroc"] == pytest.approx(areas[3])
    assert whole["mean over tasks", "a/run", "auroc"] == pytest.approx(np.mean(areas[:2]))
    assert ("as", "a/run", "sensitivity_at_specificity_0.8") in whole
    tests = rows.dropna(subset="p_value")
    assert tests.metric.tolist() == ["auroc", "auroc", "mae", "auroc"] and "which is 4." in report
    assert tests.p_holm.tolist() == pytest.approx(holm(tests.p_value.tolist()), rel=1e-5)
    assert tests.value.iloc[1] == pytest.approx(areas[3] - areas[1]) and tests.p_holm.iloc[2] < 0.01
    men = rows.query("subgroup_value == '<M>' and task == 'height' and run == 'a/run' and metric == 'mae'")
    assert men.value.item() == pytest.approx(np.abs(good[2].predictions - good[2].labels)[:30].mean())

    lines = [[cell.strip() for cell in line.split(" | ")] for line in report.replace(" |\n", "\n").splitlines()]
    assert ["| Patients", "30", "15", "15"] in lines and ["| m/r: missing label", "10", "0", "10"] in lines
    worst = IDS[np.abs(poor[0].predictions - poor[0].labels).argmax()]
    assert any(line[:2] == ["| b/run", worst] and line[-1] == rf"{worst}\|a.wav" for line in lines)
    assert len(list(tmp_path.glob("*.svg"))) == 11 and "it leaks" in report
    texts = set(ElementTree.parse(tmp_path / "subgroups_m_r.svg").getroot().itertext())
    assert {"sex: $F^$ (n=20)", "sex: <M> (n=30)", "a/run"} <= texts


def test_a_comparison_replaces_its_own_files_only_and_repeats_exactly(tmp_path):
    run, out = store(tmp_path / "run", table("height", 1)), tmp_path / "out"
    studies.compare(run, out)
    first = {path.name: path.read_bytes() for path in out.iterdir()}
    (out / "roc_mine.svg").write_text("mine")
    other = studies.compare({"other": store(tmp_path / "other", table("mine", 1))})
    with pytest.raises(InputError, match="roc_mine.svg: exists, and hsjax compare did not write it"):
        other.write(out)
    dataclasses.replace(other, figures={}, markdown=other.markdown.split("![")[0]).write(out)
    assert {path.name for path in out.iterdir()} == {"comparison.md", "comparison.csv", "roc_mine.svg"}
    studies.compare(run, out)
    assert {path.name: path.read_bytes() for path in out.iterdir()} == first | {"roc_mine.svg": b"mine"}


AS = table("as", 1)


@pytest.mark.parametrize(
    ("other", "facts", "reason"),
    [
        (AS.select(np.arange(55)), {}, "different subjects for as: only a has r55, r56, r57 and 2 more"),
        (AS.select(AS.folds == "0"), {}, "b has not finished fold 1"),
        (
            dataclasses.replace(AS, ids=GROUPS).select(np.arange(0, 60, 2)),
            {"score_by": "patient"},
            "it scores patients",
        ),
        (dataclasses.replace(AS, labels=np.r_[0, AS.labels[1:]]), {}, "r0 is no as in b and as in a"),
        (dataclasses.replace(table("height", 1), task=Task("as")), {}, "numbers in b, but no as, as in a"),
        (table("height", 1), {}, "shares no task"),
    ],
)
def test_runs_on_other_subjects_or_labels_are_refused(tmp_path, other, facts, reason):
    with pytest.raises(InputError, match=reason):
        studies.compare([store(tmp_path / "a", AS), store(tmp_path / "b", other, **facts)], tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_runs_are_lined_up_whatever_their_order_of_classes_and_knowledge_of_groups(tmp_path):
    flipped = Predictions(
        Task("label", ("as", "no as"), "as"),
        IDS,
        IDS,
        IDS,
        IDS,
        1 - AS.labels,
        1 - AS.predictions,
        AS.probabilities[:, ::-1],
    )
    runs = {"a": store(tmp_path / "a", flipped), "b": store(tmp_path / "b", AS, table("height", 1))}
    matched = match_runs({name: read_scores(folder) for name, folder in runs.items()})
    a, b = matched.tasks["label"].values()
    assert a.score() == b.score() == pytest.approx(AS.score()) and a.groups.tolist() == GROUPS.tolist()
    assert (
        "a: its folds split some patients" in matched.warnings[0] and "height is not a task of a" in matched.warnings[2]
    )


def test_a_published_sweep_keeps_its_table(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[3] / "results/mcheart_claims", tmp_path / "sweep")
    published = pd.read_csv(folder / "comparison.csv", index_col="variant")
    assert "Difference from relcnn_1" in sweep.write_comparison(folder, dict.fromkeys(published.index))
    found = pd.read_csv(folder / "comparison.csv", index_col="variant")
    pd.testing.assert_frame_equal(found.iloc[:, : published.shape[1]], published, atol=1e-6)
    assert len(pd.read_csv(folder / "comparison_outcome.csv")) == len(published)


def test_a_sweep_has_the_columns_and_the_numbers_of_compare(tmp_path):
    runs = {name: store(tmp_path / name, table("as", noise)) for name, noise in {"a": 1, "b": 2, "c": 9}.items()}
    sweep.write_comparison(tmp_path, runs)
    studies.compare(runs, tmp_path / "out", metric="macc", against_first=True)
    swept, compared = pd.read_csv(tmp_path / "comparison.csv"), pd.read_csv(tmp_path / "out/comparison.csv")
    expected = compared.query("metric == 'macc' and (run == 'a' or versus == 'a')").reset_index(drop=True)
    pd.testing.assert_frame_equal(swept[compared.columns], expected)
    assert " ".join(swept.columns[:17]) == (
        "variant folds n macc macc_low macc_high accuracy sensitivity specificity f1 auroc "
        "difference difference_low difference_high task p_value p_holm"
    )


def test_a_sweep_lists_variants_that_cannot_be_paired(tmp_path):
    variants = {
        "first": AS,
        "noisy": table("as", 9),
        "one_fold": AS.select(AS.folds == "0"),
        "other": table("height", 1),
    }
    text = sweep.write_comparison(tmp_path, {name: store(tmp_path / name, scores) for name, scores in variants.items()})
    rows = list(csv.DictReader((tmp_path / "comparison.csv").read_text().splitlines()))
    assert [row["difference"] == "nan" for row in rows] == [False, False, True, True]
    assert float(rows[1]["p_holm"]) < 0.05 and "| other (height) |" in text


def test_a_sweep_file_keeps_windows_paths(tmp_path):
    (tmp_path / "list").write_text(r"a --init_from=C:\runs\new --other_sounds='\\host\my sounds'  # Why.")
    assert sweep.read_variants(tmp_path / "list") == {
        "a": [r"--init_from=C:\runs\new", r"--other_sounds=\\host\my sounds"]
    }


def test_a_full_disk_leaves_the_earlier_comparison_whole(tmp_path, monkeypatch):
    comparison = dataclasses.replace(studies.compare(store(tmp_path / "run", AS)), figures={})
    comparison.write(out := tmp_path / "out")
    before, room = {path.name: path.read_bytes() for path in out.iterdir()}, iter([True, False])

    def fsync(_):
        if not next(room):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(InputError, match="No space left"):
        dataclasses.replace(comparison, markdown="new", table=comparison.table[:1]).write(out)
    assert {path.name: path.read_bytes() for path in out.iterdir()} == before


def test_the_report_has_the_flow_the_cohort_and_what_the_sound_adds(tmp_path):
    ages = 30.0 + np.arange(60) // 2 + 20 * AS.labels
    infos = [
        RecordInfo(id_, id_, {"as": "as"}, group, "0", columns={"age": age})
        for id_, group, age in zip(IDS, GROUPS, ages, strict=True)
    ]
    infos.append(RecordInfo("kept.wav", "kept.wav", {"as": "as"}, "patient 90", "test"))
    lost = [
        LeftOut("unreadable", "bad.wav", "0"),
        LeftOut("no label", "x.wav", "91"),
        LeftOut("no file", "y.wav", "92"),
    ]
    subjects = Subjects.of(Dataset("folder", (), infos, [], "", covariates=("age",), left_out=tuple(lost)))
    runs = [
        store(tmp_path / "sound", table("as", 0.3), subjects=subjects, training={"0": {"calibration": {"as": 1}}}),
        store(tmp_path / "age", table("as", 9, 1), subjects=subjects, system="covariates"),
    ]
    (runs[0] / "flags.txt").write_text("--targets=AS\n--covariates=Age\n--sensitivity=0.9\n")
    comparison = studies.compare(runs)
    lines = [[cell.strip() for cell in line.split("|")[1:-1]] for line in comparison.markdown.splitlines()]
    assert ["Found", "63", "33", ""] in lines and ["Scored", "60", "30", ""] in lines
    assert ["Left out: unreadable", "1", "0", "bad.wav"] in lines and ["", "All", "no AS", "AS"] in lines
    assert ["Left out: kept for the test fold", "1", "1", "kept.wav"] in lines
    parts = ages[::2], ages[::2][AS.labels[::2] == 0], ages[::2][AS.labels[::2] == 1]
    assert ["Age: mean (SD)", *(f"{x.mean():.4g} ({x.std(ddof=1):.3g})" for x in parts)] in lines
    assert "sound minus age, is 0." in comparison.summary and "The sound adds to the covariates." in comparison.summary
    assert "sound: The predictions" in comparison.markdown and "a sensitivity of 90%" in comparison.markdown
    assert [figure.axes[0].get_title() for figure in comparison.figures.values()] == [
        "AS"
    ] * 3 and not comparison.warnings


def test_runs_on_different_splits_are_warned_of_and_tested_more_cautiously(tmp_path):
    other = table("as", 3, 1)
    moved = dataclasses.replace(other, folds=(np.arange(60) // 4 % 2).astype(str))
    same, different = (studies.compare([store(tmp_path / "a", AS), store(tmp_path / "b", b)]) for b in (other, moved))
    assert (
        not same.warnings
        and "different single splits" in different.warnings[0]
        and "--repeats=10" in different.warnings[0]
    )
    assert "one shared split" in same.summary and "one shared split" not in different.summary
    assert different.table.p_value.max() > 2 * same.table.p_value.max() and "Nadeau" in different.markdown


def test_a_plain_table_is_compared_as_its_run_would_be(tmp_path):
    run, other = store(tmp_path / "run", AS), table("as", 3, 1)
    expected = studies.compare({"run": run, "other": store(tmp_path / "other", other)}).table
    frame = pd.DataFrame({"ID": [f"audio/{id_.upper()}.wav" for id_ in IDS], "p_AS": other.probabilities[:, 1]})[::-1]
    frame.loc[60] = "r60", 0.5
    frame.to_csv(path := tmp_path / "table.csv", sep=";", decimal=",", encoding="utf-16")
    found = studies.compare({"other": path, "run": run})
    assert found.warnings == ["other: the runs do not score these of its rows, which are left out: r60 (row 62)"]
    scores = (t[t.versus == ""].query("run == 'other'").reset_index(drop=True) for t in (found.table, expected))
    pd.testing.assert_frame_equal(*scores, rtol=1e-4)
    alone = studies.compare(run / "predictions.csv").table.set_index("metric").value
    assert alone["auroc"] == pytest.approx(reference.roc_auc_score(AS.labels, AS.probabilities[:, 1]))


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda f: f[2:], "no row for r0, r1"),
        (lambda f: pd.concat([f, f[3:4]]), r"repeats r3 \(rows 5, 62\)"),
        (lambda f: f.replace("r7", "r77"), r"no row for r7; the runs do not score r77 \(row 9\)"),
        (lambda f: f.assign(p_as=f.p_as * 100), "row 2, column 'p_as': .* is no probability"),
        (lambda f: f.assign(p_as=f.p_as.mask(f.id == "r1")), "row 3, column 'p_as': has no value"),
        (lambda f: f.assign(**{"p_no as": f.p_as}), "add up to"),
        (lambda f: f.assign(p_mr=0.5), "'p_mr' is of no class"),
        (lambda f: f.assign(label=1 - AS.labels), "labels of as differ"),
        (lambda f: f.rename(columns={"p_as": "p_1"}), "needs p_no as and p_as"),
        (lambda f: f.drop(columns="id"), "neither a run folder nor a table"),
    ],
)
def test_a_faulty_table_is_refused_with_its_rows(tmp_path, edit, cause):
    edit(pd.DataFrame({"id": IDS, "p_as": AS.probabilities[:, 1]})).to_csv(tmp_path / "table.csv", index=False)
    with pytest.raises(InputError, match=cause):
        studies.compare([store(tmp_path / "run", AS), tmp_path / "table.csv"])


def test_a_sweep_tests_any_metric_and_draws_a_learning_curve(tmp_path):
    tables = {"all": table("as", 1), "half": table("as", 3)}
    for name, share in zip(tables, (1, 0.5), strict=True):
        (store(tmp_path / name, tables[name]) / "flags.txt").write_text(f"--targets=AS\n--training_share={share}\n")
    assert "learning_curve.svg" in sweep.write_comparison(tmp_path, tables, "auroc")
    areas = [reference.roc_auc_score(t.labels, t.probabilities[:, 1]) for t in tables.values()]
    assert pd.read_csv(tmp_path / "comparison.csv").difference[1] == pytest.approx(areas[1] - areas[0])
    assert {"AS", "AUROC (95% interval)"} <= set(
        ElementTree.parse(tmp_path / "learning_curve.svg").getroot().itertext()
    )
    with pytest.raises(InputError, match="no 'mae' to test"):
        sweep.write_comparison(tmp_path, tables, "mae")
