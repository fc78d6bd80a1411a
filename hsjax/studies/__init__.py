"""Runs and data sets to tables: comparisons, sweeps, tuning, noise, transfer, the segmenter's fit and the audit."""

from hsjax.studies.comparison import Comparison, compare
from hsjax.studies.noise import noise_study
from hsjax.studies.saliency import Saliency, saliency
from hsjax.studies.tuning import Trial, Tuning, tune

__all__ = ["Comparison", "Saliency", "Trial", "Tuning", "compare", "noise_study", "saliency", "tune"]
