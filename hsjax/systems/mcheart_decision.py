"""MCHeart's murmur task: one soft target per recording, and two thresholds on a patient's highest score."""

import dataclasses

import numpy as np

from hsjax import training
from hsjax.data import RecordInfo
from hsjax.evaluation.calibration import calibrate, fit_calibration
from hsjax.evaluation.thresholds import apply_cascade, fit_cascade, fit_thresholds
from hsjax.training.rules import Fitted

_RULE_FOLDS = 5


@dataclasses.dataclass(frozen=True, kw_only=True)
class MurmurScore(training.Classification):
    """Its outputs are absent, unknown if that has its own, and present. The fields are `MCHeartSystem`'s options."""

    murmur_weight: float
    other_site_target: float
    unknown_target: float
    unknown_output: bool

    @property
    def used_options(self) -> set[str]:
        return {"label_smoothing"}

    def targets(self, info: RecordInfo) -> np.ndarray:
        targets, label = np.zeros(2 + self.unknown_output, np.float32), info.labels.get(self.task.name)
        if label is None or info.site == "Phc":  # The paper trains on the four valve sites only.
            return targets
        if label == "Present":
            targets[-1] = 1.0 if info.audible else self.other_site_target
        elif label == "Unknown":
            targets[1] = 1.0 if self.unknown_output else self.unknown_target
        targets[0] = 1 - targets.sum()
        return targets

    def weights(self, targets: np.ndarray) -> np.ndarray:
        return np.append(1.0, np.full(targets.shape[1] - 1, self.murmur_weight))


@dataclasses.dataclass(frozen=True)
class TwoThresholds(training.DecisionRule):
    """Decides Present, Unknown or Absent. The fields are `MCHeartSystem`'s `site_pooling` and `murmur_rule`."""

    site_pooling: str
    kind: str

    def pool(self, outputs: np.ndarray) -> np.ndarray:
        pooled = super().pool(outputs)
        if self.site_pooling == "max":  # One site can prove a murmur, but not a poor examination.
            pooled[-1] = outputs[:, -1].max()
        return pooled

    def fit(self, outputs: np.ndarray, labels: np.ndarray) -> Fitted:
        kind = self.kind
        if kind == "best":  # A tie goes to the paper's rule.
            kind = max(("thresholds", "worth"), key=lambda kind: self._cross_validate(kind, outputs, labels))
        return self._fit(kind, outputs, labels)

    def predict(self, outputs: np.ndarray, fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
        probabilities = calibrate(outputs[:, 1:], fitted["calibration"])
        if "thresholds" not in fitted:
            return (probabilities * np.array(self.task.weights)).argmax(axis=1), probabilities
        # With two outputs, one score meets both thresholds.
        return 2 - apply_cascade(outputs[:, -1], outputs[:, 1], fitted["thresholds"]), probabilities

    def _fit(self, kind: str, outputs: np.ndarray, labels: np.ndarray) -> Fitted:
        calibration = fit_calibration(outputs[:, 1:], labels, 3)
        if kind == "worth":
            return {"calibration": calibration}
        ranks, weights = 2 - labels, np.array(self.task.weights)[::-1]  # The task's classes run from Present down.
        if outputs.shape[1] == 3:
            thresholds = fit_cascade(outputs[:, 2], outputs[:, 1], ranks, weights)
        else:
            thresholds = fit_thresholds(outputs[:, 1], ranks, weights)
        return {"thresholds": thresholds, "calibration": calibration}

    def _cross_validate(self, kind: str, outputs: np.ndarray, labels: np.ndarray) -> float:
        """Sums the challenge weights of the patients whom a rule gets right when it is fitted without them."""
        by_class, total = np.argsort(labels, kind="stable"), 0.0
        for part in range(min(_RULE_FOLDS, len(labels))):
            scored = by_class[part::_RULE_FOLDS]
            if len(rest := np.setdiff1d(by_class, scored)):
                fitted = self._fit(kind, outputs[rest], labels[rest])
                is_right = self.predict(outputs[scored], fitted)[0] == labels[scored]
                total += np.array(self.task.weights)[labels[scored]] @ is_right
        return total
