"""Metrics. Labels and predictions are class indices, or a regression's numbers. An undefined metric is NaN.

`counts` says how often each subject counts. It may have batch axes, so that all resamples are scored at once.
"""

import numpy as np

from hsjax.data import Task


def confusion_matrix(labels: np.ndarray, predictions: np.ndarray, n_classes: int) -> np.ndarray:
    """Counts subjects by true class (rows) and predicted class (columns)."""
    return np.bincount(labels * n_classes + predictions, minlength=n_classes**2).reshape(n_classes, n_classes)


def roc_points(
    positive: np.ndarray, scores: np.ndarray, counts: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the numbers of false and true positives as a threshold falls past each distinct score."""
    order = np.argsort(-scores, kind="stable")
    ends = np.append(np.flatnonzero(np.diff(scores[order])), len(scores) - 1)
    ordered = np.ones(len(scores), int) if counts is None else counts[..., order]
    called, true = (
        np.insert(np.cumsum(part, axis=-1)[..., ends], 0, 0, axis=-1) for part in (ordered, ordered * positive[order])
    )
    return called - true, true


@np.errstate(invalid="ignore")
def sensitivities_at(
    positive: np.ndarray, scores: np.ndarray, specificities: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Returns the best sensitivity among the thresholds that reach each specificity, for each row of `counts`."""
    false, true = roc_points(positive, scores, counts)
    allowed = (1 - specificities) * false[:, -1:] + 1e-9  # 1 - 0.9 falls just short of 0.1.
    last = np.array([np.searchsorted(row, most, side="right") - 1 for row, most in zip(false, allowed, strict=True)])
    return np.where(false[:, -1:] > 0, np.take_along_axis(true, last, axis=1) / true[:, -1:], np.nan)


def per_class_metrics(
    labels: np.ndarray, predictions: np.ndarray, probabilities: np.ndarray, counts: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """Scores each class, on the last axis, against the rest. AUPRC is the average precision."""
    counts = np.ones(len(labels)) if counts is None else counts
    hits, actual, called = _tallies(labels, predictions, probabilities.shape[1], counts)
    others = actual.sum(axis=-1, keepdims=True) - actual
    areas, precision_sums = np.zeros((2, *hits.shape))
    for k in range(probabilities.shape[1]):
        false, true = roc_points(labels == k, probabilities[:, k], counts)
        areas[..., k] = np.trapezoid(true, false)
        precision_sums[..., k] = (np.diff(true) * (true / np.maximum(true + false, 1))[..., 1:]).sum(axis=-1)
    with np.errstate(invalid="ignore"):
        return {
            "sensitivity": hits / actual,
            "specificity": (others - called + hits) / others,
            "precision": np.where(actual + called > 0, hits / np.maximum(called, 1), np.nan),
            "f1": 2 * hits / (actual + called),
            "auroc": areas / (actual * others),
            "auprc": precision_sums / actual,
        }


def weighted_accuracy(confusion: np.ndarray, weights: np.ndarray | tuple[float, ...]) -> np.ndarray:
    """Weights each subject by its true class (Han et al. 2023, eq. 9 and 10). `confusion` may have batch axes."""
    return np.einsum("...kk,k->...", confusion, weights) / np.einsum("...kj,k->...", confusion, weights)


def score(task: Task, labels: np.ndarray, predictions: np.ndarray, probabilities: np.ndarray) -> dict[str, float]:
    """Computes every metric of a task.

    With two classes, sensitivity, specificity, precision, F1, AUROC and AUPRC are those of the positive class;
    with more, they are means over the classes that occur. MAcc is the mean of sensitivity and specificity, and
    `sensitivity_specificity_f` their harmonic mean: the F-score of Wang et al. 2023, eq. 20.

    A regression gets `mae`, `rmse`, `r2`, Pearson's `correlation`, the mean of prediction minus label (`bias`), and
    the limits of agreement 1.96 standard deviations to either side of it (`agreement_lower`, `agreement_upper`).

    Examples:
        >>> from hsjax.data.records import DIAGNOSIS
        >>> labels, predictions = np.array([0, 0, 0, 0, 1]), np.array([0, 0, 0, 1, 1])
        >>> score(DIAGNOSIS, labels, predictions, np.eye(2)[predictions])["macc"]
        0.875
    """
    scores = score_counted(task, labels, predictions, probabilities, np.ones(len(labels)))
    return {name: float(value) for name, value in scores.items()}


@np.errstate(invalid="ignore", divide="ignore")
def score_counted(
    task: Task, labels: np.ndarray, predictions: np.ndarray, probabilities: np.ndarray, counts: np.ndarray
) -> dict[str, np.ndarray]:
    """Computes the metrics of `score` for each row of `counts`."""
    if task.is_numeric:
        return _regression_metrics(np.asarray(labels, float), np.asarray(predictions, float), counts)
    per_class = per_class_metrics(labels, predictions, probabilities, counts)
    if len(scored_classes(task)) > 1:  # A class that nobody has would add an easy specificity, and no sensitivity.
        per_class["specificity"] = np.where(np.isnan(per_class["sensitivity"]), np.nan, per_class["specificity"])
    metrics = {name: mean_of_defined(values[..., scored_classes(task)]) for name, values in per_class.items()}
    hits, actual, called = _tallies(labels, predictions, len(task.classes), counts)
    n, sensitivity, specificity = counts.sum(axis=-1), metrics["sensitivity"], metrics["specificity"]
    spread = np.sqrt((n**2 - np.vecdot(actual, actual)) * (n**2 - np.vecdot(called, called)))
    metrics |= {
        "accuracy": hits.sum(axis=-1) / n,
        "macc": (sensitivity + specificity) / 2,
        "sensitivity_specificity_f": 2 * sensitivity * specificity / (sensitivity + specificity),
        "mcc": np.where(spread > 0, (n * hits.sum(axis=-1) - np.vecdot(actual, called)) / spread, 0.0),
    }
    if task.weights:
        metrics["weighted_accuracy"] = hits @ task.weights / (actual @ task.weights)
    return metrics


def scored_classes(task: Task) -> list[int]:
    """Returns the classes whose metrics are averaged: the positive one of two, or else all."""
    if len(task.classes) == 2 and task.positive:
        return [task.classes.index(task.positive)]
    return list(range(len(task.classes)))


def headline_metric(task: Task) -> str:
    """Names the metric by which the field compares systems on a task. Higher is better."""
    if task.is_numeric:
        return "r2"
    return "weighted_accuracy" if task.weights else "macc" if len(task.classes) == 2 else "accuracy"


@np.errstate(invalid="ignore")
def mean_of_defined(values: np.ndarray) -> np.ndarray:
    """Averages the values on the last axis that are not NaN."""
    return np.nansum(values, axis=-1) / (~np.isnan(values)).sum(axis=-1)


def defined_mean(values: np.ndarray) -> float:
    """Returns the mean of a vector's values that are not NaN."""
    return float(mean_of_defined(values))


def _tallies(labels: np.ndarray, predictions: np.ndarray, n_classes: int, counts: np.ndarray) -> list[np.ndarray]:
    """Counts each class's true positives, its subjects, and the subjects that are predicted to be in it."""
    actual, called = (np.equal.outer(column, np.arange(n_classes)) for column in (labels, predictions))
    return [counts @ part.astype(float) for part in (actual & called, actual, called)]


def _regression_metrics(labels: np.ndarray, predictions: np.ndarray, counts: np.ndarray) -> dict[str, np.ndarray]:
    n, errors = counts.sum(axis=-1), predictions - labels

    def mean(values: np.ndarray) -> np.ndarray:
        return np.vecdot(counts, values) / n

    def centred(values: np.ndarray) -> np.ndarray:
        return values - mean(values)[..., None]

    def variance(values: np.ndarray) -> np.ndarray:
        """Returns the variance, or NaN if the values are constant but for rounding."""
        spread = mean(centred(values) ** 2)
        return np.where(spread > 1e-24 * mean(values**2), spread, np.nan)

    reach = 1.96 * np.sqrt(mean(centred(errors) ** 2) * n / (n - 1))
    covariance = mean(centred(labels) * centred(predictions))
    return {
        "mae": mean(np.abs(errors)),
        "rmse": np.sqrt(mean(errors**2)),
        "r2": 1 - mean(errors**2) / variance(labels),
        "correlation": np.clip(covariance / np.sqrt(variance(labels) * variance(predictions)), -1, 1),
        "bias": mean(errors),
        "agreement_lower": mean(errors) - reach,
        "agreement_upper": mean(errors) + reach,
    }
