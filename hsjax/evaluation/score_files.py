"""Writing and reading a folder's scores: `metrics.json`, each task's `predictions.csv`, and `subjects.csv`."""

import dataclasses
import logging
import os
import re
import urllib.parse
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hsjax.compat import scores as compat
from hsjax.data.datasets.fold_tables import fold_table
from hsjax.data.records import DIAGNOSIS, MURMUR, OUTCOME, VALVE, Task
from hsjax.errors import InputError
from hsjax.evaluation import spelling
from hsjax.evaluation.challenge import challenge_scores
from hsjax.evaluation.formatting import interval_of, scores_sounds
from hsjax.evaluation.predictions import Predictions
from hsjax.evaluation.subjects import Subjects, read_columns
from hsjax.io.storage import remove, write_text
from hsjax.io.versioned import read_json

# The top-level keys of `metrics.json`. A further task of such a name is stored under "task:<name>".
_TAKEN_KEY = re.compile(
    r"format_version|system|dataset|protocol|folds|training|chosen|warnings|score_by|tasks|challenge|classes|positive"
    r"|weights|n|n_groups|n_patients|headline|pooled|(widened_)?intervals|confusion|per_(class|fold|source|subgroup)"
    r"|mean_over_(folds|sources)|fold_seeds|per_split|per_seed|within_folds|is_refitted|spellings|task:.*",
    re.DOTALL,
)
_LONGEST_STEM = 40  # Characters, of up to four bytes each.

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class StoredScores:
    """A folder's `metrics.json`, its predictions with the main task's first, and its subjects and flags if known."""

    metrics: dict[str, Any]
    tables: list[Predictions]
    subjects: Subjects
    flags: Mapping[str, str] = dataclasses.field(default_factory=dict)


def write_scores(
    folder: Path,
    tables: Sequence[Predictions],
    *,
    subjects: Subjects | None = None,
    splits: Mapping[int, Sequence[Predictions]] | None = None,
) -> dict[str, Any]:
    """Writes each task's predictions and plots, and `subjects.csv`. Returns their part of `metrics.json`.

    Args:
        folder: Where to write.
        tables: A table per task, the main one first.
        subjects: Their files, and the subgroups by which the scores are broken down.
        splits: The tables of each split into folds, by its fold seed. The first are `tables`.
    """
    from hsjax.evaluation import plots, study_plots  # Matplotlib is slow to import.

    seeds, further = list(splits or ()), list((splits or {}).values())[1:]
    tables = [table.with_repeats([split[at] for split in further]) for at, table in enumerate(tables)]
    metrics: dict[str, Any] = summarize_tasks(tables, subjects) | ({"fold_seeds": seeds} if seeds else {})
    write_predictions(folder, tables, subjects, seeds)
    styles = {"": next(study_plots.run_styles())}
    # A run writes its flags.txt last.
    described = read_json(folder / "run.json").get("run_options", {}) if (folder / "run.json").exists() else {}
    spellings = spelling.of_run(metrics, read_flags(folder) | described)
    shown = [spelling.respelt(table.splits[0], spellings) for table in tables]
    for table, suffix, summary in zip(shown, suffixes(metrics["tasks"]), task_summaries(metrics).values(), strict=True):
        if table.task.is_numeric:
            drawn = {"predicted": study_plots.predicted_plot({"": table}, styles)}
            drawn["bland_altman"] = study_plots.bland_altman_plot({"": table}, styles)
        else:
            drawn = {"roc": plots.roc_curves(table), "confusion": plots.confusion_plot(table)}
        if "per_subgroup" in summary:
            points = _subgroup_points(summary, study_plots.subgroup_metric(table.task), spellings)
            drawn["subgroups"] = study_plots.subgroup_plot(table.task, {"": points}, styles)
        else:
            remove(folder / f"subgroups{suffix}.png")
        for name, figure in drawn.items():
            plots.save(figure, folder / f"{name}{suffix}.png")
    return metrics


def write_predictions(
    folder: Path, tables: Sequence[Predictions], subjects: Subjects | None = None, fold_seeds: Sequence[int] = ()
) -> None:
    """Writes each task's predictions and subjects, without plots."""
    for table, suffix in zip(tables, suffixes([table.task.name for table in tables]), strict=True):
        write_text(folder / f"predictions{suffix}.csv", table.to_csv())
        if table.repeats:
            write_text(folder / f"repeats{suffix}.csv", table.repeats_to_csv(fold_seeds or range(len(table.splits))))
        else:
            remove(folder / f"repeats{suffix}.csv")
    write_text(folder / "subjects.csv", (subjects or Subjects()).to_csv(tables))
    if subjects and subjects.left_out is not None:
        write_text(folder / "left_out.csv", subjects.left_out_to_csv(tables))


def summarize_tasks(tables: Sequence[Predictions], subjects: Subjects | None = None) -> dict[str, Any]:
    """Returns the scores in `metrics.json`: the main task's at the top level, and each other's under its name."""
    metrics: dict[str, Any] = {"tasks": [table.task.name for table in tables]}
    for table in tables:
        summary, name = table.summarize(), table.task.name
        if subjects and subjects.subgroups:
            summary["per_subgroup"] = subjects.score_subgroups(table)
        metrics |= summary if table is tables[0] else {f"task:{name}" if _TAKEN_KEY.fullmatch(name) else name: summary}
    if subjects and subjects.spellings:
        metrics["spellings"] = dict(subjects.spellings)
    by_task = {table.task: table for table in tables}
    if MURMUR in by_task and OUTCOME in by_task:
        metrics["challenge"] = challenge_scores(by_task[MURMUR], by_task[OUTCOME])
    return metrics


def task_summaries(metrics: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Returns each task's part of a `metrics.json` by name. A file without `tasks` leaves its main task unnamed."""
    main, *others = metrics.get("tasks") or compat.task_names(metrics)
    return {main: metrics} | {name: metrics.get(f"task:{name}") or metrics[name] for name in others}


def suffixes(names: Sequence[str]) -> list[str]:
    """Returns what each task adds to the names of its files. The main task adds nothing."""
    return ["", *(f"_{stem}" for stem in file_stems(names[1:]))]


def file_stems(names: Sequence[str]) -> list[str]:
    """Turns users' text into parts of file names that are valid, and distinct, on every system.

    Examples:
        >>> file_stems(["as", "lv/rv", "LV:RV"])
        ['as', 'lv_rv', 'LV_RV_']
    """
    stems: list[str] = []
    for name in names:
        stem = re.sub(r'[<>:"/\\|?*\x00-\x1f]', "_", name)[:_LONGEST_STEM]
        while stem.casefold() in map(str.casefold, stems):
            stem += "_"
        stems.append(stem)
    return stems


def read_predictions(folder: str | os.PathLike[str]) -> list[Predictions]:
    """Reads the held-out predictions of each task, the main one first, with any further splits as `repeats`.

    If the folder does not say which subjects are related, each gets a group of its own, and a warning is logged.

    Args:
        folder: A run folder, a folder of `hsjax tune` or of `hsjax evaluate --out_dir`, or one of `results/`.
    """
    stored = read_scores(Path(folder).expanduser())
    if len(set(stored.tables[0].groups)) > stored.metrics.get("n_groups", np.inf):
        _log.warning("warning: %s: %s", folder, unknown_groups(stored.metrics))
    return stored.tables


def unknown_groups(metrics: dict[str, Any]) -> str:
    """Returns the warning for a folder that does not store which subjects are related."""
    return (
        f"its {metrics['n']} rows come from {metrics['n_groups']} patients or groups, but it does not say which, so "
        "they count as independent and new intervals and p-values are too small; run its command again to store them"
    )


def read_metrics(folder: Path) -> dict[str, Any]:
    """Reads a finished folder's `metrics.json`."""
    if not (folder / "metrics.json").is_file():
        cause = "has no metrics.json, so it is not a finished run" if folder.is_dir() else "no such folder"
        raise InputError(
            f"{folder}: {'the run is unfinished; its command resumes it' if _was_started(folder) else cause}"
        )
    return read_json(folder / "metrics.json")


def holds_sounds(folder: Path, metrics: dict[str, Any]) -> bool:
    """Tells whether a folder scores a segmenter. That of `hsjax fit_segmenter` names no task, and trains no network."""
    is_fit = not metrics.keys() & {"classes", "tasks", "training"} and (folder / "counts.csv").exists()
    return is_fit or scores_sounds(metrics)


def seed_scores(metrics: dict[str, Any], task: str) -> dict[str, tuple[list[float | None], float | None]]:
    """Returns each seed's headline score and any AUROC, and the ensemble's, all on the first split.

    It is empty for a run with one seed.
    """
    seeds = metrics.get("per_seed")
    if not isinstance(seeds, list) or not (summary := task_summaries(metrics).get(task)):
        return {}
    together = summary.get("per_split", [summary["pooled"]])[0]
    names = (name for name in (summary["headline"], "auroc") if any(name in seed.get(task, ()) for seed in seeds))
    return {name: ([seed.get(task, {}).get(name) for seed in seeds], together[name]) for name in names}


def read_scores(folder: Path) -> StoredScores:
    """Reads a folder's metrics, predictions and subjects."""
    metrics = read_metrics(folder)
    if metrics.get("tasks") == []:
        raise InputError(
            f"{folder}: has no predictions, because it was trained with no task, as in pretraining; its validation "
            "losses are in metrics.json. Score a run that starts from it with --init_from"
        )
    if holds_sounds(folder, metrics):
        raise InputError(
            f"{folder}: scores a segmenter, so it has no predictions of classes; its counts.csv has a row per recording"
        )
    if "classes" not in metrics:
        raise InputError(f"{folder}: holds no held-out predictions, as after --validation_only")
    metrics = compat.with_warnings(metrics, folder) | {"is_refitted": (folder / "frozen/metrics.json").exists()}
    for trial in sorted(folder.glob("trials/*/metrics.json"))[:1]:  # It says how a tuning's variants decide.
        metrics["training"] = read_json(trial).get("training", {})
    subjects = Subjects.read(folder / "subjects.csv") if (folder / "subjects.csv").exists() else Subjects()
    try:
        summaries, folds, tables = task_summaries(metrics), _fold_files(folder, metrics), []
        for (name, summary), suffix in zip(summaries.items(), suffixes(list(summaries)), strict=True):
            task = _task(name or next((key for fold in folds for key in fold), ""), summary)
            path = folder / f"predictions{suffix}.csv"
            table = _as_table(path, read_columns(path, _headings(task)), task, summary["n"])
            table = _with_groups(table, subjects if subjects.groups else public_subjects(metrics, table.ids))
            table = _at_full_precision(table, [fold[task.name] for fold in folds if task.name in fold])
            if len(seeds := metrics.get("fold_seeds", ())) > 1:
                table = _with_repeats(table, folder / f"repeats{suffix}.csv", seeds[1:])
            tables.append(table)
    except (KeyError, TypeError) as error:
        raise InputError(f"{folder}: its scores are damaged ({error!r})") from error
    return StoredScores(metrics, tables, subjects, read_flags(folder))


def read_flags(folder: Path) -> dict[str, str]:
    """Returns a run's flags by name. A tuning's are those of a trial."""
    paths = [path for path in (folder / "flags.txt", *sorted(folder.glob("trials/*/flags.txt"))) if path.is_file()]
    return dict(re.findall(r"(?m)^--(\w+)=(.*)$", paths[0].read_text("utf-8", "replace"))) if paths else {}


def _subgroup_points(
    summary: dict[str, Any], metric: str, spellings: spelling.Spellings
) -> dict[tuple[str, str, int], list[float]]:
    parts = {("", ""): summary} | {
        (spelling.spelt(c, spellings), spelling.spelt(v, spellings)): part
        for c, values in summary["per_subgroup"].items()
        for v, part in values.items()
    }
    return {(*key, part["n"]): [part["pooled"][metric], *interval_of(part, metric)] for key, part in parts.items()}


def _was_started(folder: Path) -> bool:
    return (folder / "run.json").exists() or (folder / "trials").is_dir()


def _fold_files(folder: Path, metrics: dict[str, Any]) -> list[dict[str, Any]]:
    """Returns each fold's columns by task, where they were kept. A tuning keeps them in its chosen variants."""
    found = []
    for fold in metrics.get("folds", []):
        homes = (
            [folder / p / metrics["chosen"][fold] for p in ("chosen", "trials")] if "chosen" in metrics else [folder]
        )
        paths = [home / f"fold_{urllib.parse.quote(fold, safe='')}" / "predictions.json" for home in homes]
        found += [read_json(path)["tasks"] for path in paths if path.exists()][:1]
    return found


def _task(name: str, summary: dict[str, Any]) -> Task:
    classes = tuple(summary["classes"])
    if "positive" in summary:
        return Task(name, classes, summary["positive"], summary["weights"] and tuple(summary["weights"]))
    known = next((task for task in (MURMUR, OUTCOME, VALVE) if task.classes == classes), Task(DIAGNOSIS.name, classes))
    weights = known.weights if "weighted_accuracy" in summary["pooled"] else None
    return Task(name or known.name, classes, compat.positive_class(summary, known.positive), weights)


def _headings(task: Task) -> list[str]:
    return ["id", "fold", "label", "prediction", *(f"p_{name}" for name in task.classes)]


def _with_repeats(table: Predictions, path: Path, seeds: Sequence[int]) -> Predictions:
    columns, repeats = read_columns(path, ["fold_seed", *_headings(table.task)]), []
    rows: dict[str, list[int]] = {}
    for row, seed in enumerate(columns["fold_seed"]):
        rows.setdefault(seed, []).append(row)
    for seed in map(str, seeds):
        part = {name: [cells[row] for row in rows.get(seed, ())] for name, cells in columns.items()}
        repeat = _as_table(f"{path}, fold seed {seed}", part, table.task, len(table.ids))
        if not np.array_equal(repeat.ids, table.ids) or not np.allclose(repeat.labels, table.labels, rtol=1e-6):
            raise InputError(f"{path}, fold seed {seed}: its ids or labels are not those of the first split")
        repeats.append(dataclasses.replace(repeat, labels=table.labels, groups=table.groups, sources=table.sources))
    return dataclasses.replace(table, repeats=tuple(repeats))


def _as_table(path: Path | str, columns: Mapping[str, list[str]], task: Task, n: int) -> Predictions:
    ids, headings = np.array(columns["id"]), _headings(task)[4:]
    if not len(ids) == len(set(ids)) == n:
        raise InputError(f"{path}: has {len(ids)} rows with {len(set(ids))} ids, but metrics.json counts {n}")
    try:
        labels, predictions = (
            np.array(columns[name], float)
            if task.is_numeric
            else np.array([task.classes.index(c) for c in columns[name]])
            for name in ("label", "prediction")
        )
        probabilities = np.array([columns[name] for name in headings], float).reshape(-1, n).T
        np.asarray_chkfinite(np.column_stack([labels, predictions, probabilities]))
    except ValueError as error:
        raise InputError(f"{path}: a cell is not a finite number, or not a class that metrics.json lists") from error
    return Predictions(task, ids, np.array(columns["fold"]), ids, np.full(n, ""), labels, predictions, probabilities)


def _with_groups(table: Predictions, subjects: Subjects) -> Predictions:
    groups = np.array([subjects.groups.get(id_, id_) for id_ in table.ids])
    return dataclasses.replace(table, groups=groups, sources=np.array([subjects.sources.get(i, "") for i in table.ids]))


def public_subjects(metrics: dict[str, Any], ids: np.ndarray) -> Subjects:
    """Looks up the groups of a public data set. A window belongs to the record before its `@`."""
    dataset, records = metrics.get("dataset"), {id_: id_.partition("@")[0] for id_ in ids}
    if dataset == "yaseen":
        clips = {id_: re.fullmatch(r"New_(\w+)_(\d+)", record) for id_, record in records.items()}
        groups = {id_: f"{clip[1]}_{(int(clip[2]) - 1) // 5}" for id_, clip in clips.items() if clip}
        return Subjects(groups, dict.fromkeys(ids, dataset))
    known = fold_table(dataset) if dataset in ("cinc2016", "circor2022") else {}
    if dataset == "circor2022":  # A recording's name starts with its patient's.
        records = {id_: record.partition("_")[0] for id_, record in records.items()}
    groups = {id_: known[record][0] for id_, record in records.items() if record in known}
    return Subjects(groups, {id_: id_[0] for id_ in ids if dataset == "cinc2016"})


def _at_full_precision(table: Predictions, parts: list[dict[str, list[Any]]]) -> Predictions:
    """Returns the unrounded numbers of the folds' files if they match the table, and otherwise the table."""
    exact = Predictions.join(table.task, parts) if parts else table
    is_same = np.array_equal(exact.ids, table.ids) and all(
        np.allclose(getattr(exact, name), getattr(table, name), rtol=1e-6, atol=1e-9)
        for name in ("labels", "predictions", "probabilities")
    )
    return exact if is_same else table
