"""Runs and data sets to tables: comparisons, sweeps, tuning, noise, transfer, the segmenter's fit and the audit."""

from hsjax.studies.comparison.comparing import Comparison, compare
from hsjax.studies.comparison.tuning import Trial, Tuning, tune
from hsjax.studies.robustness.noise import noise_study
from hsjax.studies.saliency import Saliency, saliency

__all__ = ["Comparison", "Saliency", "Trial", "Tuning", "compare", "noise_study", "saliency", "tune"]
