import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hsjax import InputError
from hsjax.cli.scores import report_scores
from hsjax.data import Dataset, RecordInfo, Task
from hsjax.data.records import MURMUR, OUTCOME
from hsjax.evaluation import Predictions, fonts, plots, read_predictions
from hsjax.evaluation.intervals import percentiles
from hsjax.evaluation.score_files import summarize_tasks, task_summaries, write_scores
from hsjax.evaluation.subjects import Subjects
from hsjax.io.versioned import write_json

ROOT = Path(__file__).parents[2]
INFOS = [
    RecordInfo(
        f"{n}_{site}.wav", f"-{n}", group=f"patient {n // 2}", source="a", columns={"sex": "FM"[n % 2]} if n else {}
    )
    for n in range(40)
    for site in ("AV", "MV")
]
SUBJECTS = Subjects.of(Dataset("folder", (), INFOS, [], "", subgroups=("sex",)))


def table(rng, task):
    ids, groups = (np.array([getattr(info, name) for info in INFOS[::2]]) for name in ("subject", "group"))
    columns = ids, np.full(40, "0"), groups, np.full(40, "a")
    if task.is_numeric:
        return Predictions(task, *columns, *rng.normal(size=(2, 40)), np.zeros((40, 0)))
    p = rng.dirichlet(np.ones(2), 40)
    return Predictions(task, *columns, np.arange(40) // 2 % 2, p.argmax(1), p)


def test_tasks_of_any_name_are_written_and_read_back(rng, tmp_path):
    tables = [table(rng, Task("n/$x^$")), table(rng, Task("n", ("-", "+"), "+"))]
    write_json(tmp_path / "metrics.json", metrics := write_scores(tmp_path, tables, subjects=SUBJECTS))
    assert metrics["n"] == 40 and metrics["headline"] == "r2" and metrics["tasks"] == ["n/$x^$", "n"]
    assert {path.stem for path in tmp_path.glob("*.png")} == {
        *("predicted", "bland_altman", "subgroups", "roc_n", "confusion_n", "subgroups_n")
    }
    assert (tmp_path / "predictions.csv").read_text().startswith("id,fold,label,prediction\n")
    for found, written in zip(read_predictions(tmp_path), tables, strict=True):
        assert found.task == written.task
        pd.testing.assert_frame_equal(found.to_frame(), written.to_frame(), rtol=1e-6)
    assert list(tables[1].to_frame()) == ["id", "fold", "label", "prediction", "p_-", "p_+", "group", "source"]
    stored = Subjects.read(tmp_path / "subjects.csv")
    assert stored == SUBJECTS and stored.files["-3"] == ["3_AV.wav", "3_MV.wav"]
    by_sex = task_summaries(metrics)["n"]["per_subgroup"]["sex"]
    assert {value: part["n"] for value, part in by_sex.items()} == {"F": 19, "M": 20, "missing": 1}
    assert by_sex["M"]["pooled"]["accuracy"] == np.mean((tables[1].labels == tables[1].predictions)[1::2])


def test_no_task_overwrites_a_key_of_the_main_one(rng):
    main = table(rng, Task("main", ("no", "yes"), "yes"))
    alone = summarize_tasks([main], SUBJECTS)
    others = [table(rng, Task(name)).select(np.arange(2)) for name in alone]
    metrics = summarize_tasks([main, *others], SUBJECTS)
    np.testing.assert_equal({name: metrics[name] for name in alone}, alone | {"tasks": ["main", *alone]})
    assert [summary["n"] for summary in task_summaries(metrics).values()] == [40] + [2] * len(others)


def test_every_task_and_subgroup_is_printed(rng, capsys):
    tables = [table(rng, Task("as", ("no as", "as"), "as")), table(rng, Task("height"))]
    report_scores(tables, {"dataset": "folder", "score_by": "patient"}, "", subjects=SUBJECTS)
    printed = capsys.readouterr().out
    assert printed.startswith("40 patients in folds 0;") and "height (40 patients)" in printed
    assert f"{tables[1].score()['mae']:.3f} [" in printed and printed.count("sex: M (n=20)") == 2


@pytest.mark.parametrize("name", ["mcheart_circor2022_paper_tuned", "panet_cinc2016_windows", "murmur_yaseen_unseen"])
def test_published_intervals_follow_from_what_is_read(name, caplog):
    published, tables = (
        json.loads((ROOT / "results" / name / "metrics.json").read_text()),
        read_predictions(ROOT / "results" / name),
    )
    for table, summary in zip(tables, task_summaries(published).values(), strict=True):
        found = {metric: percentiles(draws) for metric, draws in table.resampled_scores().items()}
        for metric, interval in summary["intervals"].items():
            assert found[metric] == pytest.approx(interval, abs=1e-4 if metric.startswith("au") else 1e-12)
    assert not caplog.text and ("circor" not in name or [table.task for table in tables] == [MURMUR, OUTCOME])


def test_a_stored_run_or_tuning_is_read_at_full_precision_with_its_groups(tmp_path):
    run = ROOT / "tests/training/stored_run"
    columns = json.loads((run / "fold_0/predictions.json").read_text())["tasks"]["diagnosis"]
    shutil.copytree(run, tmp_path / "trials/best", ignore=shutil.ignore_patterns("model"))
    shutil.copy(run / "predictions.csv", tmp_path)
    write_json(tmp_path / "metrics.json", json.loads((run / "metrics.json").read_text()) | {"chosen": {"0": "best"}})
    for folder in run, tmp_path:
        assert read_predictions(folder)[0].columns() == columns


def test_lost_groups_and_damaged_files_are_reported(rng, tmp_path, caplog):
    written = table(rng, Task("as", ("no as", "as"), "as"))
    report_scores(written, {"dataset": "folder"}, str(tmp_path))
    (tmp_path / "subjects.csv").unlink()
    assert len(set(read_predictions(tmp_path)[0].groups)) == 40 and "come from 20 patients" in caplog.text
    damaged = {
        written.select(np.arange(30)).to_csv(): "has 30 rows",
        written.to_csv()[:-30]: "missing or damaged",
        dataclasses.replace(written, probabilities=np.full((40, 2), np.nan)).to_csv(): "not a finite number",
    }
    for text, cause in damaged.items():
        (tmp_path / "predictions.csv").write_text(text)
        with pytest.raises(InputError, match=f"predictions.csv: .*{cause}"):
            read_predictions(tmp_path)


def test_further_splits_are_read_back_from_plain_files(rng, tmp_path):
    task = Task("as", ("no as", "as"), "as")
    splits = {seed: [table(rng, task)] for seed in (3, 4, 5)}
    write_json(tmp_path / "metrics.json", metrics := write_scores(tmp_path, splits[3], splits=splits))
    rows = pd.concat(
        [pd.read_csv(tmp_path / "predictions.csv").assign(fold_seed=3), pd.read_csv(tmp_path / "repeats.csv")]
    )
    by_seed = (rows.label == rows.prediction).groupby(rows.fold_seed).mean()
    assert metrics["fold_seeds"] == by_seed.index.tolist() and metrics["pooled"]["accuracy"] == pytest.approx(
        by_seed.mean()
    )
    assert [split.score()["accuracy"] for split in read_predictions(tmp_path)[0].splits] == by_seed.tolist()
    rows[rows.fold_seed == 4].to_csv(tmp_path / "repeats.csv")
    with pytest.raises(InputError, match="repeats.csv, fold seed 5: has 0 rows"):
        read_predictions(tmp_path)


def test_a_label_gets_a_font_that_has_it_or_one_notice(recwarn, caplog):
    fonts.warn_once.cache_clear()
    figure = plots.NotebookFigure(figsize=(1, 1))
    script_g = figure.text(0, 0, "\u210a")  # Matplotlib ships it, but not in its usual font.
    plots.render(figure, "png")
    assert len(script_g.get_fontfamily()) == 2 and not caplog.records
    figure.text(0, 0, "主动脉瓣狭窄 \U00030edd\U00011f04")
    for kind in "svg", "png", "png":
        plots.render(figure, kind)
    assert len(caplog.records) == 1 and not recwarn.list
