"""The systems by name."""

import os

from hsjax.systems.cnn_vit import CNNViTSystem
from hsjax.systems.feature_cnn import FeatureCNNSystem
from hsjax.systems.lcacnn import LCACNNSystem
from hsjax.systems.loaded_run import LoadedRun
from hsjax.systems.mcheart import MCHeartSystem
from hsjax.systems.murmur import MurmurSystem
from hsjax.systems.panet import PANetSystem
from hsjax.training import System

SYSTEMS: dict[str, System] = {
    system.name: system
    for system in (PANetSystem(), CNNViTSystem(), MCHeartSystem(), LCACNNSystem(), FeatureCNNSystem(), MurmurSystem())
}


def load_classifier(path: str | os.PathLike[str]) -> LoadedRun:
    """Opens a run folder, one fold of it or a `murmur.npz`, for prediction. It is a `training.Classifier`."""
    return LoadedRun(path, SYSTEMS)
