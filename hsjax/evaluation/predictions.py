"""A table of scored subjects and its summary."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from hsjax.data import RecordInfo, Task
from hsjax.data.records import PATIENT_PREFIX
from hsjax.evaluation import metrics
from hsjax.evaluation.intervals import bootstrap
from hsjax.io.text import format_csv


@dataclasses.dataclass(frozen=True, eq=False)
class Predictions:
    """One task's predictions, as columns with a row per subject. Labels and predictions are class indices."""

    task: Task
    ids: np.ndarray
    folds: np.ndarray
    groups: np.ndarray
    sources: np.ndarray
    labels: np.ndarray
    predictions: np.ndarray
    probabilities: np.ndarray

    def columns(self) -> dict[str, list[Any]]:
        """Returns the columns as JSON would store them."""
        return {field.name: getattr(self, field.name).tolist() for field in dataclasses.fields(self)[1:]}

    @classmethod
    def join(cls, task: Task, parts: Sequence[dict[str, list[Any]]]) -> "Predictions":
        """Builds a table from the `columns` of several."""
        return cls(task, **{name: np.array([cell for part in parts for cell in part[name]]) for name in parts[0]})

    def score(self, rows: np.ndarray | slice = slice(None)) -> dict[str, float]:
        """Computes the metrics of some rows, by default all."""
        return metrics.score(self.task, self.labels[rows], self.predictions[rows], self.probabilities[rows])

    def difference_from(self, other: "Predictions", metric: str) -> tuple[float, float, float]:
        """Returns a metric less the other's, and its 95% interval from resampling the same groups for both.

        All three are NaN unless both tables score the same subjects, with the same labels.
        """
        ours, theirs = np.argsort(self.ids), np.argsort(other.ids)
        pairs = (self.ids[ours], other.ids[theirs]), (self.labels[ours], other.labels[theirs])
        if self.task != other.task or not all(np.array_equal(*pair) for pair in pairs):
            return np.nan, np.nan, np.nan

        def difference(rows: np.ndarray | slice) -> dict[str, float]:
            return {metric: self.score(ours[rows])[metric] - other.score(theirs[rows])[metric]}

        return difference(slice(None))[metric], *bootstrap(difference, self.groups[ours])[metric]

    def confusion(self) -> np.ndarray:
        """Counts subjects by true class (rows) and predicted class (columns)."""
        return metrics.confusion_matrix(self.labels, self.predictions, len(self.task.classes))

    def summarize(self) -> dict[str, Any]:
        """Returns the pooled metrics with 95% intervals, and the metrics by class, fold and source."""
        per_class = metrics.per_class_metrics(self.labels, self.predictions, self.probabilities)
        summary = {
            "classes": list(self.task.classes),
            "n": len(self.ids),
            "n_groups": len(set(self.groups)),
            "n_patients": len({group for group in self.groups if group.startswith(PATIENT_PREFIX)}) or None,
            "headline": metrics.headline_metric(self.task),
            "pooled": self.score(),
            "intervals": bootstrap(self.score, self.groups),
            "confusion": self.confusion().tolist(),
            "per_class": {c: {n: float(v[k]) for n, v in per_class.items()} for k, c in enumerate(self.task.classes)},
        }
        for name, column in ("fold", self.folds), ("source", self.sources):
            parts = {str(v): {"n": int((column == v).sum()), **self.score(column == v)} for v in np.unique(column)}
            summary[f"per_{name}"] = parts
            summary[f"mean_over_{name}s"] = {
                metric: metrics.defined_mean(np.array([part[metric] for part in parts.values()]))
                for metric in self.score()
            }
        return summary

    def to_csv(self) -> str:
        """Formats `predictions.csv`."""
        names = self.task.classes
        rows = zip(self.ids, self.folds, self.labels, self.predictions, self.probabilities, strict=True)
        return format_csv(
            [
                ["id", "fold", "label", "prediction", *(f"p_{name}" for name in names)],
                *([id_, fold, names[label], names[guess], *p] for id_, fold, label, guess, p in rows),
            ]
        )


def subject_columns(infos: Sequence[RecordInfo], fold: str | None = None) -> list[np.ndarray]:
    """Returns the ids, folds, groups and sources of a `Predictions`. A given `fold` replaces the subjects' own."""
    return list(np.array([(i.subject, i.fold if fold is None else fold, i.group, i.source) for i in infos]).T)
