"""Refitting a finished run's calibration and thresholds to a new site's labelled patients. Its weights stay."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hsjax.data import Dataset, Task
from hsjax.data.copies.landmarks import marks_of
from hsjax.errors import InputError
from hsjax.evaluation import Predictions
from hsjax.training import calibration
from hsjax.training.calibration import Answers, Calibration, Calibrations
from hsjax.training.classifier import Classifier
from hsjax.training.runs.store import RunStore


class Refit(NamedTuple):
    """What `refit_to_site` found.

    Attributes:
        calibrations: By task, fitted to all of the site's subjects.
        tables: Each of the site's folds, as predicted after a refit to the others.
        warnings: What a reader of those should know.
    """

    calibrations: Calibrations
    tables: list[Predictions]
    warnings: list[str]


def refit_to_site(classifier: Classifier, frozen: Sequence[Predictions], sensitivity: float = 0.0) -> Refit:
    """Refits every task, and cross-validates that.

    Args:
        classifier: The run.
        frozen: Its predictions at the site, from `score_on_other_data`.
        sensitivity: What the thresholds are set for. At 0, that is the run's own `--sensitivity`, if it had one, and
            otherwise the classes count equally, or by the task's weights.
    """
    if sensitivity and not any(table.task.positive for table in frozen):
        raise InputError("--sensitivity needs a task with a positive class; see --positive_class")
    sensitivity = sensitivity or classifier.description["run_options"].get("sensitivity", 0.0)
    calibrations, tables, warnings = {}, [], list[str]()
    for table in frozen:
        _require_refittable(classifier, table)
        task, parts = table.task, []
        for fold in np.unique(table.folds):
            scored, rest = table.select(table.folds == fold), table.select(table.folds != fold)
            predictions, probabilities = _fit(rest, sensitivity).apply(scored.predictions, scored.probabilities)
            parts.append(dataclasses.replace(scored, predictions=predictions, probabilities=probabilities).columns())
        calibrations[task.name] = _fit(table, sensitivity)
        tables.append(Predictions.join(task, parts))
        if sensitivity and task.positive:
            count = len(set(table.groups[table.labels == task.classes.index(task.positive)]))
            warnings += filter(None, [calibration.sensitivity_warning(task, count, sensitivity)])
    if kept := [task.name for task in classifier.tasks if task.name not in calibrations]:
        warnings.append(f"the site has no labels for {', '.join(kept)}, which the refit leaves as in the original run")
    return Refit(calibrations, tables, warnings)


def save_refitted(folder: Path, classifier: Classifier, refit: Refit, dataset: Dataset, indices: Sequence[int]) -> None:
    """Writes a run that predicts with the refit, and knows that it has seen the given recordings."""
    facts = {
        "calibration": calibration.as_json(refit.calibrations),
        "trained_on": marks_of(dataset.recordings, indices),
    }
    RunStore(folder).save_refit(RunStore(classifier.path), facts)


def _fit(table: Predictions, sensitivity: float) -> Calibration:
    task, answers = table.task, Answers.of(table)
    if task.is_numeric:
        return calibration.fit_values(answers, refits=True)
    fitted = calibration.fit_classes(answers, is_new_site=True)
    fitted = dataclasses.replace(fitted, utilities=_utilities(task, table.labels))
    return fitted.with_sensitivity(task, answers, sensitivity) if sensitivity and task.positive else fitted


def _utilities(task: Task, labels: np.ndarray) -> list[float]:
    """Returns those that make the weighted or balanced accuracy greatest. A class that the site lacks gets none."""
    counts = np.bincount(labels, minlength=len(task.classes))
    return ((counts > 0) * np.array(task.weights or 1 / np.maximum(counts, 1), float)).tolist()


def _require_refittable(classifier: Classifier, table: Predictions) -> None:
    task, folds = table.task, np.unique(table.folds)
    if not any((own.name, own.classes) == (task.name, task.classes) for own in classifier.tasks):
        raise InputError(f"--refit needs labels with the run's own classes, and the site has {', '.join(task.classes)}")
    if len(folds) < 2:
        raise InputError(f"--refit is cross-validated, so it needs two folds or more, and {task.name!r} has one")
    if any(len(set(table.labels[table.folds != fold])) < 2 for fold in folds):
        raise InputError(f"--refit needs patients of different labels of {task.name!r}, each in two folds or more")
