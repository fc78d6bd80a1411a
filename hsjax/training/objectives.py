"""How a task is learnt and decided: its targets, its default loss, and its decision rule."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hsjax.data import RecordInfo, Task
from hsjax.errors import InputError
from hsjax.evaluation import fit_thresholds
from hsjax.evaluation.challenge import cheapest_threshold
from hsjax.segmentation import decode_posteriors
from hsjax.training.options import TrainConfig

Fitted = dict[str, Any]  # What a rule has fitted, as JSON.
Values = Float[Array, "batch outputs"]


@dataclasses.dataclass(frozen=True)
class DecisionRule:
    """Averages a subject's recordings, and takes the likeliest class or a regression's value. It fits nothing."""

    is_calibrated: ClassVar[bool] = False  # Whether it calibrates its probabilities. Otherwise the trainer does.

    task: Task

    def pool(self, outputs: np.ndarray) -> np.ndarray:
        """Combines the outputs of a subject's recordings, shaped `(recordings, outputs)`."""
        return outputs.mean(axis=0)

    def fit(self, outputs: np.ndarray, labels: np.ndarray) -> Fitted:
        """Learns from the pooled outputs and the class indices or values of subjects that will not be scored."""
        return {}

    def predict(self, outputs: np.ndarray, fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
        """Returns each subject's class index and class probabilities, or its value and no probabilities."""
        return (outputs[:, 0], outputs[:, :0]) if self.task.is_numeric else (outputs.argmax(axis=1), outputs)


class Threshold(DecisionRule):
    """Cuts the second class's probability where the weighted or balanced accuracy is greatest."""

    def fit(self, outputs: np.ndarray, labels: np.ndarray) -> Fitted:
        weights = self.task.weights or 1 / np.maximum(np.bincount(labels, minlength=2), 1)
        return {"thresholds": fit_thresholds(outputs[:, 1], labels, np.array(weights))}

    def predict(self, outputs: np.ndarray, fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
        return np.searchsorted(fitted["thresholds"], outputs[:, 1]), outputs


class LeastCost(DecisionRule):
    """Predicts the first of two classes, and so refers the subject, above the probability at which that costs least."""

    def fit(self, outputs: np.ndarray, labels: np.ndarray) -> Fitted:
        return {"refer_above": cheapest_threshold(outputs[:, 0], labels == 0)}

    def predict(self, outputs: np.ndarray, fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
        return np.where(outputs[:, 0] > fitted["refer_above"], 0, 1), outputs


class WholeCycles(DecisionRule):
    """Gives a recording's frames the likeliest run of S1, systole, S2 and diastole, as the shipped model does."""

    def predict(self, outputs: np.ndarray, fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
        return np.asarray(decode_posteriors(jnp.asarray(outputs, jnp.float32))[0]) - 1, outputs


@dataclasses.dataclass(frozen=True)
class Objective(abc.ABC):
    """How one task is learnt and decided.

    Attributes:
        task: The task.
        training: The options of its weights and its decision.
        custom_rule: A decision rule in place of the one that those options choose.
    """

    unlabelled: ClassVar[RecordInfo] = RecordInfo("")

    task: Task
    training: TrainConfig
    custom_rule: DecisionRule | None = None

    @property
    def size(self) -> int:
        """The number of the network's outputs for this task."""
        return len(self.targets(self.unlabelled))

    @property
    def rule(self) -> DecisionRule:
        """The decision rule."""
        if self.custom_rule:
            return self.custom_rule
        is_cut = self.training.decision == "threshold" and len(self.task.classes) == 2
        return Threshold(self.task) if is_cut else DecisionRule(self.task)

    @property
    def used_options(self) -> set[str]:
        """The names of the training options that this objective reads."""
        return {"decision"} if not self.custom_rule and len(self.task.classes) == 2 else set()

    @abc.abstractmethod
    def targets(self, info: RecordInfo) -> np.ndarray:
        """Returns what the network should output for a recording."""

    def weights(self, targets: np.ndarray) -> np.ndarray:
        """Returns the weight of each output in the loss, given the training targets."""
        return np.ones(targets.shape[1])

    def smooth(self, targets: Values) -> Values:
        """Softens the training targets."""
        return targets

    @abc.abstractmethod
    def activate(self, logits: Values) -> Values:
        """Turns logits into the outputs that the decision rule reads."""

    @abc.abstractmethod
    def loss_terms(self, logits: Values, targets: Values) -> Values:
        """Returns each output's part of the loss, before any weights."""


class Classification(Objective):
    """An output per class, with cross-entropy. A recording with no label has targets of zero, and so no loss."""

    @property
    def used_options(self) -> set[str]:
        positive = {"positive_weight"} if self.task.positive else set()
        return super().used_options | {"class_weights", "label_smoothing"} | positive

    def targets(self, info: RecordInfo) -> np.ndarray:
        return np.array([info.labels.get(self.task.name) == name for name in self.task.classes], np.float32)

    def weights(self, targets: np.ndarray) -> np.ndarray:
        """Weights classes by inverse frequency (Li et al. 2020, eq. 14)."""
        config, counts = self.training, targets.sum(axis=0)
        costs = np.array([config.positive_weight if name == self.task.positive else 1.0 for name in self.task.classes])
        if config.class_weights != "balanced":
            return costs
        return costs * counts.sum() / (len(counts) * np.maximum(counts, 1))

    def smooth(self, targets: Values) -> Values:
        share = self.training.label_smoothing
        return (1 - share) * targets + share * targets.mean(axis=1, keepdims=True)

    def activate(self, logits: Values) -> Values:
        return jax.nn.softmax(logits)

    def loss_terms(self, logits: Values, targets: Values) -> Values:
        return -targets * jax.nn.log_softmax(logits)


class FrameClassification(Classification):
    """An output per class and frame, with cross-entropy. The labels are the example's array of the task's name.

    Its rule's `predict` gets the probabilities of one recording, with a row for each 20 ms.
    """

    @property
    def rule(self) -> DecisionRule:
        return self.custom_rule or WholeCycles(self.task)

    @property
    def used_options(self) -> set[str]:
        return {"label_smoothing"}

    def weights(self, targets: np.ndarray) -> np.ndarray:
        return np.ones(targets.shape[1])

    def smooth(self, targets: Values) -> Values:
        return targets

    def frame_loss(self, logits: Float[Array, "batch frames classes"], labels: Array) -> Float[Array, ""]:
        """Computes the mean over the frames, where label 0 means none and has no loss."""
        if logits.shape != (wanted := (*labels.shape, self.size)):
            raise InputError(f"the network must give logits of shape {wanted} for {self.task.name!r}: {logits.shape}")
        targets = super().smooth(jax.nn.one_hot(labels.ravel() - 1, self.size))
        return self.loss_terms(logits.reshape(targets.shape).astype(jnp.float32), targets).sum(axis=1).mean()


class Regression(Objective):
    """One output, in standard deviations of the training targets, with half the squared error. NaN means no label."""

    def targets(self, info: RecordInfo) -> np.ndarray:
        return np.array([info.labels.get(self.task.name, np.nan)], np.float32)

    def activate(self, logits: Values) -> Values:
        return logits

    def loss_terms(self, logits: Values, targets: Values) -> Values:
        return (logits - targets) ** 2 / 2


def slices_of(objectives: Sequence[Objective]) -> list[slice]:
    """Locates each task's outputs among the network's."""
    ends = np.cumsum([0, *(objective.size for objective in objectives)]).tolist()
    return [slice(start, stop) for start, stop in zip(ends, ends[1:], strict=False)]


@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    """What `System.loss` gets. The columns of `targets` and `weights` are the network's outputs: each task's in turn.

    Attributes:
        inputs: What `System.augment` returned, with any labels among the named arrays.
        targets: Class probabilities, which mixup and smoothing make soft, or a regression's standardised value.
        weights: The weight of each class and task. Where a label is missing, the target or the weight is zero.
        objectives: One per task.
        to_arguments: Gives `arguments`.
    """

    inputs: dict[str, Array]
    targets: Values
    weights: Values
    objectives: Sequence[Objective]
    to_arguments: Callable[[dict[str, Array]], dict[str, Array]] = dict

    @property
    def arguments(self) -> dict[str, Array]:
        """What the network is called with: the `inputs` without the labels."""
        return self.to_arguments(self.inputs)

    def log_probabilities(self, logits: Values) -> Values:
        """Applies a log softmax within each task. It refuses a regression, which such a loss would not train."""
        if numeric := [objective.task.name for objective in self.objectives if objective.task.is_numeric]:
            raise InputError(
                f"the system's loss is for classes, and {numeric[0]!r} is a regression; see Batch.task_loss"
            )
        parts = slices_of(self.objectives)
        return jnp.hstack([jax.nn.log_softmax(logits[:, part].astype(jnp.float32)) for part in parts])

    def task_loss(self, logits: Values) -> Float[Array, ""]:
        """Computes the default loss: the weighted sum of every task's, averaged over the examples."""
        if not self.objectives:
            raise InputError("the run has no task, so its system needs a loss of its own")
        if isinstance(first := self.objectives[0], FrameClassification):
            return first.frame_loss(logits, self.inputs[first.task.name])
        pairs = zip(self.objectives, slices_of(self.objectives), strict=True)
        terms = [task.loss_terms(logits[:, part].astype(jnp.float32), self.targets[:, part]) for task, part in pairs]
        return (self.weights * jnp.hstack(terms)).sum(axis=1).mean()
