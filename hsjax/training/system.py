"""What the trainer needs to know about a system. A paper subclasses `FrontEnd` and `System`."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import jax
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hsjax.augment import mixup
from hsjax.config import Options, option
from hsjax.data import Dataset, RecordInfo, Recording, Task
from hsjax.data.records import OUTCOME
from hsjax.errors import InputError
from hsjax.evaluation import fit_thresholds
from hsjax.evaluation.challenge import cheapest_threshold
from hsjax.training.options import TrainConfig
from hsjax.training.protocols import RandomSplit

Inputs = dict[str, Any]  # The network's arguments by name.
Shapes = Mapping[str, tuple[int, ...]]
Rule = dict[str, Any]  # What a decision rule has fitted, as JSON.


@dataclasses.dataclass(frozen=True)
class FrontEnd(Options, abc.ABC):
    """Turns a window of audio into the network's inputs. It is computed once per data set and cached."""

    sample_rate: ClassVar[int]
    min_seconds: ClassVar[float] = 1.0

    window_seconds: float = option(0.0, "Length of the windows that a recording is cut into. 0: up to 130 s.", low=0)
    window_overlap: float = option(
        0.5, "Least overlap of neighbouring windows, if max_windows allows.", low=0, high=0.95
    )
    max_windows: int = option(8, "Most windows per recording, spread evenly. 1 takes the start.", low=1)

    @abc.abstractmethod
    def __call__(self, x: Float[Array, " time"], length: Int[Array, ""]) -> Inputs:
        """Computes fixed-size inputs from the first `length` samples of `x`. The rest is zeros."""

    @property
    def highest_frequency(self) -> float:
        """The top of the band that it hears, in Hz. A recording whose rate cannot hold that gets a warning."""
        return self.sample_rate / 2

    def annotate(self, recording: Recording, start: float) -> Inputs:
        """Returns labels for the window that starts at `start` seconds. They reach training, and never prediction."""
        return {}


@dataclasses.dataclass(frozen=True)
class System(Options, abc.ABC):
    """A front end, a network, an optimiser and a decision rule. Only `build_model` has no default."""

    name: ClassVar[str]
    paper_split: ClassVar[RandomSplit] = RandomSplit(parts=10, test_parts=2, validation_parts=1)  # 70:10:20.
    refers_by_cost: ClassVar[bool] = False  # Whether CirCor's outcome is decided so that the challenge's cost is least.
    uses_other_sounds: ClassVar[bool] = False  # Whether `augment` reads the `other_` inputs of `--other_sounds`.

    front_end: FrontEnd
    training: TrainConfig = TrainConfig()

    @abc.abstractmethod
    def build_model(self, shapes: Shapes, n_outputs: int, rngs: nnx.Rngs) -> nnx.Module:
        """Builds a network, called as `model(**inputs, rngs=rngs)`, given the shapes of one example's inputs.

        It returns `n_outputs` logits per example: those of each task in turn.
        """

    def select(self, inputs: Inputs) -> Inputs:
        """Picks or converts the cached inputs, which have a row per window, so that variants can share one cache."""
        return inputs

    def context(self, info: RecordInfo) -> Inputs:
        """Returns further inputs that come from a recording's metadata. They must not depend on its labels."""
        return {}

    def fit_statistics(self, training_inputs: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """Returns values for the model's fixed variables, by path, such as a scaler's.

        The inputs stay on disk: slice them, or pass them to `np.asarray` if they fit into memory.
        """
        return {}

    def initial_weights(self, tasks: Sequence[Task], fold: str) -> dict[str, np.ndarray]:
        """Returns values that replace the random start of trained variables, by path."""
        return {}

    def arguments(self, inputs: Inputs) -> Inputs:
        """Turns a batch of inputs into what the network is called with in prediction. It runs under `jit`."""
        return inputs

    def logits(self, model: Any, inputs: Inputs) -> Array:
        """Applies the network for prediction."""
        return model(**self.arguments(inputs))

    def training_logits(self, model: Any, inputs: Inputs, rngs: nnx.Rngs) -> tuple[Array, Array | float]:
        """Applies the network to what `augment` returned. Returns the logits, and a loss to add to theirs."""
        return model(**inputs, rngs=rngs), 0.0

    def targets(self, task: Task, info: RecordInfo) -> np.ndarray:
        """Returns the distribution that the network should output for a recording; zeros if it has no label."""
        return np.array([info.labels.get(task.name) == name for name in task.classes], np.float32)

    def loss_weights(self, task: Task, targets: np.ndarray) -> np.ndarray:
        """Returns the weight of each output in the loss, given the training targets (Li et al. 2020, eq. 14)."""
        counts = targets.sum(axis=0)
        costs = np.array([self.training.positive_weight if name == task.positive else 1.0 for name in task.classes])
        if self.training.class_weights != "balanced":
            return costs
        return costs * counts.sum() / (len(counts) * np.maximum(counts, 1))

    def augment(self, key: PRNGKeyArray, inputs: Inputs, targets: Array) -> tuple[Inputs, Array]:
        """Perturbs a training batch, by default with mixup alone. It runs under `jit`."""
        return mixup(key, (inputs, targets), alpha=self.training.mixup_alpha)

    def optimizer(self, learning_rate: float | Array) -> optax.GradientTransformation:
        """Returns the optimiser at one step's learning rate."""
        config = self.training
        return optax.chain(
            optax.clip_by_global_norm(config.clip_norm) if config.clip_norm else optax.identity(),
            optax.adamw(learning_rate, weight_decay=config.weight_decay, mask=_kernels),
        )

    def pool(self, task: Task, outputs: np.ndarray) -> np.ndarray:
        """Combines the outputs of a subject's recordings, shaped `(recordings, outputs)`."""
        return outputs.mean(axis=0)

    def fit_rule(self, task: Task, outputs: np.ndarray, labels: np.ndarray) -> Rule:
        """Fits the decision rule to pooled outputs and class indices, of subjects that will not be scored."""
        if task == OUTCOME and self.refers_by_cost:
            return {"refer_above": cheapest_threshold(outputs[:, 0], labels == 0)}
        if self.training.decision == "argmax" or len(task.classes) > 2:
            return {}
        weights = np.array(task.weights) if task.weights else 1 / np.maximum(np.bincount(labels, minlength=2), 1)
        return {"thresholds": fit_thresholds(outputs[:, 1], labels, weights)}

    def decide(self, task: Task, outputs: np.ndarray, rule: Rule) -> tuple[np.ndarray, np.ndarray]:
        """Returns each subject's predicted class index and class probabilities."""
        if "refer_above" in rule:
            return np.where(outputs[:, 0] > rule["refer_above"], 0, 1), outputs
        return np.searchsorted(rule["thresholds"], outputs[:, 1]) if rule else outputs.argmax(axis=1), outputs

    def finish(self, workdir: Path, dataset: Dataset) -> None:
        """Adds files of its own to a run folder, once the wanted folds are scored."""

    def output_slices(self, tasks: Sequence[Task]) -> list[slice]:
        """Locates each task's outputs among the network's."""
        ends = np.cumsum([0, *(len(self.targets(task, RecordInfo(""))) for task in tasks)]).tolist()
        return [slice(start, stop) for start, stop in zip(ends, ends[1:], strict=False)]

    def __post_init__(self) -> None:
        super().__post_init__()
        if 0 < self.front_end.window_seconds < self.front_end.min_seconds:
            raise InputError(f"window_seconds must be 0 or at least {self.front_end.min_seconds}")


def _kernels(params: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.ndim > 1, params)
