"""Finding a recording's heart rate, quality, beats, murmur and other findings, with a model that ships with hsjax."""

from hsjax.analysis.analyzer import Analysis, analyze
from hsjax.analysis.measurements import measure
from hsjax.analysis.model.bundle import Bundle
from hsjax.analysis.model.functions import (
    FindingProbabilities,
    FrameProbabilities,
    embed,
    finding_probabilities,
    frame_probabilities,
    murmur_probability,
)
from hsjax.analysis.model.states import network_states
from hsjax.analysis.report.picture import plot

__all__ = [
    "Analysis",
    "Bundle",
    "FindingProbabilities",
    "FrameProbabilities",
    "analyze",
    "embed",
    "finding_probabilities",
    "frame_probabilities",
    "measure",
    "murmur_probability",
    "network_states",
    "plot",
]
