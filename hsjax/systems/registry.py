"""The systems by name."""

import os

from hsjax.systems.cnn_vit import CNNViTSystem
from hsjax.systems.feature_cnn import FeatureCNNSystem
from hsjax.systems.lcacnn import LCACNNSystem
from hsjax.systems.mcheart import MCHeartSystem
from hsjax.systems.murmur import MurmurSystem
from hsjax.systems.panet import PANetSystem
from hsjax.training import Classifier, System

SYSTEMS: dict[str, System] = {
    system.name: system
    for system in (PANetSystem(), CNNViTSystem(), MCHeartSystem(), LCACNNSystem(), FeatureCNNSystem(), MurmurSystem())
}


def load_classifier(path: str | os.PathLike[str]) -> Classifier:
    """Opens a run folder, one fold of it or a `murmur.npz`, for prediction."""
    return Classifier(path, SYSTEMS)
