"""Classification metrics. Labels and predictions are class indices. A metric that is undefined is NaN."""

import numpy as np

from hsjax.data import Task


def confusion_matrix(labels: np.ndarray, predictions: np.ndarray, n_classes: int) -> np.ndarray:
    """Counts subjects by true class (rows) and predicted class (columns)."""
    return np.bincount(labels * n_classes + predictions, minlength=n_classes**2).reshape(n_classes, n_classes)


def roc_points(positive: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the numbers of false and true positives as a threshold falls past each distinct score."""
    order = np.argsort(-scores, kind="stable")
    ends = np.append(np.flatnonzero(np.diff(scores[order])), len(scores) - 1)
    true = np.cumsum(positive[order])[ends]
    return np.append(0, ends + 1 - true), np.append(0, true)


def per_class_metrics(labels: np.ndarray, predictions: np.ndarray, probabilities: np.ndarray) -> dict[str, np.ndarray]:
    """Scores each class against the rest. AUPRC is the average precision."""
    n_classes = probabilities.shape[1]
    confusion = confusion_matrix(labels, predictions, n_classes)
    hits, actual, called = confusion.diagonal(), confusion.sum(axis=1), confusion.sum(axis=0)
    others = len(labels) - actual
    areas, precision_sums = np.zeros((2, n_classes))
    for k in range(n_classes):
        false, true = roc_points(labels == k, probabilities[:, k])
        areas[k] = np.trapezoid(true, false)
        precision_sums[k] = np.diff(true) @ (true[1:] / (true + false)[1:])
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
    with more, they are means over the classes. MAcc is the mean of sensitivity and specificity, and
    `sensitivity_specificity_f` their harmonic mean: the F-score of Wang et al. 2023, eq. 20.

    Examples:
        >>> from hsjax.data.records import DIAGNOSIS
        >>> labels, predictions = np.array([0, 0, 0, 0, 1]), np.array([0, 0, 0, 1, 1])
        >>> score(DIAGNOSIS, labels, predictions, np.eye(2)[predictions])["macc"]
        0.875
    """
    confusion = confusion_matrix(labels, predictions, len(task.classes)).astype(float)
    per_class = per_class_metrics(labels, predictions, probabilities)
    if len(task.classes) == 2 and task.positive:
        metrics = {name: values[task.classes.index(task.positive)] for name, values in per_class.items()}
    else:
        metrics = {name: defined_mean(values) for name, values in per_class.items()}
    n, actual, called = len(labels), confusion.sum(axis=1), confusion.sum(axis=0)
    spread = np.sqrt((n**2 - actual @ actual) * (n**2 - called @ called))
    metrics |= {
        "accuracy": confusion.trace() / n,
        "macc": (metrics["sensitivity"] + metrics["specificity"]) / 2,
        "sensitivity_specificity_f": 2
        * metrics["sensitivity"]
        * metrics["specificity"]
        / ((metrics["sensitivity"] + metrics["specificity"]) or np.nan),
        "mcc": (n * confusion.trace() - actual @ called) / spread if spread else 0.0,
    }
    if task.weights:
        metrics["weighted_accuracy"] = weighted_accuracy(confusion, task.weights)
    return {name: float(value) for name, value in metrics.items()}


def headline_metric(task: Task) -> str:
    """Names the metric by which the field compares systems on a task."""
    return "weighted_accuracy" if task.weights else "macc" if len(task.classes) == 2 else "accuracy"


def defined_mean(values: np.ndarray) -> float:
    """Averages the values that are not NaN."""
    defined = values[~np.isnan(values)]
    return float(defined.mean()) if len(defined) else np.nan
