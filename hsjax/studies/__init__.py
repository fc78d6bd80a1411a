"""Runs and data sets to tables: comparisons, tuning, noise, transfer, groups, the segmenter's fit and the audit."""

from hsjax.studies.comparison.comparing import Comparison, compare
from hsjax.studies.comparison.tuning import Trial, Tuning, tune
from hsjax.studies.groups.measuring import StudyMeasurements, measure_study
from hsjax.studies.robustness.noise import noise_study
from hsjax.studies.saliency import Saliency, saliency

__all__ = [
    "Comparison",
    "Saliency",
    "StudyMeasurements",
    "Trial",
    "Tuning",
    "compare",
    "measure_study",
    "noise_study",
    "saliency",
    "tune",
]
