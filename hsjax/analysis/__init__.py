"""A recording to its heart rate, quality, states, beats and murmur, by the model that ships with hsjax."""

from hsjax.analysis.analyzer import Analysis, analyze
from hsjax.analysis.bundle import Bundle
from hsjax.analysis.functions import FrameProbabilities, embed, frame_probabilities, murmur_probability
from hsjax.analysis.measurements import measure
from hsjax.analysis.network_segmenter import network_states
from hsjax.analysis.picture import plot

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
