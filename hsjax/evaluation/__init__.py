"""Predictions to scores. The figures are in `hsjax.evaluation.plots`."""

from hsjax.evaluation.intervals import bootstrap
from hsjax.evaluation.metrics import confusion_matrix, per_class_metrics, score
from hsjax.evaluation.predictions import Predictions
from hsjax.evaluation.thresholds import fit_thresholds

__all__ = ["Predictions", "bootstrap", "confusion_matrix", "fit_thresholds", "per_class_metrics", "score"]
