"""A table of scored subjects and its summary."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import numpy.typing as npt

from hsjax.data import RecordInfo, Task
from hsjax.data.records import PATIENT_PREFIX
from hsjax.errors import InputError
from hsjax.evaluation import checking, intervals, metrics
from hsjax.evaluation.folds import dragged_score
from hsjax.evaluation.intervals import Interval
from hsjax.evaluation.paired import Estimate, estimate
from hsjax.io.text import format_csv

if TYPE_CHECKING:
    import pandas as pd

_DEFINED_FOR_ONE_CLASS = {"sensitivity", "specificity", "accuracy", "weighted_accuracy"}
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
        labels, predictions, probabilities = map(np.asarray, (labels, predictions, probabilities))
        if len(infos) or len(labels):
            checking.same_length(infos=infos, labels=labels, predictions=predictions)
        facts = np.array([(i.subject, i.fold if fold is None else fold, i.group, i.source) for i in infos])
        ids, folds, groups, sources = facts.reshape(-1, 4).T
        return cls(task, ids, folds, groups, sources, labels, predictions, probabilities)

    def columns(self) -> dict[str, list[Any]]:
        """Returns the columns as JSON would store them."""
        return {name: getattr(self, name).tolist() for name in _COLUMNS}

    @classmethod
    def join(cls, task: Task, parts: Sequence[dict[str, list[Any]]]) -> "Predictions":
        """Builds one table from the `columns()` of several, such as a run's folds."""
        return cls(task, *(np.array([cell for part in parts for cell in part[name]]) for name in _COLUMNS))

    def select(self, rows: np.ndarray) -> "Predictions":
        """Returns some rows, given by index or by mask."""
        repeats = tuple(repeat.select(rows) for repeat in self.repeats)
        return Predictions(self.task, *(getattr(self, name)[rows] for name in _COLUMNS), repeats=repeats)

    def score(self, rows: np.ndarray | slice = slice(None)) -> dict[str, float]:
        """Computes the metrics of some rows, by default all, in the first split."""
        return metrics.score(self.task, *(column[rows] for column in self._answers()))

    def mean_score(self, rows: np.ndarray | slice = slice(None)) -> dict[str, float]:
        """Returns the mean of `score` over the splits."""
        scores = [split.score(rows) for split in self.splits]
        return {name: float(np.mean([score[name] for score in scores])) for name in scores[0]}

    def score_counted(self, counts: np.ndarray) -> dict[str, np.ndarray]:
        """Computes the metrics for each row of `counts`, which says how often each subject counts."""
        counts = checking.counts("counts", counts, ndim=None)
        checking.same_length(labels=self.labels, counts=counts.T)
        return metrics.score_counted(self.task, *self._answers(), counts)

    def resampled_scores(self) -> dict[str, np.ndarray]:
        """Computes the metrics of 1,000 resamples of whole groups, in the first split."""
        return intervals.gather(map(metrics.scorer(self.task, *self._answers()), intervals.resample(self.groups)))

    def interval(self, metric: str, value: float, draws: np.ndarray) -> Interval:
        """Returns a metric's 95% interval from its resamples, widened if few groups or few errors support it."""
        self._require_metric(metric)
        return Estimate(metric, self.splits[:1], value, np.asarray(draws, float)[None]).interval

    def summarize_briefly(self) -> dict[str, Any]:
        """Returns the counts, and the pooled metrics with their intervals. It suits a subgroup, however small."""
        pooled, bounds = self._with_intervals()
        if not self.task.is_numeric and len(set(self.labels)) == 1:
            for name in pooled.keys() - _DEFINED_FOR_ONE_CLASS:
                pooled[name], bounds[name] = np.nan, (np.nan, np.nan)
        return {"n": len(self.ids), "n_groups": len(set(self.groups)), "pooled": pooled, "intervals": bounds}

    def difference_from(self, other: "Predictions", metric: str) -> tuple[float, float, float]:
        """Returns a metric minus the other table's, and its 95% interval from resampling the same groups for both.

        All three are NaN unless both tables score the same subjects, with the same labels.
        """
        self._require_metric(metric)
        other._answers()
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
        """Returns the pooled metrics with 95% intervals, and the metrics by class, fold and source.

        With repeats, the pooled metrics and those by class and source are means over the splits, which `per_split`
        lists. The confusion matrix and the metrics by fold are the first split's.
        """
        pooled, bounds = self._with_intervals()
        summary: dict[str, Any] = {
            "classes": list(self.task.classes),
            "positive": self.task.positive,
            "weights": self.task.weights and list(self.task.weights),
            "n": len(self.ids),
            "n_groups": len(set(self.groups)),
            "n_patients": len({group for group in self.groups if group.startswith(PATIENT_PREFIX)}) or None,
            "headline": metrics.headline_metric(self.task),
            "pooled": pooled,
            "intervals": bounds,
        }
        if self.repeats:
            summary["per_split"] = [split.score() for split in self.splits]
        if dragged := dragged_score(self):
            summary["within_folds"] = dragged
        if not self.task.is_numeric:
            per_class = [metrics.per_class_metrics(*split._answers()) for split in self.splits]
            summary["confusion"] = self.confusion().tolist()
            summary["per_class"] = {
                c: {n: float(np.mean([split[n][k] for split in per_class])) for n in per_class[0]}
                for k, c in enumerate(self.task.classes)
            }
        for name, column, score in ("fold", self.folds, self.score), ("source", self.sources, self.mean_score):
            parts = {str(v): {"n": int((column == v).sum()), **score(column == v)} for v in np.unique(column)}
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
        lines: list[list[Any]] = [["fold_seed", *self._named_columns()]]
        for seed, repeat in zip(fold_seeds[1:], self.repeats, strict=True):
            lines += [[seed, *row] for row in zip(*repeat._named_columns().values(), strict=True)]
        return format_csv(lines)

    def to_frame(self) -> "pd.DataFrame":
        """Returns the columns of `predictions.csv`, then `group` and `source`, as a pandas DataFrame."""
        import pandas as pd

        return pd.DataFrame(self._named_columns() | {"group": self.groups, "source": self.sources})

    def _answers(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns the labels, predictions and probabilities, once they are checked."""
        checking.same_length(**{name: getattr(self, name) for name in _COLUMNS[:-1]})
        return checking.answers(self.task, self.labels, self.predictions, self.probabilities)

    def _require_metric(self, metric: str) -> None:
        if metric not in (known := [*self.score(), *[metrics.AT_SPECIFICITY] * (not self.task.is_numeric)]):
            raise InputError(f"metric must be one of {', '.join(known)}, got {metric!r}")

    def _with_intervals(self) -> tuple[dict[str, float], dict[str, Interval]]:
        return self.mean_score(), {name: e.interval for name, e in estimate([self], specificity=None).items()}

    def _named_columns(self) -> dict[str, np.ndarray]:
        answers = {"label": self.labels, "prediction": self.predictions}
        if not self.task.is_numeric:
            classes = np.array(self.task.classes)
            answers = {name: classes[checking.indices(name, at, len(classes))] for name, at in answers.items()}
        probabilities = {f"p_{name}": self.probabilities[:, k] for k, name in enumerate(self.task.classes)}
        return {"id": self.ids, "fold": self.folds, **answers, **probabilities}
