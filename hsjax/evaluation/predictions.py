"""A table of scored subjects and its summary."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import numpy.typing as npt

from hsjax.data import RecordInfo, Task
from hsjax.data.records import PATIENT_PREFIX
from hsjax.errors import InputError
from hsjax.evaluation import intervals, metrics
from hsjax.evaluation.intervals import Interval
from hsjax.evaluation.paired import estimate
from hsjax.io.text import format_csv

if TYPE_CHECKING:
    import pandas as pd

_DEFINED_FOR_ONE_CLASS = ("sensitivity", "specificity", "accuracy", "weighted_accuracy")
_COLUMNS = "ids", "folds", "groups", "sources", "labels", "predictions", "probabilities"


@dataclasses.dataclass(frozen=True, eq=False)
class Predictions:
    """One task's predictions, as columns with a row per subject.

    Labels and predictions are class indices. A regression's are numbers, and its `probabilities` have no column.
    After repeated cross-validation the columns are the first split's, and `repeats` has a table of the same rows for
    each further split.
    """

    task: Task
    ids: np.ndarray
    folds: np.ndarray
    groups: np.ndarray
    sources: np.ndarray
    labels: np.ndarray
    predictions: np.ndarray
    probabilities: np.ndarray
    repeats: tuple["Predictions", ...] = dataclasses.field(default=(), repr=False, kw_only=True)

    @property
    def splits(self) -> tuple["Predictions", ...]:
        """A table for each split of the subjects into folds."""
        return dataclasses.replace(self, repeats=()), *self.repeats

    def with_repeats(self, others: Sequence["Predictions"]) -> "Predictions":
        """Attaches the predictions of further splits, which may hold the same subjects in another order."""
        repeats = []
        for other in others:
            rows = {id_: row for row, id_ in enumerate(other.ids)}
            if len(other.ids) != len(self.ids) or rows.keys() != set(self.ids):
                raise InputError(f"{self.task.name}: every split must score the same subjects")
            repeats.append(other.select(np.array([rows[id_] for id_ in self.ids])))
        return dataclasses.replace(self, repeats=tuple(repeats))

    @classmethod
    def from_records(
        cls,
        task: Task,
        infos: Sequence[RecordInfo],
        labels: npt.ArrayLike,
        predictions: npt.ArrayLike,
        probabilities: npt.ArrayLike,
        *,
        fold: str | None = None,
    ) -> "Predictions":
        """Builds a table whose ids, folds, groups and sources come from the subjects' records.

        Args:
            task: What was predicted.
            infos: One record of each subject.
            labels: Each subject's class index, or its number in a regression.
            predictions: The same, as predicted.
            probabilities: A row per subject and a column per class.
            fold: The fold that held all of these subjects out. The default is the fold of each record.
        """
        facts = np.array([(i.subject, i.fold if fold is None else fold, i.group, i.source) for i in infos])
        ids, folds, groups, sources = facts.reshape(-1, 4).T
        return cls(task, ids, folds, groups, sources, *map(np.asarray, (labels, predictions, probabilities)))

    def columns(self) -> dict[str, list[Any]]:
        """Returns the columns as JSON would store them."""
        return {name: getattr(self, name).tolist() for name in _COLUMNS}

    @classmethod
    def join(cls, task: Task, parts: Sequence[dict[str, list[Any]]]) -> "Predictions":
        """Builds one table from the `columns()` of several, such as a run's folds."""
        return cls(task, **{name: np.array([cell for part in parts for cell in part[name]]) for name in parts[0]})

    def select(self, rows: np.ndarray) -> "Predictions":
        """Returns some rows, given by index or by mask."""
        repeats = tuple(repeat.select(rows) for repeat in self.repeats)
        return Predictions(self.task, *(getattr(self, name)[rows] for name in _COLUMNS), repeats=repeats)

    def score(self, rows: np.ndarray | slice = slice(None)) -> dict[str, float]:
        """Computes the metrics of some rows, by default all."""
        return metrics.score(self.task, self.labels[rows], self.predictions[rows], self.probabilities[rows])

    def score_counted(self, counts: np.ndarray) -> dict[str, np.ndarray]:
        """Computes the metrics for each row of `counts`, which says how often each subject counts."""
        return metrics.score_counted(self.task, self.labels, self.predictions, self.probabilities, counts)

    def resampled_scores(self) -> dict[str, np.ndarray]:
        """Computes the metrics of 1,000 resamples of whole groups."""
        return intervals.gather(map(self.score_counted, intervals.resample(self.groups)))

    def interval(self, metric: str, value: float, draws: np.ndarray) -> Interval:
        """Returns a metric's 95% interval from its resamples, widened if few groups or few errors support it."""
        n_groups = intervals.supporting_groups(self.task, metric, self.labels, self.predictions, self.groups)
        return intervals.widen(metric, value, intervals.percentiles(draws), n_groups, is_numeric=self.task.is_numeric)

    def summarize_briefly(self) -> dict[str, Any]:
        """Returns the counts, and the pooled metrics with their intervals. It suits a subgroup, however small."""
        pooled, draws = self.score(), self.resampled_scores()
        if not self.task.is_numeric and len(set(self.labels)) == 1:
            pooled = {name: value if name in _DEFINED_FOR_ONE_CLASS else np.nan for name, value in pooled.items()}
        bounds = {name: self.interval(name, value, draws[name]) for name, value in pooled.items()}
        return {"n": len(self.ids), "n_groups": len(set(self.groups)), "pooled": pooled, "intervals": bounds}

    def difference_from(self, other: "Predictions", metric: str) -> tuple[float, float, float]:
        """Returns a metric minus the other table's, and its 95% interval from resampling the same groups for both.

        All three are NaN unless both tables score the same subjects, with the same labels.
        """
        ours, theirs = np.argsort(self.ids), np.argsort(other.ids)
        pairs = (self.ids[ours], other.ids[theirs]), (self.labels[ours], other.labels[theirs])
        if self.task != other.task or not all(np.array_equal(*pair) for pair in pairs):
            return np.nan, np.nan, np.nan

        ordered, paired = self.select(ours), dataclasses.replace(other.select(theirs), groups=self.groups[ours])
        gap = estimate([ordered])[metric].minus(estimate([paired])[metric])
        return gap.value, gap.low, gap.high

    def confusion(self) -> np.ndarray:
        """Counts subjects by true class (rows) and predicted class (columns)."""
        return metrics.confusion_matrix(self.labels, self.predictions, len(self.task.classes))

    def summarize(self) -> dict[str, Any]:
        """Returns the pooled metrics with 95% intervals, and the metrics by class, fold and source."""
        pooled, draws = self.score(), self.resampled_scores()
        summary: dict[str, Any] = {
            "classes": list(self.task.classes),
            "positive": self.task.positive,
            "weights": self.task.weights and list(self.task.weights),
            "n": len(self.ids),
            "n_groups": len(set(self.groups)),
            "n_patients": len({group for group in self.groups if group.startswith(PATIENT_PREFIX)}) or None,
            "headline": metrics.headline_metric(self.task),
            "pooled": pooled,
            "intervals": {name: self.interval(name, pooled[name], values) for name, values in draws.items()},
        }
        if not self.task.is_numeric:
            per_class = metrics.per_class_metrics(self.labels, self.predictions, self.probabilities)
            summary["confusion"] = self.confusion().tolist()
            summary["per_class"] = {
                c: {n: float(v[k]) for n, v in per_class.items()} for k, c in enumerate(self.task.classes)
            }
        for name, column in ("fold", self.folds), ("source", self.sources):
            parts = {str(v): {"n": int((column == v).sum()), **self.score(column == v)} for v in np.unique(column)}
            summary[f"per_{name}"] = parts
            summary[f"mean_over_{name}s"] = {
                metric: metrics.defined_mean(np.array([part[metric] for part in parts.values()])) for metric in pooled
            }
        return summary

    def to_csv(self) -> str:
        """Formats `predictions.csv`."""
        columns = self._named_columns()
        return format_csv([list(columns), *zip(*columns.values(), strict=True)])

    def repeats_to_csv(self, fold_seeds: Sequence[int]) -> str:
        """Formats `repeats.csv`: a fold seed, and the columns of `predictions.csv`, for each split after the first."""
        lines = [["fold_seed", *self._named_columns()]]
        for seed, repeat in zip(fold_seeds[1:], self.repeats, strict=True):
            lines += [[seed, *row] for row in zip(*repeat._named_columns().values(), strict=True)]
        return format_csv(lines)

    def to_frame(self) -> "pd.DataFrame":
        """Returns the columns of `predictions.csv`, then `group` and `source`, as a pandas DataFrame."""
        import pandas as pd

        return pd.DataFrame(self._named_columns() | {"group": self.groups, "source": self.sources})

    def _named_columns(self) -> dict[str, np.ndarray]:
        answers = {"label": self.labels, "prediction": self.predictions}
        if not self.task.is_numeric:
            answers = {name: np.array(self.task.classes)[indices] for name, indices in answers.items()}
        probabilities = {f"p_{name}": self.probabilities[:, k] for k, name in enumerate(self.task.classes)}
        return {"id": self.ids, "fold": self.folds, **answers, **probabilities}
