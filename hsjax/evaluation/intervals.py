"""Confidence intervals from a bootstrap that resamples whole groups, such as patients."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import scipy.special

from hsjax.data import Task
from hsjax.evaluation.metrics import scored_classes

Interval = tuple[float, float]

FEW_GROUPS = 30  # Below it, percentile intervals are too narrow.
TOO_FEW_GROUPS = 10  # Below it, they say nothing.
_CELLS_AT_ONCE = 32_000  # So that a batch stays in the cache.


def bootstrap(
    statistics: Callable[[np.ndarray], dict[str, float]], groups: np.ndarray, *, n_resamples: int = 1000, seed: int = 0
) -> dict[str, tuple[float, float]]:
    """Returns 95% percentile intervals from resampling whole groups with replacement.

    They cover the choice of subjects, not the randomness of training.

    Args:
        statistics: Computes named values from the indices of a resample.
        groups: The group of each subject.
        n_resamples: Number of resamples. Those in which a value is NaN do not count towards its interval.
        seed: Fixes the resamples.
    """
    subjects = np.arange(len(groups))
    batches = resample(groups, n_resamples=n_resamples, seed=seed)
    draws = [statistics(np.repeat(subjects, counts.astype(int))) for batch in batches for counts in batch]
    return {name: percentiles(np.array([draw[name] for draw in draws])) for name in draws[0]}


def bootstrap_shares(
    statistics: Callable[[np.ndarray], dict[str, float]], groups: np.ndarray, **rows: np.ndarray
) -> dict[str, Interval]:
    """Returns the intervals of `bootstrap` for values from 0 to 1, after `widen`.

    `rows` may give a mask for a value that depends on only some subjects, as a sensitivity does on the ill ones.
    """
    values, plain = statistics(np.arange(len(groups))), bootstrap(statistics, groups)
    return {name: widen(name, values[name], plain[name], len(set(groups[rows.get(name, ...)]))) for name in plain}


def resample(groups: np.ndarray, *, n_resamples: int = 1000, seed: int = 0) -> Iterator[np.ndarray]:
    """Yields how often each subject is drawn, in batches of shape (resamples, subjects)."""
    names, membership = np.unique(groups, return_inverse=True)
    rng, n, step = np.random.default_rng(seed), len(names), max(1, _CELLS_AT_ONCE // len(groups))
    for start in range(0, n_resamples, step):
        size = min(step, n_resamples - start)
        cells = rng.integers(n, size=(size, n)) + n * np.arange(size)[:, None]
        yield np.bincount(cells.ravel(), minlength=size * n).reshape(size, n)[:, membership].astype(float)


def gather(batches: Iterable[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Concatenates the named values of several batches."""
    parts = list(batches)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def percentiles(draws: np.ndarray) -> Interval:
    """Returns the central 95% of the draws that are not NaN."""
    defined = draws[~np.isnan(draws)]
    low, high = np.percentile(defined, [2.5, 97.5]) if len(defined) else (np.nan, np.nan)
    return float(low), float(high)


def exact_interval(share: float, n: float) -> Interval:
    """Returns the 95% Clopper-Pearson interval of a share of `n` independent trials."""
    hits, misses = share * n, (1 - share) * n
    low = scipy.special.betaincinv(hits, misses + 1, 0.025) if share > 0 else 0.0
    high = scipy.special.betaincinv(hits + 1, misses, 0.975) if share < 1 else 1.0
    return float(low), float(high)


def widen(metric: str, value: float, interval: Interval, n_groups: int, *, is_numeric: bool = False) -> Interval:
    """Extends a bootstrap interval to the exact one for `n_groups` trials, if they are few or it reaches a bound.

    Percentiles are too narrow in those cases. A regression's interval is unchanged, or NaN for too few groups.
    """
    if np.isnan(value) or (is_numeric and n_groups < TOO_FEW_GROUPS):
        return np.nan, np.nan
    (low, high), floor = interval, -1.0 if metric == "mcc" else 0.0
    if is_numeric or (n_groups >= FEW_GROUPS and floor < low < high < 1):
        return interval
    exact = floor + (1 - floor) * np.array(exact_interval((value - floor) / (1 - floor), max(n_groups, 1)))
    return float(np.fmin(low, exact[0])), float(np.fmax(high, exact[1]))


def supporting_groups(task: Task, metric: str, labels: np.ndarray, predictions: np.ndarray, groups: np.ndarray) -> int:
    """Counts the independent groups that a metric depends on. For a mean over classes, the rarest class decides."""
    if task.is_numeric or metric == "accuracy":
        return len(set(groups))
    if len(classes := scored_classes(task)) == 1:
        positive, called = labels == classes[0], predictions == classes[0]
        counted = {"sensitivity": positive, "specificity": ~positive, "precision": called, "f1": positive | called}
        counted |= {"auprc": positive, "sensitivity_at_specificity": positive}
        if metric in counted:
            return len(set(groups[counted[metric]]))
    sizes = [len(set(groups[labels == k])) for k in np.unique(labels)]
    return min(len(sizes) * min(sizes), len(set(groups)))
