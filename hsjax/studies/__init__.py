"""Runs and data sets to tables: sweeps, tuning, the noise study, transfer, the segmenter's fit and the audit."""

from hsjax.studies.noise import noise_study
from hsjax.studies.tuning import Trial, Tuning, tune

__all__ = ["Trial", "Tuning", "noise_study", "tune"]
