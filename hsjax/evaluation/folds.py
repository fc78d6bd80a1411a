"""What the split into folds does to a score: the variance between splits, and the offsets between folds."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from hsjax.data import Task
from hsjax.evaluation.metrics import defined_mean, score_counted, scored_classes

_LEAST_DRAG = 0.03


class Scored(Protocol):
    """The columns that the statistics read, with a row per subject. `Predictions` has them."""

    @property
    def task(self) -> Task: ...
    @property
    def ids(self) -> np.ndarray: ...
    @property
    def folds(self) -> np.ndarray: ...
    @property
    def groups(self) -> np.ndarray: ...
    @property
    def labels(self) -> np.ndarray: ...
    @property
    def predictions(self) -> np.ndarray: ...
    @property
    def probabilities(self) -> np.ndarray: ...
    @property
    def splits(self) -> Sequence["Scored"]: ...


def is_cross_validated(table: Scored) -> bool:
    """Tells whether a table has several folds."""
    return _n_folds(table) > 1


def same_splits(ours: Scored, theirs: Scored) -> list[int]:
    """Returns which of their splits each of ours is, whatever the folds are called, or [] if any is not shared."""
    a, b = _partitions(ours), _partitions(theirs)
    return [] if sorted(a) != sorted(b) else list(range(len(a))) if a == b else [b.index(split) for split in a]


def variance_factor(*tables: Scored) -> float:
    """Returns the factor on one split's sampling variance, for one run's score or for two runs' difference.

    Nadeau and Bengio (2003) multiply the variance of a fold's score by 1 / (k R) + 1 / (k - 1), for R splits into k
    folds. A fold's score has k times the variance of a split's. For a single split that all tables share the factor
    is 1: the result then holds for the models that were fitted on it.
    """
    crossed = [table for table in tables if is_cross_validated(table)]
    if not crossed or (len(crossed[0].splits) == 1 and same_splits(crossed[0], crossed[-1])):
        return 1.0
    k, n_splits = min(map(_n_folds, crossed)), min(len(table.splits) for table in crossed)
    return 1 / n_splits + k / (k - 1)


def dragged_score(table: Scored) -> dict[str, float]:
    """Returns the AUROC or correlation within folds, if offsets between the folds drag the pooled one below it.

    The offsets must be clear to a Kruskal-Wallis test, so that the mere noise of small folds does not count.
    """
    metric = "correlation" if table.task.is_numeric else "auroc"
    if not 1 < _n_folds(table) <= len(table.ids) / 4:
        return {}
    pooled = np.mean([_score(split, np.full(len(split.ids), True), metric) for split in table.splits])
    within = defined_mean(
        np.array([_score(s, s.folds == fold, metric) for s in table.splits for fold in np.unique(s.folds)])
    )
    if not within - pooled > _LEAST_DRAG:
        return {}
    import scipy.stats  # It is slow to import.

    outputs = [table.predictions] if table.task.is_numeric else table.probabilities.T[scored_classes(table.task)]
    p_values = [
        scipy.stats.kruskal(*(output[table.folds == fold] for fold in np.unique(table.folds))).pvalue
        for output in outputs
        if np.ptp(output)
    ]
    return {metric: within} if min(p_values, default=1) * len(outputs) < 0.05 else {}


def _score(table: Scored, rows: np.ndarray, metric: str) -> float:
    columns = table.labels[rows], table.predictions[rows], table.probabilities[rows]
    value = float(score_counted(table.task, *columns, np.ones(rows.sum()))[metric])
    is_constant_guess = table.task.is_numeric and np.isnan(value) and np.ptp(columns[0]) > 0
    return 0.0 if is_constant_guess else value


def _n_folds(table: Scored) -> int:
    return len(set(table.folds.tolist()))


def _partitions(table: Scored) -> list[bytes]:
    """Describes each split by the first row of each row's fold."""
    found = (np.unique(split.folds, return_index=True, return_inverse=True) for split in table.splits)
    return [firsts[members].tobytes() for _, firsts, members in found]
