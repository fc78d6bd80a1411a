"""Metrics. Labels and predictions are class indices, or a regression's numbers. An undefined metric is NaN.

`counts` says how often each subject counts. It may have batch axes, so that all resamples are scored at once.
"""

from collections.abc import Callable, Sequence

import numpy as np

from hsjax.data import Task
from hsjax.errors import InputError
from hsjax.evaluation import checking
from hsjax.evaluation.roc import Ranking

AT_SPECIFICITY = "sensitivity_at_specificity"
Scorer = Callable[[np.ndarray], dict[str, np.ndarray]]


def confusion_matrix(labels: np.ndarray, predictions: np.ndarray, n_classes: int) -> np.ndarray:
    """Counts subjects by true class (rows) and predicted class (columns)."""
    if not isinstance(n_classes, int | np.integer) or n_classes < 1:
        raise InputError(f"n_classes must be a whole number above 0, got {n_classes!r}")
    labels = checking.indices("labels", labels, n_classes)
    predictions = checking.indices("predictions", predictions, n_classes)
    if len(labels) or len(predictions):
        checking.same_length(labels=labels, predictions=predictions)
    return np.bincount(labels * n_classes + predictions, minlength=n_classes**2).reshape(n_classes, n_classes)


def per_class_metrics(
    labels: np.ndarray, predictions: np.ndarray, probabilities: np.ndarray, counts: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """Scores each class, on the last axis, against the rest. AUPRC is the average precision."""
    classes = range(checking.numbers("probabilities", probabilities, ndim=2).shape[1])
    if len(classes) < 2:
        raise InputError(f"probabilities must have a column per class, got shape {np.shape(probabilities)}")
    task = Task("", tuple(map(str, classes)))
    labels, predictions, probabilities = checking.answers(task, labels, predictions, probabilities)
    counts = np.ones(len(labels)) if counts is None else checking.counts("counts", counts, ndim=None)
    checking.same_length(labels=labels, counts=counts.T)
    rankings = [Ranking(labels == k, probabilities[:, k]) for k in classes]
    return _per_class(np.split(counts @ _tallies(labels, predictions, classes), 3, axis=-1), classes, rankings, counts)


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

    Raises:
        InputError: If a value is NaN or infinite, a label or prediction is no class index, or the lengths differ.

    Examples:
        >>> from hsjax.data.records import DIAGNOSIS
        >>> labels, predictions = np.array([0, 0, 0, 0, 1]), np.array([0, 0, 0, 1, 1])
        >>> score(DIAGNOSIS, labels, predictions, np.eye(2)[predictions])["macc"]
        0.875
    """
    scores = scorer(task, labels, predictions, probabilities)(np.ones(len(labels)))
    return {name: float(value) for name, value in scores.items()}


def score_counted(
    task: Task, labels: np.ndarray, predictions: np.ndarray, probabilities: np.ndarray, counts: np.ndarray
) -> dict[str, np.ndarray]:
    """Computes the metrics of `score` for each row of `counts`."""
    return scorer(task, labels, predictions, probabilities)(counts)


def scorer(
    task: Task, labels: np.ndarray, predictions: np.ndarray, probabilities: np.ndarray, specificity: float | None = None
) -> Scorer:
    """Prepares `score_counted` for many batches of counts.

    A `specificity` adds the metrics that only a
    comparison has: the sensitivity at it, and a single positive class's predictive values.
    """
    labels, predictions, probabilities = checking.answers(task, labels, predictions, probabilities)
    if task.is_numeric:
        return lambda counts: _regression_metrics(labels, predictions, counts)
    classes, tallies = scored_classes(task), _tallies(labels, predictions, range(len(task.classes)))
    rankings = [Ranking(labels == k, probabilities[:, k]) for k in classes]

    @np.errstate(invalid="ignore", divide="ignore")
    def scores(counts: np.ndarray) -> dict[str, np.ndarray]:
        hits, actual, called = totals = np.split(counts @ tallies, 3, axis=-1)
        per_class = _per_class(totals, classes, rankings, counts, specificity)
        if len(classes) > 1:  # A class that nobody has would add an easy specificity, and no sensitivity.
            per_class["specificity"] = np.where(np.isnan(per_class["sensitivity"]), np.nan, per_class["specificity"])
        metrics = {name: mean_of_defined(values) for name, values in per_class.items()}
        n, found, cleared = actual.sum(axis=-1), metrics["sensitivity"], metrics["specificity"]
        spread = np.sqrt((n**2 - np.vecdot(actual, actual)) * (n**2 - np.vecdot(called, called)))
        metrics |= {
            "accuracy": hits.sum(axis=-1) / n,
            "macc": (found + cleared) / 2,
            "sensitivity_specificity_f": 2 * found * cleared / (found + cleared),
            "mcc": np.where(spread > 0, (n * hits.sum(axis=-1) - np.vecdot(actual, called)) / spread, 0.0),
        }
        if task.weights:
            metrics["weighted_accuracy"] = hits @ task.weights / (actual @ task.weights)
        if specificity is not None:
            metrics[AT_SPECIFICITY] = metrics.pop(AT_SPECIFICITY)  # Tables list it after the others.
        if specificity is not None and len(classes) == 1:
            (k,) = classes
            metrics |= {"ppv": hits[..., k] / called[..., k], "npv": hits[..., 1 - k] / called[..., 1 - k]}
        return metrics

    return scores


def scored_classes(task: Task) -> list[int]:
    """Returns the classes whose metrics are averaged: the positive one of two, or else all."""
    if len(task.classes) == 2 and task.positive:
        return [task.classes.index(task.positive)]
    return list(range(len(task.classes)))


def headline_metric(task: Task) -> str:
    """Names the metric by which the field compares systems on a task. Higher is better."""
    if task.is_numeric:
        return "r2"
    if task.is_per_frame:
        return "f1"
    return "weighted_accuracy" if task.weights else "macc" if len(task.classes) == 2 else "accuracy"


@np.errstate(invalid="ignore")
def mean_of_defined(values: np.ndarray) -> np.ndarray:
    """Averages the values on the last axis that are not NaN."""
    return np.nansum(values, axis=-1) / (~np.isnan(values)).sum(axis=-1)


def defined_mean(values: np.ndarray) -> float:
    """Returns the mean of a vector's values that are not NaN."""
    return float(mean_of_defined(values))


def _tallies(labels: np.ndarray, predictions: np.ndarray, classes: Sequence[int]) -> np.ndarray:
    """Marks, side by side, each class's true positives, its subjects, and those that are predicted to be in it."""
    actual, called = (np.equal.outer(column, classes) for column in (labels, predictions))
    return np.hstack([actual & called, actual, called]).astype(float)


@np.errstate(invalid="ignore")
def _per_class(
    totals: Sequence[np.ndarray],
    classes: Sequence[int],
    rankings: Sequence[Ranking],
    counts: np.ndarray,
    specificity: float | None = None,
) -> dict[str, np.ndarray]:
    hits, actual, called = (total[..., classes] for total in totals)
    others = totals[1].sum(axis=-1, keepdims=True) - actual
    auroc, auprc, at_specificity = np.stack([r.scores(counts, specificity or 0) for r in rankings], axis=-1)
    return {
        "sensitivity": hits / actual,
        "specificity": (others - called + hits) / others,
        "precision": np.where(actual + called > 0, hits / np.maximum(called, 1e-300), np.nan),
        "f1": 2 * hits / (actual + called),
        "auroc": auroc,
        "auprc": auprc,
    } | ({} if specificity is None else {AT_SPECIFICITY: at_specificity})


@np.errstate(invalid="ignore", divide="ignore")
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
