"""Paired differences between two runs' scores on the same subjects, and their tests."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import scipy.special

from hsjax.data import Task
from hsjax.evaluation import intervals
from hsjax.evaluation.metrics import mean_of_defined, score_counted, scored_classes, sensitivities_at

AT_SPECIFICITY = "sensitivity_at_specificity"
_FROM_PROBABILITIES = ("auroc", "auprc", AT_SPECIFICITY)


class Scored(Protocol):
    """The columns that the statistics read, with a row per subject. `Predictions` has them."""

    @property
    def task(self) -> Task: ...
    @property
    def ids(self) -> np.ndarray: ...
    @property
    def groups(self) -> np.ndarray: ...
    @property
    def labels(self) -> np.ndarray: ...
    @property
    def predictions(self) -> np.ndarray: ...
    @property
    def probabilities(self) -> np.ndarray: ...


class Difference(NamedTuple):
    """One score minus another, with its 95% interval and its two-sided p-value."""

    value: float = np.nan
    low: float = np.nan
    high: float = np.nan
    p_value: float = np.nan


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """One run's value of a metric, or its mean over several tasks, with the values in 1,000 resamples of groups."""

    metric: str
    tables: Sequence[Scored]
    value: float
    draws: np.ndarray

    @property
    def interval(self) -> intervals.Interval:
        """The 95% interval."""
        plain = intervals.percentiles(self.draws)
        return intervals.widen(self.metric, self.value, plain, self._n_groups, is_numeric=self._is_numeric)

    @property
    def n_subjects(self) -> int:
        """The number of subjects that any of the tasks scores."""
        return len({id_ for table in self.tables for id_ in table.ids})

    def minus(self, other: "Estimate") -> Difference:
        """Returns the paired difference from another run's estimate. Both must have the same rows, labels and groups.

        The test divides the difference by its bootstrap standard error, and refers it to Student's t.
        """
        gap, draws, n = self.value - other.value, self.draws - other.draws, self._n_limiting_groups
        pairs = list(zip(self.tables, other.tables, strict=True))
        if np.isnan(gap) or n < 2 or (self._is_numeric and n < intervals.TOO_FEW_GROUPS):
            return Difference(gap)
        if not _n_discordant(pairs, "predictions") and not _n_discordant(pairs, "probabilities"):
            return Difference(0.0, 0.0, 0.0, 1.0)
        error = np.nanstd(draws, ddof=1) * np.sqrt(n / (n - 1))
        p_value = 2 * scipy.special.stdtr(n - 1, -abs(gap) / max(error, 1e-300)) if abs(gap) > 1e-12 else 1.0
        # Even if every group in which the runs differ favours one of them, that may be luck.
        column = "probabilities" if self.metric in _FROM_PROBABILITIES else "predictions"
        p_value = min(1.0, max(p_value, 2 * 0.5 ** _n_discordant(pairs, column)))
        low, high = intervals.percentiles(draws)
        if n < intervals.FEW_GROUPS or high - low < 1e-12:
            reach = error * scipy.special.stdtrit(n - 1, 0.975)
            if not self._is_numeric and high - low < 1e-12:
                reach = max(reach, intervals.exact_interval(0, self._n_groups)[1])
            limit = np.inf if self._is_numeric else 2 if self.metric == "mcc" else 1
            low, high = np.clip([min(low, gap - reach), max(high, gap + reach)], -limit, limit)
        return Difference(gap, float(low), float(high), float(p_value))

    @property
    def _is_numeric(self) -> bool:
        return self.tables[0].task.is_numeric

    @property
    def _n_groups(self) -> int:
        return min(
            intervals.supporting_groups(t.task, self.metric, t.labels, t.predictions, t.groups) for t in self.tables
        )

    @property
    def _n_limiting_groups(self) -> int:
        """The number of groups that limits how well the standard error is known: usually those of the rarest class."""
        if self._is_numeric or self.metric in ("accuracy", "weighted_accuracy"):
            return min(len(set(table.groups)) for table in self.tables)
        return min(len(set(table.groups[table.labels == k])) for table in self.tables for k in set(table.labels))


def estimate(tables: Sequence[Scored], *, specificity: float = 0.9) -> dict[str, Estimate]:
    """Estimates each metric of one task, or its mean over several tasks, whose groups are resampled together."""
    groups, starts = np.concatenate([t.groups for t in tables]), np.cumsum([len(t.ids) for t in tables])[:-1]

    def scores(counts: np.ndarray) -> dict[str, np.ndarray]:
        parts = [
            _scores(t, weights, specificity)
            for t, weights in zip(tables, np.split(counts, starts, axis=1), strict=True)
        ]
        shared = [name for name in parts[0] if all(name in part for part in parts)]
        return {name: np.mean([part[name] for part in parts], axis=0) for name in shared}

    values, draws = scores(np.ones((1, len(groups)))), intervals.gather(map(scores, intervals.resample(groups)))
    return {name: Estimate(name, tables, float(values[name][0]), draws[name]) for name in values}


def holm(p_values: Sequence[float]) -> list[float]:
    """Adjusts a family of p-values by Holm's step-down method. A NaN means no test, and stays NaN.

    Examples:
        >>> holm([0.01, 0.04, float("nan"), 0.03])
        [0.03, 0.06, nan, 0.06]
    """
    adjusted = np.array(p_values, float)
    order = np.argsort(adjusted)[: np.count_nonzero(~np.isnan(adjusted))]
    adjusted[order] = np.minimum(1, np.maximum.accumulate(adjusted[order] * np.arange(len(order), 0, -1)))
    return adjusted.tolist()


def _scores(table: Scored, counts: np.ndarray, specificity: float) -> dict[str, np.ndarray]:
    scores = score_counted(table.task, table.labels, table.predictions, table.probabilities, counts)
    if not table.task.is_numeric:
        per_class = [
            sensitivities_at(table.labels == k, table.probabilities[:, k], np.array([specificity]), counts)
            for k in scored_classes(table.task)
        ]
        scores[AT_SPECIFICITY] = mean_of_defined(np.concatenate(per_class, axis=1))
    return scores


def _n_discordant(pairs: Sequence[tuple[Scored, Scored]], column: str) -> int:
    """Counts the groups in which two runs' outputs differ."""
    groups: set[str] = set()
    for ours, theirs in pairs:
        groups.update(ours.groups[np.nonzero(getattr(ours, column) != getattr(theirs, column))[0]])
    return len(groups)
