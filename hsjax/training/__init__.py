"""A system and data to a run folder."""

from hsjax.compat.moved_names import keep_moved_names
from hsjax.training.arrays import Computed, OtherSound, PerFrame, PerRecording, PerSample, heart_states
from hsjax.training.classifier import Classifier, Decision
from hsjax.training.experiment import run_experiment
from hsjax.training.loop.linear import TrainingSet
from hsjax.training.objectives import Batch, Classification, DecisionRule, FrameClassification, Objective, Regression
from hsjax.training.options import RunConfig, TrainConfig
from hsjax.training.splits.protocols import RandomSplit
from hsjax.training.system import FrontEnd, System

__all__ = [
    "Batch",
    "Classification",
    "Classifier",
    "Computed",
    "Decision",
    "DecisionRule",
    "FrameClassification",
    "FrontEnd",
    "Objective",
    "OtherSound",
    "PerFrame",
    "PerRecording",
    "PerSample",
    "RandomSplit",
    "Regression",
    "RunConfig",
    "System",
    "TrainConfig",
    "TrainingSet",
    "heart_states",
    "run_experiment",
]

__getattr__ = keep_moved_names(__name__, __all__)
