import dataclasses
import json
import shutil
import types
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import scipy.stats

from hsjax import InputError, cli, studies
from hsjax.cli.scores import print_scores
from hsjax.data import RecordInfo
from hsjax.data.records import STATES
from hsjax.evaluation import read_predictions
from hsjax.evaluation.sound_counts import SoundCounts, write_sound_scores
from hsjax.io.versioned import read_json, write_json
from hsjax.studies.comparison import sweep, tuning

RESULTS = Path(__file__).parents[3] / "results"
INFOS = [
    RecordInfo(f"r{i}", "", {}, f"patient {i // 3}", str(i // 3 % 5), "ab"[i < 60], columns={"sex": "fm"[i // 3 % 2]})
    for i in range(180)
]
DATASET = types.SimpleNamespace(infos=INFOS, subgroups=("sex",), spellings={"sex": "Sex"})


def counts(seed, skill=4):
    rng = np.random.default_rng(seed)
    found = rng.binomial(20, np.repeat(rng.beta(skill, 1, 60), 3))
    return SoundCounts.from_records(INFOS, np.column_stack([found, rng.poisson(2, 180), 20 - found]))


def store(folder, *tables, **facts):
    scores = write_sound_scores(folder, tables[0], dataset=DATASET, splits=dict(enumerate(tables)))
    common = {"system": "own", "dataset": "circor2022", "protocol": "cv", "folds": sorted(set(tables[0].folds))}
    write_json(folder / "metrics.json", common | facts | scores)
    return folder


def sheet(path, table, edit=lambda frame: frame):
    frame = pd.DataFrame(table.rows(), columns=["Id", "fold", "Found", "False", "Missed"])
    edit(frame).to_csv(path, index=False)
    return path


def f1(rows):
    found, false, missed = rows.sum(axis=0)
    return 2 * found / (2 * found + false + missed)


def test_runs_and_a_table_from_counts_to_report(tmp_path, capsys):
    a, b, c = counts(0), counts(1, skill=12), counts(2)
    seeds = [{"states": {"f1": 0.7}}, {"states": {"f1": 0.75}}]
    runs = [store(tmp_path / "a", a, per_seed=seeds), store(tmp_path / "b", b.select(np.arange(180)[::-1]))]
    runs.append(sheet(tmp_path / "c.csv", c, lambda frame: frame.assign(Id=frame.Id + ".wav")[::-1]))
    for _ in range(2):  # The second replaces the first.
        assert cli.main(["compare", *map(str, runs), f"--out_dir={tmp_path / 'out'}"]) == 0
    assert "warning" not in capsys.readouterr().err
    rows, report = pd.read_csv(tmp_path / "out/comparison.csv"), (tmp_path / "out/comparison.md").read_text("utf-8")
    own = rows.query("metric == 'f1' and versus.isna() and subgroup.isna()")
    assert own.value.tolist() == pytest.approx([f1(t.counts) for t in (a, b, c)], rel=1e-5)
    assert [own.low.iloc[0], own.high.iloc[0]] == pytest.approx(read_json(runs[0] / "metrics.json")["intervals"]["f1"])
    assert rows.query("run == 'c.csv' and subgroup_value == 'b' and metric == 'f1'").value.item() == pytest.approx(
        f1(c.counts[:60]), rel=1e-5
    )

    tests = rows.dropna(subset="p_value")
    assert tests.metric.tolist() == ["f1"] * 3 and (tests.p_value < 0.05).tolist() == [True, False, True]
    assert ((tests.low > 0) | (tests.high < 0)).tolist() == [True, False, True]
    assert tests.p_holm.min() == pytest.approx(3 * tests.p_value.min(), rel=1e-4)
    # A jackknife over patients gives the standard error independently.
    gaps = [f1(b.counts[kept]) - f1(a.counts[kept]) for kept in (a.groups != group for group in set(a.groups))]
    reach = scipy.stats.t.ppf(0.975, 59) * np.sqrt(59) * np.std(gaps)
    assert tests.high.iloc[0] - tests.value.iloc[0] == pytest.approx(reach, rel=0.07)

    assert f"| {f1(a.counts):.3f}    | 0.700, 0.750 |" in report and "3,600 labelled S1 and S2" in report
    texts = set(ElementTree.parse(tmp_path / "out/f1_states.svg").getroot().itertext())
    assert {"All (n=180)", "source: b (n=60)", "Sex: f (n=90)", "c.csv", "F1 (95% interval)"} <= texts


def test_an_old_folder_of_fit_segmenter_gets_its_patients_back():
    folder = RESULTS / "segmenter_circor2022_cv"
    comparison, stored = studies.compare(folder), json.loads((folder / "metrics.json").read_text())
    assert not comparison.warnings and "2614 recordings" in comparison.summary
    for row in comparison.table.itertuples():
        assert [row.value, row.low, row.high] == pytest.approx(
            [stored["pooled"][row.metric], *stored["intervals"][row.metric]]
        )


def test_repeats_and_other_splits_widen_the_test(tmp_path):
    a, b = counts(0), counts(1)

    def width(ours, theirs):
        found = studies.compare([store(tmp_path / "a", *ours), store(tmp_path / "b", *theirs)])
        row = found.table.dropna(subset="p_value").iloc[0]
        return row.high - row.low, found.warnings

    single, _ = width([a], [b])
    assert width([a, a], [b, b]) == (pytest.approx(single * np.sqrt(1 / 2 + 5 / 4)), [])
    other, (warning,) = width([a], [dataclasses.replace(b, folds=(np.arange(180) // 36).astype(str))])
    assert other == pytest.approx(single * 1.5) and "different single splits" in warning


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda f: f.drop([3, 4]), "it has no row for r3, r4"),
        (lambda f: pd.concat([f, f[:1]]), r"it repeats r0 \(rows 2, 182\)"),
        (
            lambda f: f.assign(Missed=f.Missed + (f.Id == "r7")),
            r"\(found \+ missed\) differ for r7; r7 has 21 in t.csv and 20",
        ),
        (lambda f: f.assign(Found=-f.Found), "row 2.* is not a whole number of sounds"),
        (lambda f: f.assign(Found=f.Found + 0.5), "row 2.* is not a whole number of sounds"),
        (lambda f: f.drop(columns="Missed"), "for a segmenter id, found, false and missed"),
        (
            lambda f: f.assign(p_ill=0.5),
            r"segmenters \(a\) cannot be compared with runs that predict a class.*\(t.csv\)",
        ),
    ],
)
def test_a_table_that_does_not_fit_is_refused(tmp_path, edit, message):
    with pytest.raises(InputError, match=message):
        studies.compare([store(tmp_path / "a", counts(0)), sheet(tmp_path / "t.csv", counts(1), edit)])


def test_folders_that_do_not_fit_are_refused(tmp_path):
    a = store(tmp_path / "a", table := counts(0))
    with pytest.raises(InputError, match="b has not finished fold 0, so .* only a has r0, r1, r105 and 33 more"):
        studies.compare([a, store(tmp_path / "b", table.select(table.folds != "0"))])
    with pytest.raises(InputError, match=r"segmenters \(a\) cannot be compared"):
        studies.compare([RESULTS / "baseline_yaseen_cv", a])
    with pytest.raises(InputError, match="segmenters have no 'auroc'"):
        studies.compare(a, metric="auroc")
    with pytest.raises(InputError, match="scores a segmenter"):
        read_predictions(a)
    text = (a / "counts.csv").read_text()
    for damaged, message in [
        (text.replace("r1,", "r0,"), "repeats r0"),
        (text[: text.index("r179")], "has 179 rows, but metrics.json counts 180"),
        (text.replace("r5,1,", "r5,1,-"), "a count of r5 is not"),
        (text.replace("r5,", "x,"), "subjects.csv: has no row for x"),
    ]:
        (a / "counts.csv").write_text(damaged)
        with pytest.raises(InputError, match=message):
            studies.compare(a)


def test_extra_rows_and_unknown_patients_are_named(tmp_path):
    table = counts(0)
    run, whole = store(tmp_path / "a", table.select(np.arange(179))), sheet(tmp_path / "t.csv", table)
    assert studies.compare([run, whole]).warnings == [
        "t.csv: the runs do not score these of its rows, which are left out: r179 (row 181)"
    ]
    assert "each counts as independent" in studies.compare(whole).warnings[0]
    grouped = studies.compare(sheet(tmp_path / "g.csv", table, lambda frame: frame.assign(Group=table.groups)))
    assert not grouped.warnings and "180 recordings of 60 patients" in grouped.summary
    table.counts[179] = 0
    assert "179 recordings" in studies.compare([store(tmp_path / "unlabelled", table), run]).summary


def test_a_sweep_of_segmenters_tests_f1(tmp_path):
    a, b = counts(0), counts(1, skill=12)
    for name, table in {"a": a, "b": b, "fewer": b.select(np.arange(90))}.items():
        store(tmp_path / name, table)
    assert "| F1 [95% interval] | Difference from a | Sensitivity | Precision |" in sweep.write_comparison(
        tmp_path, ["a", "b", "fewer"]
    )
    rows = pd.read_csv(tmp_path / "comparison.csv")
    assert rows.difference[1] == pytest.approx(f1(b.counts) - f1(a.counts), rel=1e-5) and rows.p_value[1] < 0.05
    assert np.isnan(rows.difference[2]) and rows.f1[2] == pytest.approx(f1(b.counts[:90]), rel=1e-5)


@pytest.mark.parametrize(("tasks", "message"), [((STATES,), "own labels each frame"), ((), "own has no task")])
def test_a_tuning_says_what_it_needs(monkeypatch, tasks, message):
    monkeypatch.setattr(tuning, "split_data", lambda *_: (types.SimpleNamespace(tasks=tasks), []))
    with pytest.raises(InputError, match=message):
        tuning._require_two_classes(types.SimpleNamespace(name="own"), None, None)


def test_a_segmenters_scores_are_printed(tmp_path, capsys):
    a, b = counts(0), counts(1)
    print_scores(
        read_json(store(tmp_path, a, b, per_seed=[{"states": {"f1": x}} for x in (0.7, None)]) / "metrics.json")
    )
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert lines[0].startswith("180 recordings of 60 patients in folds 0, 1, 2, 3, 4; means over 2 splits")
    assert lines[2].startswith(f"f1 {(f1(a.counts) + f1(b.counts)) / 2:.3f} [")
    assert f"f1 by seed, on the first split: 0.700, n/a; ensemble {f1(a.counts):.3f}" in lines
    assert [line.split(" f1")[0] for line in lines[-4:]] == [
        "source: a (n=120)",
        "source: b (n=60)",
        "sex: f (n=90)",
        "sex: m (n=90)",
    ]


def test_each_seed_of_a_classifier_stands_beside_the_ensemble(tmp_path, capsys):
    folder = shutil.copytree(RESULTS / "baseline_yaseen_cv", tmp_path / "run")
    metrics = read_json(folder / "metrics.json") | {"tasks": ["valve"]}
    metrics["per_seed"] = [{"valve": {"accuracy": x, "auroc": x + 0.1, "f1": 0.1}} for x in (0.5, 0.6)]
    write_json(folder / "metrics.json", metrics)
    print_scores(metrics)
    accuracy, auroc = (f"{metrics['pooled'][name]:.3f}" for name in ("accuracy", "auroc"))
    shown = f"accuracy by seed: 0.500, 0.600; ensemble {accuracy}\nauroc by seed: 0.600, 0.700; ensemble {auroc}\n"
    assert shown in capsys.readouterr().out
    assert f"| run | AUROC | {auroc} | 0.600, 0.700 |" in " ".join(studies.compare(folder).markdown.split())


def test_a_run_with_no_task_has_only_losses(tmp_path, capsys):
    first = {"epochs": 3, "validation_masked": 0.0001234, "validation_loss": 0.5, "validation_score": None}
    training = {"0": first, "1": first | {"further_seeds": [{"validation_loss": 0.25}]}, "final": {"epochs": 3}}
    write_json(tmp_path / "metrics.json", {"tasks": [], "folds": [], "training": training})
    print_scores(read_json(tmp_path / "metrics.json"))
    assert capsys.readouterr().out.splitlines()[1:] == [
        "fold 0: validation loss 0.5, masked 0.0001234",
        "fold 1, seed 1 of 2: validation loss 0.5, masked 0.0001234",
        "fold 1, seed 2 of 2: validation loss 0.25",
        "fold final: no validation",
    ]
    with pytest.raises(InputError, match="has no predictions, because it was trained with no task"):
        studies.compare(tmp_path)
