"""A system and data to a run folder."""

from hsjax.training.augmentation import cutout, frequency_feature_mask, mixup, spec_augment
from hsjax.training.classifier import Classifier, Decision
from hsjax.training.experiment import run_experiment
from hsjax.training.options import RunConfig, TrainConfig
from hsjax.training.protocols import RandomSplit
from hsjax.training.robustness import noise_study
from hsjax.training.system import FrontEnd, System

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
