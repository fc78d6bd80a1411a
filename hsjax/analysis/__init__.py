"""Finding a recording's heart rate, quality, states, beats and murmur, with the model that ships with hsjax."""

from hsjax.analysis.analyzer import Analysis, analyze
from hsjax.analysis.measurements import measure
from hsjax.analysis.model.bundle import Bundle
from hsjax.analysis.model.functions import FrameProbabilities, embed, frame_probabilities, murmur_probability
from hsjax.analysis.model.states import network_states
from hsjax.analysis.report.picture import plot

__all__ = [
    "Analysis",
    "Bundle",
    "FrameProbabilities",
    "analyze",
    "embed",
    "frame_probabilities",
    "measure",
    "murmur_probability",
    "network_states",
    "plot",
]
