"""Predictions to scores. The figures are in `hsjax.evaluation.plots`."""

from hsjax.evaluation.calibration import fit_thresholds
from hsjax.evaluation.challenge import challenge_scores, screening_cost
from hsjax.evaluation.intervals import bootstrap
from hsjax.evaluation.metrics import confusion_matrix, per_class_metrics, score
from hsjax.evaluation.predictions import Predictions
from hsjax.evaluation.score_files import read_predictions
from hsjax.evaluation.segmentation import match_sounds, sound_metrics

__all__ = [
    "Predictions",
    "bootstrap",
    "challenge_scores",
    "confusion_matrix",
    "fit_thresholds",
    "match_sounds",
    "per_class_metrics",
    "read_predictions",
    "score",
    "screening_cost",
    "sound_metrics",
]
