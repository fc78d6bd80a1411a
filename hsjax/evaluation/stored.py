"""Reading back the predictions of a run, a tuning or an evaluation."""

import dataclasses
import logging
import os
import re
import urllib.parse
from pathlib import Path
from typing import Any

import numpy as np

from hsjax.data.datasets.fold_tables import fold_table
from hsjax.data.records import DIAGNOSIS, MURMUR, OUTCOME, VALVE, Task
from hsjax.errors import InputError
from hsjax.evaluation.predictions import Predictions
from hsjax.evaluation.score_files import suffixes, task_summaries
from hsjax.evaluation.subjects import Subjects, read_columns
from hsjax.io.versioned import read_json

UNRECORDED_START = (
    "the run started from one that does not record what it was trained on; if that included any of the scored "
    "recordings, the scores leak"
)

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class StoredScores:
    """A folder's `metrics.json`, its predictions with the main task's first, and its `subjects.csv` if it has one."""

    metrics: dict[str, Any]
    tables: list[Predictions]
    subjects: Subjects


def read_predictions(folder: str | os.PathLike[str]) -> list[Predictions]:
    """Reads the held-out predictions of each task, the main one first.

    If the folder does not say which subjects are related, each gets a group of its own, and a warning is logged.

    Args:
        folder: A run folder, a folder of `hsjax tune` or of `hsjax evaluate --out_dir`, or one of `results/`.
    """
    stored = read_scores(Path(folder).expanduser())
    if len(set(stored.tables[0].groups)) > stored.metrics.get("n_groups", np.inf):
        _log.warning("warning: %s: %s", folder, unknown_groups(stored.metrics))
    return stored.tables


def unknown_groups(metrics: dict[str, Any]) -> str:
    """Says what it means that a folder has lost its groups."""
    return (
        f"its {metrics['n']} rows come from {metrics['n_groups']} patients or groups, but it does not say which, so "
        "they count as independent and new intervals and p-values are too small; run its command again to store them"
    )


def has_unrecorded_start(description: dict[str, Any]) -> bool:
    """Tells from a run's description whether it goes back to a run that kept no record of its recordings."""
    ancestors = description.get("ancestors", [{"is_recorded": "initial_weights" not in description}])
    return not all(own["is_recorded"] for own in ancestors)


def read_scores(folder: Path) -> StoredScores:
    """Reads all that a folder holds about its scores."""
    if not (folder / "metrics.json").is_file():
        cause = "has no metrics.json, so it is not a finished run" if folder.is_dir() else "no such folder"
        raise InputError(f"{folder}: {'the run is unfinished; its command resumes it' if _begun(folder) else cause}")
    metrics = read_json(folder / "metrics.json")
    if "classes" not in metrics:
        raise InputError(f"{folder}: holds no held-out predictions, as after --validation_only")
    if "warnings" not in metrics and (folder / "run.json").exists():  # Version 0.1 stored none.
        metrics["warnings"] = [UNRECORDED_START] * has_unrecorded_start(read_json(folder / "run.json"))
    subjects = Subjects.read(folder / "subjects.csv") if (folder / "subjects.csv").exists() else Subjects()
    try:
        summaries, folds, tables = task_summaries(metrics), _fold_files(folder, metrics), []
        for (name, summary), suffix in zip(summaries.items(), suffixes(list(summaries)), strict=True):
            task = _task(name or next((key for fold in folds for key in fold), ""), summary)
            table = _read_table(folder / f"predictions{suffix}.csv", task, summary["n"])
            table = _with_groups(table, subjects if subjects.groups else _public_subjects(metrics, table.ids))
            tables.append(_at_full_precision(table, [fold[task.name] for fold in folds if task.name in fold]))
    except (KeyError, TypeError) as error:
        raise InputError(f"{folder}: its scores are damaged ({error!r})") from error
    return StoredScores(metrics, tables, subjects)


def _begun(folder: Path) -> bool:
    return (folder / "run.json").exists() or (folder / "trials").is_dir()


def _fold_files(folder: Path, metrics: dict[str, Any]) -> list[dict[str, Any]]:
    """Returns each fold's columns by task, where they were kept. A tuning has them in the folders of its choices."""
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
    # Version 0.1 stored the classes alone. Of two, the positive one is that whose scores were pooled.
    known = next((task for task in (MURMUR, OUTCOME, VALVE) if task.classes == classes), Task(DIAGNOSIS.name, classes))
    pooled = [c for c, own in summary["per_class"].items() if own.items() <= summary["pooled"].items()]
    positive = pooled[-1] if len(classes) == 2 and pooled and known.positive not in pooled else known.positive
    return Task(
        name or known.name, classes, positive, known.weights if "weighted_accuracy" in summary["pooled"] else None
    )


def _read_table(path: Path, task: Task, n: int) -> Predictions:
    headings = [f"p_{name}" for name in task.classes]
    columns = read_columns(path, ["id", "fold", "label", "prediction", *headings])
    ids = np.array(columns["id"])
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


def _public_subjects(metrics: dict[str, Any], ids: np.ndarray) -> Subjects:
    """Looks up the groups of a public data set. A window belongs to the record before its `@`."""
    dataset, records = metrics.get("dataset"), {id_: id_.partition("@")[0] for id_ in ids}
    if dataset == "yaseen":
        clips = {id_: re.fullmatch(r"New_(\w+)_(\d+)", record) for id_, record in records.items()}
        groups = {id_: f"{clip[1]}_{(int(clip[2]) - 1) // 5}" for id_, clip in clips.items() if clip}
        return Subjects(groups, dict.fromkeys(ids, dataset))
    known = fold_table(dataset) if dataset in ("cinc2016", "circor2022") else {}
    groups = {id_: known[record][0] for id_, record in records.items() if record in known}
    return Subjects(groups, {id_: id_[0] for id_ in ids if dataset == "cinc2016"})


def _at_full_precision(table: Predictions, parts: list[dict[str, list[Any]]]) -> Predictions:
    """Prefers the folds' own files, whose numbers are not rounded, if they hold the same predictions."""
    exact = Predictions.join(table.task, parts) if parts else table
    is_same = np.array_equal(exact.ids, table.ids) and all(
        np.allclose(getattr(exact, name), getattr(table, name), rtol=1e-6, atol=1e-9)
        for name in ("labels", "predictions", "probabilities")
    )
    return exact if is_same else table
