"""Confidence intervals from a bootstrap that resamples whole groups, such as patients."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import scipy.special

from hsjax.data import Task
from hsjax.errors import InputError
from hsjax.evaluation.metrics import AT_SPECIFICITY, scored_classes

Interval = tuple[float, float]

FEW_GROUPS = 30  # Below it, percentile intervals are too narrow.
TOO_FEW_GROUPS = 10  # Below it, they say nothing.
_MANY_GROUPS = 150  # Below it, percentile intervals are a little too narrow.
_CELLS_AT_ONCE = 100_000  # So that a batch stays in the cache.
_LIMITS = {"correlation": (-1, 1), "r2": (-np.inf, 1), "mae": (0, np.inf), "rmse": (0, np.inf)}
# A scale on which a regression's metric is about normal, its inverse, and there the metric's standard error for one
# subject with a normal error.
_SCALES: dict[str, tuple[Callable[..., np.ndarray], Callable[..., np.ndarray], float]] = {
    "mae": (np.log, np.exp, np.sqrt(np.pi / 2 - 1)),
    "rmse": (np.log, np.exp, np.sqrt(0.5)),
    "r2": (lambda r2: -np.log1p(-r2), lambda x: -np.expm1(-x), 0.0),
    "correlation": (np.arctanh, np.tanh, 1.0),
}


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
    groups = np.asarray(groups)
    if groups.ndim != 1 or not len(groups) or any(group is None or group != group for group in groups.tolist()):
        raise InputError(f"groups must name the group of each subject, and none may be missing; got {groups}")
    if not isinstance(n_resamples, int | np.integer) or n_resamples < 1:
        raise InputError(f"n_resamples must be a whole number above 0, got {n_resamples!r}")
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
        yield np.bincount(cells.ravel(), minlength=size * n).reshape(size, n).astype(float).take(membership, axis=1)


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


def for_share(metric: str, value: float, draws: np.ndarray, n_groups: int, stretch: float = 1.0) -> Interval:
    """Returns a classification metric's 95% interval from its resamples, whose spread is multiplied by `stretch`.

    In a sample of moderate size, the percentiles are extended to a t interval on the logit scale. Then `widen` applies.
    """
    floor, ends = -1 if metric == "mcc" else 0, list(percentiles(value + stretch * (draws - value)))
    if (FEW_GROUPS if stretch == 1 else 2) <= n_groups < _MANY_GROUPS and floor < value < 1:
        share, error = (value - floor) / (1 - floor), _deviation(draws) / (1 - floor)
        reach = _t_ends(n_groups - 1) * stretch * error * np.sqrt(n_groups / (n_groups - 1)) / (share * (1 - share))
        by_logit = scipy.special.expit(scipy.special.logit(share) + reach)
        if stretch != 1 and reach[1] > 0:
            # A mean over splits can come so near a bound that the logit's reach explodes. So it stops at the exact
            # interval of as many trials as would give that reach.
            n_trials = (scipy.special.ndtri(0.975) / reach[1]) ** 2 / (share * (1 - share))
            by_logit = np.clip(by_logit, *exact_interval(share, n_trials))
        ends += list(floor + (1 - floor) * by_logit)
    return widen(metric, value, _span(ends, floor, 1), n_groups)


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def for_regression(
    metric: str, value: float, draws: np.ndarray, n_groups: int, spread: float, stretch: float = 1.0
) -> Interval:
    """As `for_share`, given the standard deviation of a regression's errors.

    The percentiles are extended to a t interval on one of `_SCALES`. Its standard error is at least that which
    normal errors would give.
    """
    if np.isnan(value) or n_groups < TOO_FEW_GROUPS:
        return np.nan, np.nan
    # Bland and Altman (1999) give a limit of agreement a standard error of 1.71 s / sqrt(n).
    forward, back, least = _SCALES.get(metric, (np.asarray, np.asarray, 1.71 * spread * (metric != "bias")))
    error = np.fmax(_deviation(forward(draws)) * np.sqrt(n_groups), least) / np.sqrt(n_groups - 3)
    # A mean of squares depends on rare large errors, which a sample often lacks. Few degrees of freedom allow for that.
    degrees = n_groups - 1 if metric in ("mae", "bias") else 3 + np.sqrt(n_groups) / 3
    ends = [*percentiles(value + stretch * (draws - value)), *back(forward(value) + _t_ends(degrees) * stretch * error)]
    return _span(ends, *_LIMITS.get(metric, (-np.inf, np.inf)))


def _span(ends: list[float], floor: float, ceiling: float) -> Interval:
    low, high = np.clip([np.fmin.reduce(ends), np.fmax.reduce(ends)], floor, ceiling).tolist()
    return low, high


def _deviation(draws: np.ndarray) -> float:
    finite = draws[np.isfinite(draws)]
    return float(finite.std(ddof=1)) if len(finite) > 1 else np.nan


def _t_ends(degrees: float) -> np.ndarray:
    return scipy.special.stdtrit(degrees, np.array([0.025, 0.975]))


def supporting_groups(task: Task, metric: str, labels: np.ndarray, predictions: np.ndarray, groups: np.ndarray) -> int:
    """Counts the independent groups that a metric depends on. For a mean over classes, the rarest class decides."""
    if task.is_numeric or metric == "accuracy":
        return len(set(groups))
    if len(classes := scored_classes(task)) == 1:
        positive, called = labels == classes[0], predictions == classes[0]
        counted = {"sensitivity": positive, "specificity": ~positive, "precision": called, "f1": positive | called}
        counted |= {"auprc": positive, AT_SPECIFICITY: positive, "ppv": called, "npv": ~called}
        if metric in counted:
            return len(set(groups[counted[metric]]))
    sizes = [len(set(groups[labels == k])) for k in np.unique(labels)]
    return min(len(sizes) * min(sizes), len(set(groups)))
