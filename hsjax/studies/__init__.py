"""Runs and data sets to tables: sweeps, the noise study, transfer, the segmenter's fit and the audit."""

from hsjax.studies.noise import noise_study

__all__ = ["noise_study"]
