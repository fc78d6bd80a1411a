"""A run's scores with their intervals, and the paired differences between two runs on the same subjects."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from hsjax.evaluation import intervals
from hsjax.evaluation.folds import Scored, same_splits, variance_factor
from hsjax.evaluation.metrics import AT_SPECIFICITY, mean_of_defined, scored_classes, scorer
from hsjax.evaluation.roc import Ranking

_FROM_PROBABILITIES = ("auroc", "auprc", AT_SPECIFICITY)


class Difference(NamedTuple):
    """One score minus another, with its 95% interval and its two-sided p-value."""

    value: float = np.nan
    low: float = np.nan
    high: float = np.nan
    p_value: float = np.nan


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """One run's value of a metric, as a mean over its splits and over one or more tasks.

    Attributes:
        metric: Its name.
        tables: A table per task.
        value: The mean.
        draws: Each split's values in the same 1,000 resamples of groups, of shape (splits, resamples).
        specificity: That at which `AT_SPECIFICITY` is read.
    """

    metric: str
    tables: Sequence[Scored]
    value: float
    draws: np.ndarray
    specificity: float | None = None

    @property
    def interval(self) -> intervals.Interval:
        """The 95% interval."""
        draws, stretch = self.draws.mean(axis=0), 1.0
        if len(self.draws) > 1 and (variance := _variance(draws)) > 0:
            stretch = np.sqrt(variance_factor(self.tables[0]) * _variance(self.draws) / variance)
        if self._is_numeric:
            spread = np.std([split.predictions - split.labels for split in self.tables[0].splits])
            return intervals.for_regression(self.metric, self.value, draws, self._n_groups, float(spread), stretch)
        ends = intervals.for_share(self.metric, self.value, draws, self._n_groups, stretch)
        if len(self.tables) > 1 and min(self._group_counts) < intervals.FEW_GROUPS <= self._n_groups:
            # The resamples understate the error of a task with few groups, so each adds that of its exact interval.
            floor = -1 if self.metric == "mcc" else 0
            few = [n for n in self._group_counts if n < intervals.FEW_GROUPS]
            limits = np.reshape([intervals.widen(self.metric, self.value, (self.value,) * 2, n) for n in few], (-1, 2))
            reach = np.hypot(
                np.linalg.norm(limits - self.value, axis=0) / len(self.tables), np.subtract(ends, self.value)
            )
            ends = float(max(self.value - reach[0], floor)), float(min(self.value + reach[1], 1))
        if self.metric != AT_SPECIFICITY or np.isnan(self.value):
            return ends
        rate = np.array([1 - (self.specificity or 0)])
        bands = np.hstack([roc_band(table, k, rate) for table in self.tables for k in scored_classes(table.task)])
        value, *bounds = bands[:, ~np.isnan(bands[0])]
        below, above = np.linalg.norm(bounds - value, axis=1) / len(value)
        low, high = max(self.value - below, 0), min(self.value + above, 1)
        # The errors of several curves may go together, which only the resamples show.
        return (float(low), float(high)) if len(value) == 1 else (float(min(low, ends[0])), float(max(high, ends[1])))

    @property
    def n_subjects(self) -> int:
        """The number of subjects that any of the tasks scores."""
        return len({id_ for table in self.tables for id_ in table.ids.tolist()})

    def minus(self, other: "Estimate") -> Difference:
        """Returns the paired difference from another run's estimate. Both must have the same rows, labels and groups.

        The test divides the difference by its standard error, and refers it to Student's t. The interval holds the
        differences that the same test would not reject, so it excludes 0 exactly when p < 0.05.
        """
        gap, n = self.value - other.value, self._n_limiting_groups
        pairs = list(zip(self.tables, other.tables, strict=True))
        if np.isnan(gap) or n < 2 or (self._is_numeric and n < intervals.TOO_FEW_GROUPS):
            return Difference(gap)
        if not _n_discordant(pairs, "predictions") and not _n_discordant(pairs, "probabilities"):
            return Difference(0.0, 0.0, 0.0, 1.0)
        # Each split is paired with its like if all have one, and otherwise with every split of the other run.
        partners = same_splits(*pairs[0])
        draws = self.draws - other.draws[partners] if partners else self.draws[:, None] - other.draws
        error = np.sqrt(max(variance_factor(*pair) for pair in pairs) * _variance(draws) * n / (n - 1))
        if np.isnan(error):
            return Difference(gap)
        t = scipy.special.stdtrit(n - 1, 0.975)
        if error < 1e-12 and not self._is_numeric:  # As when both runs are perfect.
            error = intervals.exact_interval(0, max(self._n_groups, 1))[1] / t
        gap = gap if abs(gap) > 1e-12 else 0.0
        p_value, ends = (
            2 * scipy.special.stdtr(n - 1, -abs(gap) / max(error, 1e-300)),
            [gap - t * error, gap + t * error],
        )
        # Even if every group in which the runs differ favours one of them, that may be luck, as a sign test shows.
        differing = _n_discordant(pairs, "probabilities" if self.metric in _FROM_PROBABILITIES else "predictions")
        p_value = min(1.0, max(p_value, 2 * 0.5**differing))
        ends.append(gap * (2 * 0.025 ** (1 / max(differing, 1)) - 1))
        limit = np.inf if self._is_numeric else 2 if self.metric == "mcc" else 1
        return Difference(gap, float(max(min(ends), -limit)), float(min(max(ends), limit)), float(p_value))

    @property
    def _is_numeric(self) -> bool:
        return self.tables[0].task.is_numeric

    @property
    def _group_counts(self) -> list[int]:
        return [
            intervals.supporting_groups(t.task, self.metric, t.labels, t.predictions, t.groups) for t in self.tables
        ]

    @property
    def _n_groups(self) -> int:
        """The number of groups that the value depends on. For a mean, they would give the mean of its tasks' errors."""
        counts = self._group_counts
        return min(counts) if self._is_numeric or not all(counts) else round(np.mean(np.power(counts, -0.5)) ** -2)

    @property
    def _n_limiting_groups(self) -> int:
        """The number of groups that limits how well the standard error is known: usually those of the rarest class."""
        if self._is_numeric or self.metric in ("accuracy", "weighted_accuracy"):
            return min(len(set(table.groups)) for table in self.tables)
        return min(len(set(table.groups[table.labels == k])) for table in self.tables for k in set(table.labels))


def estimate(tables: Sequence[Scored], *, specificity: float | None = 0.9) -> dict[str, Estimate]:
    """Estimates each metric of one task, or its mean over several tasks, whose groups are resampled together."""
    groups, starts = np.concatenate([t.groups for t in tables]), np.cumsum([len(t.ids) for t in tables])[:-1]
    scorers = [
        [scorer(t.task, s.labels, s.predictions, s.probabilities, specificity) for s in t.splits] for t in tables
    ]

    def scores(counts: np.ndarray) -> dict[str, np.ndarray]:
        parts = [
            [of_split(weights) for of_split in of_task]
            for of_task, weights in zip(scorers, np.split(counts, starts, axis=1), strict=True)
        ]
        shared = [name for name in parts[0][0] if all(name in part[0] for part in parts)]
        return {name: np.mean([[split[name] for split in part] for part in parts], axis=0).T for name in shared}

    values, draws = scores(np.ones((1, len(groups)))), intervals.gather(map(scores, intervals.resample(groups)))
    return {name: Estimate(name, tables, float(values[name].mean()), draws[name].T, specificity) for name in values}


def roc_band(table: Scored, k: int, rates: np.ndarray) -> np.ndarray:
    """Returns class `k`'s sensitivity at each false positive rate, as a mean over splits, and its interval's ends."""
    bands = [Ranking(split.labels == k, split.probabilities[:, k]).band(rates, table.groups) for split in table.splits]
    band = np.mean(bands, axis=0)
    return np.clip(band[0] + np.sqrt(variance_factor(table)) * (band - band[0]), 0, 1)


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


def _variance(draws: np.ndarray) -> float:
    """Returns the variance along the last axis, as a mean over the others. NaN draws do not count."""
    return float(mean_of_defined(((draws - mean_of_defined(draws)[..., None]) ** 2).ravel()))


def _n_discordant(pairs: Sequence[tuple[Scored, Scored]], column: str) -> int:
    """Counts the groups in which two runs' outputs differ, in any split."""
    groups: set[str] = set()
    for ours, theirs in pairs:
        a, b = ([getattr(split, column) for split in table.splits] for table in (ours, theirs))
        for n in range(max(len(a), len(b))):
            groups.update(ours.groups[np.nonzero(a[n % len(a)] != b[n % len(b)])[0]].tolist())
    return len(groups)
