"""Bootstrap intervals that respect groups."""

from collections.abc import Callable

import numpy as np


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
    names, membership = np.unique(groups, return_inverse=True)
    rng, subjects = np.random.default_rng(seed), np.arange(len(groups))
    draws = []
    for _ in range(n_resamples):
        copies = np.bincount(rng.integers(len(names), size=len(names)), minlength=len(names))
        draws.append(statistics(np.repeat(subjects, copies[membership])))
    intervals = {}
    for name in draws[0]:
        values = [draw[name] for draw in draws if not np.isnan(draw[name])]
        low, high = np.percentile(values or [np.nan], [2.5, 97.5])
        intervals[name] = float(low), float(high)
    return intervals
