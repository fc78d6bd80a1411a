"""A waveform and its states to the 497 features of Li et al. 2020: a file per domain."""

from hsjax.features.entropy import fuzzy_measure_entropy, sample_entropy
from hsjax.features.extraction import DOMAINS, NAMES, extract

__all__ = ["DOMAINS", "NAMES", "extract", "fuzzy_measure_entropy", "sample_entropy"]
