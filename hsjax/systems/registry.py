"""The systems by name."""

import os

from hsjax.systems.panet import PANetSystem
from hsjax.training import Classifier, System

SYSTEMS: dict[str, System] = {system.name: system for system in (PANetSystem(),)}


def load_classifier(path: str | os.PathLike[str]) -> Classifier:
    """Opens a run folder, or one fold of it, for prediction."""
    return Classifier(path, SYSTEMS)
