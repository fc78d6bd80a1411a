"""Decision rules: from the outputs for a subject's recordings to one prediction."""

import dataclasses
from typing import Any

import numpy as np

from hsjax.data import Task
from hsjax.evaluation import fit_thresholds
from hsjax.evaluation.challenge import cheapest_threshold

Fitted = dict[str, Any]  # What a rule has fitted, as JSON.


@dataclasses.dataclass(frozen=True)
class DecisionRule:
    """Averages a subject's recordings, and takes the likeliest class or a regression's value. It fits nothing."""

    task: Task

    def pool(self, outputs: np.ndarray) -> np.ndarray:
        """Combines the outputs of a subject's recordings, shaped `(recordings, outputs)`."""
        return outputs.mean(axis=0)

    def fit(self, outputs: np.ndarray, labels: np.ndarray) -> Fitted:
        """Learns from the pooled outputs and the class indices or values of subjects that will not be scored."""
        return {}

    def predict(self, outputs: np.ndarray, fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
        """Returns each subject's class index and class probabilities, or its value and no probabilities."""
        return (outputs[:, 0], outputs[:, :0]) if self.task.is_numeric else (outputs.argmax(axis=1), outputs)


class Threshold(DecisionRule):
    """Cuts the second class's probability where the weighted or balanced accuracy is greatest."""

    def fit(self, outputs: np.ndarray, labels: np.ndarray) -> Fitted:
        weights = self.task.weights or 1 / np.maximum(np.bincount(labels, minlength=2), 1)
        return {"thresholds": fit_thresholds(outputs[:, 1], labels, np.array(weights))}

    def predict(self, outputs: np.ndarray, fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
        return np.searchsorted(fitted["thresholds"], outputs[:, 1]), outputs


class LeastCost(DecisionRule):
    """Predicts the first of two classes, and so refers the subject, above the probability at which that costs least."""

    def fit(self, outputs: np.ndarray, labels: np.ndarray) -> Fitted:
        return {"refer_above": cheapest_threshold(outputs[:, 0], labels == 0)}

    def predict(self, outputs: np.ndarray, fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
        return np.where(outputs[:, 0] > fitted["refer_above"], 0, 1), outputs
