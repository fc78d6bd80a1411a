"""Points of a yes-or-no score's ROC curve and calibration curve."""

import numpy as np

from hsjax.evaluation import intervals
from hsjax.evaluation.metrics import roc_points
from hsjax.evaluation.predictions import Predictions


@np.errstate(invalid="ignore")
def sensitivities_at(table: Predictions, k: int, specificities: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Returns class `k`'s best sensitivity among the thresholds that reach each specificity, per row of `counts`."""
    false, true = roc_points(table.labels == k, table.probabilities[:, k], counts)
    allowed = (1 - specificities) * false[:, -1:] + 1e-9  # 1 - 0.9 falls just short of 0.1.
    last = np.array([np.searchsorted(row, most, side="right") - 1 for row, most in zip(false, allowed, strict=True)])
    return np.where(false[:, -1:] > 0, np.take_along_axis(true, last, axis=1) / true[:, -1:], np.nan)


def roc_band(table: Predictions, k: int) -> np.ndarray:
    """Returns false positive rates, and the low and high ends of the 95% interval of the sensitivity at each."""
    rates, n_groups = np.linspace(0, 1, 101), len(set(table.groups[table.labels == k]))
    (values,) = sensitivities_at(table, k, 1 - rates, np.ones((1, len(table.ids))))
    draws = np.concatenate([sensitivities_at(table, k, 1 - rates, part) for part in intervals.resample(table.groups)])
    bounds = [
        intervals.widen("sensitivity", value, intervals.percentiles(own), n_groups)
        for value, own in zip(values, draws.T, strict=True)
    ]
    low, high = np.transpose(bounds)
    return np.array([rates, np.minimum.accumulate(low[::-1])[::-1], np.maximum.accumulate(high)])  # As a curve rises.


def calibration_points(table: Predictions, k: int) -> np.ndarray:
    """Bins subjects by their probability of class `k`, in 3 to 10 bins of equal size.

    Returns:
        Each bin's mean probability, its observed share, and the low and high ends of that share's exact 95% interval,
        with as many trials as the bin has groups.
    """
    scores, n_bins = table.probabilities[:, k], np.clip(len(set(table.groups)) // 20, 3, 10)
    bins = np.searchsorted(np.quantile(scores, np.arange(1, n_bins) / n_bins), scores)
    points = []
    for rows in (bins == number for number in np.unique(bins)):
        share = np.mean(table.labels[rows] == k)
        points.append([scores[rows].mean(), share, *intervals.exact_interval(share, len(set(table.groups[rows])))])
    return np.transpose(points)
