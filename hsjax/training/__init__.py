"""A system and data to a run folder."""

import importlib
from typing import TYPE_CHECKING, Any

from hsjax.augment import cutout, frequency_feature_mask, mixup, spec_augment
from hsjax.training.classifier import Classifier, Decision
from hsjax.training.experiment import run_experiment
from hsjax.training.options import RunConfig, TrainConfig
from hsjax.training.protocols import RandomSplit
from hsjax.training.system import FrontEnd, System

if TYPE_CHECKING:
    from hsjax.studies import noise_study

__all__ = [
    "Classifier",
    "Decision",
    "FrontEnd",
    "RandomSplit",
    "RunConfig",
    "System",
    "TrainConfig",
    "cutout",
    "frequency_feature_mask",
    "mixup",
    "noise_study",
    "run_experiment",
    "spec_augment",
]


def __getattr__(name: str) -> Any:
    if name == "noise_study":  # Public here too, although its home imports this package.
        return importlib.import_module("hsjax.studies").noise_study
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
