"""Calibrating a model's probabilities to the prevalence, and setting a threshold for a sensitivity.

Neither may see the subjects that will be scored.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.special

from hsjax.data import Task
from hsjax.errors import InputError
from hsjax.evaluation import Predictions

# A fold's intercept is high where its scored subjects' labels are low, as it was trained on the others. If the model
# finds no signal, that alone would rank the pooled folds, and below chance. So the predictions keep a spread of this
# many standard errors of the intercept: the first where the folds are stratified, and the second where they are not.
_LEAST_SPREADS = 2.0, 3.0
_LARGEST_SLOPE = 1e3  # Beyond it, the spread is rounding.
_SLOPE_DEVIATIONS = 0.5, 1.0  # Of the prior on the slope's logarithm: in training, and at a new site.
_INTERCEPT_DEVIATION = 3.0  # Of the prior on each intercept. A tighter one pulls the mean off the prevalence.
_SUBJECTS_FOR_SLOPE, _MINORITY_FOR_SLOPE = 30, 5  # With fewer, each fold's slope would be noise.
_MOST_TRAINED_WEIGHT = 200  # Subjects. A model is too sure of those it was trained on, so they must not dominate.


class Answers(NamedTuple):
    """Subjects' labels and folds, and a row for each of class probabilities, or of the one value of a regression."""

    labels: np.ndarray
    folds: np.ndarray
    outputs: np.ndarray

    @classmethod
    def of(cls, table: Predictions) -> "Answers":
        """Takes them from a table of predictions."""
        return cls(
            table.labels, table.folds, table.predictions[:, None] if table.task.is_numeric else table.probabilities
        )

    def join(self, other: "Answers | None") -> "Answers":
        """Appends any other subjects."""
        return self if other is None else Answers(*map(np.concatenate, zip(self, other, strict=True)))


@dataclasses.dataclass(frozen=True)
class Calibration:
    """A rising map of one task's outputs, which keeps their order for two classes, and any decision made after it.

    Attributes:
        slope: The factor of the log probabilities, or of a regression's value.
        intercepts: What is then added, for each class.
        positive: The index of the class that `threshold` is for.
        threshold: The calibrated probability from which that class is predicted.
        utilities: Without a threshold, predicts the class whose probability times this is greatest.
    """

    slope: float
    intercepts: list[float]
    positive: int | None = None
    threshold: float | None = None
    utilities: list[float] | None = None

    def map(self, outputs: np.ndarray) -> np.ndarray:
        """Returns the calibrated probabilities or values, in the shape of `Answers.outputs`."""
        if len(self.intercepts) == 1:
            return self.slope * outputs + self.intercepts
        return scipy.special.softmax(self.slope * _logits(outputs) + self.intercepts, axis=1)

    def apply(self, predictions: np.ndarray, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Calibrates what `DecisionRule.predict` returned. Without a threshold or utilities, the classes stay."""
        if len(self.intercepts) == 1:
            return self.map(predictions[:, None])[:, 0], probabilities
        probabilities = self.map(probabilities)
        if self.utilities:
            predictions = (probabilities * self.utilities).argmax(axis=1)
        if self.threshold is None:
            return predictions, probabilities
        is_positive = np.arange(probabilities.shape[1]) == self.positive
        others = np.where(predictions == self.positive, (probabilities - 2 * is_positive).argmax(axis=1), predictions)
        return np.where(probabilities[:, self.positive] >= self.threshold, is_positive.argmax(), others), probabilities

    def with_sensitivity(self, task: Task, held_out: Answers, sensitivity: float) -> "Calibration":
        """Adds the threshold that new subjects of the positive class are expected to reach with that probability."""
        positive = task.classes.index(task.positive or "")
        if not (is_ill := held_out.labels == positive).any():
            raise InputError(f"no held-out subject has the class {task.positive!r}, so none can set the sensitivity")
        scores = scipy.special.logit(np.clip(self.map(held_out.outputs)[:, positive], 1e-300, 1 - 1e-16))
        # A new score falls below the k-th lowest of m with the probability k / (m + 1).
        cut, count = np.quantile(scores[is_ill], 1 - sensitivity, method="weibull"), is_ill.sum()
        if (count + 1) * (1 - sensitivity) < 1 and len(scores) > 2:  # The lowest is too high, so take them as normal.
            parts = [part for part in (scores[is_ill], scores[~is_ill]) if len(part)]
            freedom = len(scores) - len(parts)
            variance = sum(part.var() * len(part) for part in parts) / freedom * (1 + 1 / count)
            cut = min(cut, scores[is_ill].mean() - scipy.special.stdtrit(freedom, sensitivity) * np.sqrt(variance))
        return dataclasses.replace(self, positive=positive, threshold=float(scipy.special.expit(cut - 1e-6)))


Calibrations = Mapping[str, Calibration]  # By task.


def as_json(calibrations: Calibrations) -> dict[str, dict[str, Any]]:
    """Returns what `from_json` reads."""
    return {task: dataclasses.asdict(calibration) for task, calibration in calibrations.items()}


def from_json(stored: Mapping[str, Mapping[str, Any]]) -> Calibrations:
    """Rebuilds each task's calibration."""
    return {task: Calibration(**fields) for task, fields in stored.items()}


def unchanged(task: Task) -> Calibration:
    """Returns the calibration that leaves a task's outputs as they are."""
    return Calibration(1.0, [0.0] * max(len(task.classes), 1))


def fit_classes(held_out: Answers, trained: Answers | None = None, *, is_new_site: bool = False) -> Calibration:
    """Fits a temperature, and intercepts under which the mean probabilities are the classes' shares.

    Args:
        held_out: Subjects that the model was not trained on. Only they set the slope.
        trained: Any others, who steady the intercepts where those are few.
        is_new_site: Whether the model's own slope may be far off.
    """
    labels, folds, outputs = held_out.join(trained)
    logits = _logits(outputs)
    truth, is_held_out = np.eye(logits.shape[1])[labels], np.arange(len(labels)) < len(held_out.labels)
    counts = truth.sum(axis=0)
    shares = np.maximum(counts, 0.5) / np.maximum(counts, 0.5).sum()
    weights = np.where(is_held_out, 1, min(1, _MOST_TRAINED_WEIGHT / max(len(labels) - len(held_out.labels), 1)))
    weights = weights * counts[labels] / (weights @ truth)[labels]
    weights *= min(len(labels), is_held_out.sum() + _MOST_TRAINED_WEIGHT) / weights.sum()
    # Midway between the classes, the probabilities should be their shares, whatever weights the model had.
    middle = np.average(logits, axis=0, weights=1 / counts[labels])
    logits = logits - middle
    deviations = np.r_[_SLOPE_DEVIATIONS[is_new_site], [_INTERCEPT_DEVIATION] * len(shares)]

    def fit(rows: np.ndarray | slice, log_slopes: tuple[float, float]) -> tuple[float, np.ndarray]:
        x, y, w = logits[rows], truth[rows], weights[rows, None]

        def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
            slope, prior = np.exp(values[0]), values / deviations**2
            log_p = scipy.special.log_softmax(slope * x + np.log(shares) + values[1:], axis=1)
            errors = w * (np.exp(log_p) - y)
            return prior @ values / 2 - (w * y * log_p).sum(), prior + np.r_[slope * (errors * x).sum(), errors.sum(0)]

        bounds = [log_slopes, *[(None, None)] * len(shares)]
        start = np.r_[np.clip(0, *log_slopes), np.zeros(len(shares))]
        found = scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds).x
        return float(found[0]), found[1:] + np.log(shares)

    held_counts = truth[is_held_out].sum(axis=0)
    has_enough = held_counts.sum() >= _SUBJECTS_FOR_SLOPE and np.sort(held_counts)[-2] >= _MINORITY_FOR_SLOPE
    log_slope = fit(is_held_out, (-5, 5))[0] if has_enough else 0.0
    centred = logits - logits.mean(axis=0)
    information = (centred**2 @ shares - (centred @ shares) ** 2).sum() / max(np.count_nonzero(counts) - 1, 1)
    log_slope = max(log_slope, np.log(_least_slope(information, truth, folds)))
    slope, intercepts = np.exp(log_slope), fit(slice(None), (log_slope, log_slope))[1]
    return Calibration(float(slope), (intercepts - slope * middle).tolist())


def fit_values(answers: Answers, *, refits: bool = False) -> Calibration:
    """Keeps a regression's values, unless they hardly vary. With `refits`, fits a line to the labels instead."""
    labels, values = answers.labels, answers.outputs[:, 0]
    squares = values.var() * len(values)
    least = _least_slope(squares / labels.var(), labels[:, None], answers.folds) if labels.var() else 1 / _LARGEST_SLOPE
    if not refits and least <= 1:
        return Calibration(1.0, [0.0])
    slope = max(least, (values - values.mean()) @ labels / squares if refits and squares else 0)
    return Calibration(float(slope), [float(labels.mean() - slope * values.mean())])


def alignment(ours: np.ndarray, theirs: np.ndarray) -> Calibration:
    """Returns the map that gives one model's log-odds the mean and spread of another's, from the same recordings."""
    source, target = (x - x.mean(axis=1, keepdims=True) for x in map(_logits, (ours, theirs)))
    slope = np.sqrt((target.var(axis=0).sum() + 1e-12) / (source.var(axis=0).sum() + 1e-12))
    return Calibration(float(slope), (target - slope * source).mean(axis=0).tolist())


def sensitivity_warning(task: Task, count: int, sensitivity: float) -> str:
    """Returns a warning if `count` ill patients are too few to set a threshold for that sensitivity, or else ""."""
    if count * (1 - sensitivity) >= 2 - 1e-9:
        return ""
    error = np.sqrt(sensitivity * (1 - sensitivity) / (count + 2))
    return (
        f"as few as {count} held-out patients with {task.positive!r} set a threshold for "
        f"--sensitivity={sensitivity:g}, so its sensitivity on new patients has a standard error of about {error:.2f}"
    )


def _least_slope(information: float, targets: np.ndarray, folds: np.ndarray) -> float:
    """Returns the slope that gives the least spread, given the squared spread in standard errors at a slope of 1."""
    centred, names = targets - targets.mean(axis=0), np.unique(folds)
    between = sum(np.square(centred[folds == name].sum(axis=0)).sum() / (folds == name).sum() for name in names)
    imbalance = between / max(len(names) - 1, 1) / (centred.var(axis=0).sum() or 1)  # About 1 for random folds.
    slope = np.interp(np.sqrt(imbalance), [0, 1], _LEAST_SPREADS) / np.sqrt(max(information, 1e-300))
    return float(slope) if slope <= _LARGEST_SLOPE else 1.0


def _logits(probabilities: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(probabilities, 1e-38))
