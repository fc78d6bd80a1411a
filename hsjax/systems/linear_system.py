"""What the quick systems share: a linear model that is solved for, on each subject's mean features."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from flax import nnx

from hsjax import nn, training
from hsjax.config import flatten
from hsjax.data import Task
from hsjax.evaluation.challenge import has_referral_cost
from hsjax.models.linear import LinearModel
from hsjax.nn.weights import Weights
from hsjax.training.inputs import covariates
from hsjax.training.loop.linear import fit_linear
from hsjax.training.objectives import Threshold
from hsjax.training.system import Shapes

_LEAST_DEVIATION = np.float32(1e-2)  # A feature that hardly varies must not turn its rounding errors into a signal.
OF_AUGMENTATION = "augment", "augment_probability", "augmented_copies"
_READ_OPTIONS = {"class_weights", "positive_weight", "label_smoothing", "decision", "threshold_data"}
_READ_OPTIONS |= {*OF_AUGMENTATION, "source_exponent"}


class Expansion(NamedTuple):
    """The features to fit, the `scalings` of `fit_linear`, and any statistics that the model needs to make them."""

    features: np.ndarray
    scalings: list[np.ndarray]
    statistics: dict[str, np.ndarray]


class MeanLogits(training.DecisionRule):
    """Averages log probabilities, which for a linear model is the same as averaging the recordings' features."""

    def pool(self, outputs: np.ndarray) -> np.ndarray:
        mean = np.exp(np.log(np.maximum(outputs, 1e-38)).mean(axis=0))
        return mean / mean.sum()


class _MeanLogitsThreshold(MeanLogits, Threshold):
    pass


class _WeightedClassification(training.Classification):
    """Fits a task under the weights of its weighted accuracy, if it has any, so that the likeliest class is best."""

    def weights(self, targets: np.ndarray) -> np.ndarray:
        # Under the weights of a task that is judged by its cost, nearly everyone would be referred.
        if not self.task.weights or has_referral_cost(self.task) or self.training.class_weights != "balanced":
            return super().weights(targets)
        is_positive = np.array(self.task.classes) == self.task.positive
        return np.array(self.task.weights) * np.where(is_positive, self.training.positive_weight, 1)

    @property
    def rule(self) -> training.DecisionRule:
        is_cut = isinstance(super().rule, Threshold)
        return _MeanLogitsThreshold(self.task) if is_cut else MeanLogits(self.task)


@dataclasses.dataclass(frozen=True)
class LinearSystem(training.System):
    """Solves for a linear model of the one input, which is named `features`.

    Its `paper` protocol is the CNN-ViT's: ten random splits, each 8:1:1.
    """

    name = "linear"
    paper_split = training.RandomSplit(parts=10, test_parts=1, validation_parts=1, rotations=10)

    def build_model(self, shapes: Shapes, n_outputs: int, rngs: nnx.Rngs) -> nnx.Module:
        return LinearModel(shapes["features"][0], n_outputs)

    def objective(self, task: Task) -> training.Objective:
        return super().objective(task) if task.is_numeric else _WeightedClassification(task, self.training)

    def expand(self, x: np.ndarray, data: training.TrainingSet) -> Expansion:
        """Returns what the kernel multiplies, given the standardised features."""
        return Expansion(x, [np.ones(x.shape[1])], {})

    @property
    def least_deviation(self) -> np.float32:
        """The least that a feature is divided by."""
        return _LEAST_DEVIATION

    def solve(self, data: training.TrainingSet) -> Weights:
        features = data.inputs["features"]
        scaler, limit = nn.Scaler.measure(features, path="scaler"), nn.Scaler(()).limit
        scaler["scaler.deviation"] = np.maximum(scaler["scaler.deviation"], self.least_deviation)
        x = np.clip((features - scaler["scaler.mean"]) / scaler["scaler.deviation"], -limit, limit)
        x, scalings, statistics = self.expand(x, data)
        fit = fit_linear(x, data, scalings)
        further = {covariates.WEIGHTS: fit.covariate_weights} if len(fit.covariate_weights) else {}
        params = {"kernel": fit.kernel, "bias": fit.bias, **further}
        return {"params": params, "stats": scaler | statistics, "held_out": {"logits": fit.held_out}}

    def unused_options(self, tasks: Sequence[Task]) -> dict[str, str]:
        names = {*flatten(self.training), "seeds", "init_from", "checkpoint_seconds"} - _READ_OPTIONS
        return dict.fromkeys(sorted(names), "it is solved to convergence, and not trained in epochs")
