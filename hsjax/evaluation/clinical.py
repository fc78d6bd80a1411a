"""What a diagnostic study reports beside its scores: counts, likelihood ratios, calibration and net benefit.

With repeats, each is a mean over the splits.
"""

from collections.abc import Mapping

import numpy as np
import scipy.optimize
import scipy.special

from hsjax.evaluation.folds import Scored, variance_factor
from hsjax.evaluation.intervals import TOO_FEW_GROUPS
from hsjax.evaluation.paired import Estimate

Bracketed = tuple[float, float, float]  # A value, and the ends of its 95% interval.

COUNTS = "true_positives", "false_positives", "false_negatives", "true_negatives"
RATIOS = "positive_likelihood_ratio", "negative_likelihood_ratio"
CALIBRATION = "calibration_intercept", "calibration_slope"
_UNDEFINED = np.nan, np.nan, np.nan
_MOST_CERTAIN = 1 - 1e-6  # A probability of 0 or 1 has no log-odds.


def counts(table: Scored, k: int) -> dict[str, float]:
    """Returns the four counts of class `k` against the rest."""
    ill, called = table.labels == k, np.array([split.predictions == k for split in table.splits])
    cells = ill & called, ~ill & called, ill & ~called, ~ill & ~called
    return {name: float(cell.sum() / len(called)) for name, cell in zip(COUNTS, cells, strict=True)}


def likelihood_ratios(estimates: Mapping[str, Estimate]) -> dict[str, Bracketed]:
    """Returns both likelihood ratios. Their intervals follow from those of the sensitivity and the specificity.

    The method is that of Donner and Zou (2012) for a ratio. Unlike a standard error of the logarithm, it allows a
    count of 0, and keeps a patient's recordings together.
    """
    found, cleared = (np.array([e.value, *e.interval]) for e in (estimates["sensitivity"], estimates["specificity"]))
    missed, alarms = (1 - share[[0, 2, 1]] for share in (found, cleared))
    return dict(zip(RATIOS, (_ratio(found, alarms), _ratio(missed, cleared)), strict=True))


def calibration_line(table: Scored, k: int) -> dict[str, Bracketed]:
    """Returns class `k`'s calibration intercept and slope, which are ideally 0 and 1.

    The slope is that of a logistic regression of the outcome on the predicted log-odds. The intercept is fitted with
    the slope fixed at 1, so it is negative if the probabilities are too high on the whole.
    """
    _, groups = np.unique(table.groups, return_inverse=True)
    ill, n = table.labels == k, groups.max() + 1
    if n < TOO_FEW_GROUPS or ill.all() or not ill.any():
        return dict.fromkeys(CALIBRATION, _UNDEFINED)
    fits = []
    for split in table.splits:
        logits = scipy.special.logit(np.clip(split.probabilities[:, k], 1 - _MOST_CERTAIN, _MOST_CERTAIN))
        overlap = logits[ill].min() < logits[~ill].max() and logits[~ill].min() < logits[ill].max()
        design = np.column_stack([np.ones(len(ill)), logits - logits.mean()])
        slope = _last_coefficient(design, 0, ill, groups) if overlap else (np.nan, np.nan)  # Or else it is infinite.
        fits.append([_last_coefficient(design[:, :1], logits, ill, groups), slope])
    t = scipy.special.stdtrit(n - 1, 0.975) * np.sqrt(variance_factor(table) * n / (n - 1))
    return {
        name: (float(value), float(value - t * variance**0.5), float(value + t * variance**0.5))
        for name, (value, variance) in zip(CALIBRATION, np.mean(fits, axis=0), strict=True)
    }


def net_benefit(table: Scored, k: int, thresholds: np.ndarray) -> np.ndarray:
    """Returns the net benefit per subject of acting from each probability of class `k` (Vickers and Elkin 2006)."""
    ill, benefits = table.labels == k, []
    for split in table.splits:
        true, false = (
            rows.sum() - np.searchsorted(np.sort(split.probabilities[rows, k]), thresholds) for rows in (ill, ~ill)
        )
        benefits.append((true - false * thresholds / (1 - thresholds)) / len(ill))
    return np.mean(benefits, axis=0)


@np.errstate(invalid="ignore", divide="ignore")
def _ratio(top: np.ndarray, bottom: np.ndarray) -> Bracketed:
    def lowest(a: np.ndarray, b: np.ndarray) -> np.float64:
        near, far = a[1] * (2 * a[0] - a[1]), b[2] * (2 * b[0] - b[2])
        return near / (a[0] * b[0] + np.sqrt((a[0] * b[0]) ** 2 - near * far)) if near else np.float64(0)

    value = top[0] / bottom[0]
    return _UNDEFINED if np.isnan(value) else (float(value), float(lowest(top, bottom)), float(1 / lowest(bottom, top)))


def _last_coefficient(
    design: np.ndarray, offset: np.ndarray | float, ill: np.ndarray, groups: np.ndarray
) -> tuple[float, float]:
    """Fits a logistic regression. Returns its last coefficient, and that one's sandwich variance over groups."""
    scales = np.sqrt((design**2).mean(axis=0))
    design = design / scales

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        logits = design @ weights + offset
        return (np.logaddexp(0, logits) - ill * logits).sum(), (scipy.special.expit(logits) - ill) @ design

    def curvature(weights: np.ndarray) -> np.ndarray:
        p = scipy.special.expit(design @ weights + offset)
        return (design.T * p * (1 - p)) @ design

    weights = scipy.optimize.minimize(loss, np.zeros(len(scales)), jac=True, hess=curvature, method="trust-exact").x
    errors = ill - scipy.special.expit(design @ weights + offset)
    influences = np.bincount(groups, errors * (design @ np.linalg.pinv(curvature(weights))[-1]))
    return weights[-1] / scales[-1], influences @ influences / scales[-1] ** 2
