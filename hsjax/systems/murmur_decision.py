"""The murmur system on CirCor's murmur task: its targets, and a calibrated decision per patient."""

import dataclasses

import numpy as np

from hsjax import training
from hsjax.data import RecordInfo
from hsjax.evaluation.calibration import calibrate, fit_calibration
from hsjax.training.rules import Fitted


@dataclasses.dataclass(frozen=True, kw_only=True)
class AudibleMurmur(training.Classification):
    """A murmur patient's recording in which it is inaudible has `other_site_target` for Present."""

    other_site_target: float

    @property
    def used_options(self) -> set[str]:
        return {"label_smoothing"}

    def targets(self, info: RecordInfo) -> np.ndarray:
        if info.labels.get(self.task.name) == "Present" and info.site and not info.audible:
            return np.array([self.other_site_target, 0, 1 - self.other_site_target], np.float32)
        return super().targets(info)

    def weights(self, targets: np.ndarray) -> np.ndarray:
        return np.array([2.0, 3.0, 1.0])


class ExpectedUtility(training.DecisionRule):
    """Takes the class whose calibrated probability, times its weight in the challenge, is greatest."""

    def pool(self, outputs: np.ndarray) -> np.ndarray:
        mean = super().pool(outputs)
        # A murmur is loudest at one site and carries to others, which noise at one site does not.
        return np.array([outputs[:, 0].max(), mean[0], mean[1]])

    def fit(self, outputs: np.ndarray, labels: np.ndarray) -> Fitted:
        return {"calibration": fit_calibration(outputs, labels, 3, ridge=1.0)}

    def predict(self, outputs: np.ndarray, fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
        probabilities = calibrate(outputs, fitted["calibration"])
        return (probabilities * self.task.weights).argmax(axis=1), probabilities
