"""What the trainer needs to know about a system. A paper subclasses `FrontEnd` and `System`."""

import abc
import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hsjax.augment import mixup
from hsjax.compat.former_hooks import FormerHooks
from hsjax.config import Options, option
from hsjax.data import Dataset, RecordInfo, Recording, Task
from hsjax.errors import InputError
from hsjax.evaluation.challenge import has_referral_cost
from hsjax.nn import BandPassBank
from hsjax.nn.weights import Weights
from hsjax.training.loop.linear import TrainingSet
from hsjax.training.objectives import Batch, Classification, LeastCost, Objective, Regression
from hsjax.training.options import TrainConfig
from hsjax.training.splits.protocols import RandomSplit, Split

Inputs = dict[str, Any]  # The network's arguments by name.
Shapes = Mapping[str, tuple[int, ...]]


class ExtraInputs(NamedTuple):
    """Inputs from outside the data set, of which each training example gets a random row.

    Attributes:
        inputs: Arrays with a row per window.
        digest: A hash by which a run knows them without their path.
        weights: How often each row is drawn. By default, all are alike.
        folds: With `weights`, each row's fold, or "". A model gets only the rows of the folds that it trains on.
        marks: Those of the recordings in each fold, for the run's record of what it was trained on.
    """

    inputs: Inputs
    digest: str
    weights: np.ndarray | None = None
    folds: np.ndarray | None = None
    marks: Mapping[str, Sequence[str]] = {}

    def draw(self, picks: np.ndarray, folds: Collection[str]) -> Inputs:
        """Returns a row for each of the random numbers below 2**31, for a model that trains on the given folds."""
        if self.weights is None:
            return {key: value[picks % len(value)] for key, value in self.inputs.items()}
        bounds = (self.weights * (self.folds is None or np.isin(self.folds, ["", *folds]))).cumsum()
        rows = np.searchsorted(bounds, picks / 2**31 * bounds[-1], side="right")
        return {key: value[rows] for key, value in self.inputs.items()}


@dataclasses.dataclass(frozen=True)
class FrontEnd(Options, abc.ABC):
    """Turns a window of audio into the network's inputs. It is cached, or else runs inside the training step."""

    sample_rate: ClassVar[int]
    min_seconds: ClassVar[float] = 1.0
    reads_sound: ClassVar[bool] = True

    window_seconds: float = option(0.0, "Length of the windows that a recording is cut into. 0: up to 130 s.", low=0)
    window_overlap: float = option(
        0.5, "Least overlap of neighbouring windows, if max_windows allows.", low=0, high=0.95
    )
    max_windows: int = option(8, "Most windows per recording, spread evenly. 1 takes the start.", low=1)
    _: dataclasses.KW_ONLY
    whiten: bool = option(False, "First flatten each window's long-term spectrum, which removes the device's colour.")
    trained_bands: int = option(
        0, "First filter the waveform by this many bands with trained edges and gains. 0: none.", low=0, high=64
    )

    @abc.abstractmethod
    def __call__(self, x: Float[Array, " time"], length: Int[Array, ""]) -> Inputs:
        """Computes fixed-size inputs from the first `length` samples of `x`. The rest is zeros.

        The trainer has already resampled, cut and, if asked, whitened `x`, and passed it through `build_layer`'s.
        """

    def build_layer(self, rngs: nnx.Rngs) -> nnx.Module | None:
        """Builds a layer that is trained with the network. It maps `(batch, time)` to `(batch, ..., time)`.

        The front end then runs inside the training step. With `nn.BandPassBank(8, sample_rate=2000)`, for example, its
        `x` has the shape `(8, time)`, and the loss's gradient moves the bands' edges.
        """
        if not self.trained_bands:
            return None
        return BandPassBank(self.trained_bands, sample_rate=self.sample_rate, combine=True)

    def initial_layer(self) -> nnx.Module | None:
        """Returns that layer as it starts: the same for every seed, so that one cache gives the scalers' statistics."""
        return self.build_layer(nnx.Rngs(0)) if self.is_trained else None

    @property
    def is_trained(self) -> bool:
        """Whether it has such a layer."""
        return _builds_a_layer(self)

    @property
    def has_annotations(self) -> bool:
        """Whether it overrides `annotate`."""
        return type(self).annotate is not FrontEnd.annotate

    def on_host(self, x: np.ndarray) -> Inputs | None:
        """Computes the same from an unpadded NumPy window, if that has a quicker way. None means that it has not."""
        return None

    @property
    def highest_frequency(self) -> float:
        """The top of the band that it uses, in Hz. A recording whose rate cannot hold that gets a warning."""
        return self.sample_rate / 2

    def annotate(self, recording: Recording, start: float) -> Inputs:
        """Returns labels for the window that starts at `start` seconds. They reach training, and never prediction."""
        return {}

    def annotated_facts(self, info: RecordInfo) -> object:
        """Returns all that `annotate` takes from a recording's metadata. The cache lasts until its `repr` changes."""
        return info if self.has_annotations else None


@dataclasses.dataclass(frozen=True)
class System(Options, FormerHooks, abc.ABC):
    """A front end, a network, a loss, an optimiser and augmentation. Only `build_model` has no default."""

    name: ClassVar[str]
    paper_split: ClassVar[RandomSplit] = RandomSplit(parts=10, test_parts=2, validation_parts=1)  # 70:10:20.
    refers_by_cost: ClassVar[bool] = False  # Whether a task that has a cost is decided so that this is least.

    front_end: FrontEnd
    training: TrainConfig = TrainConfig()

    @abc.abstractmethod
    def build_model(self, shapes: Shapes, n_outputs: int, rngs: nnx.Rngs) -> nnx.Module:
        """Builds a network, called as `model(**inputs, rngs=rngs)`, given the shapes of one example's inputs.

        It returns `n_outputs` logits per example: those of each task in turn.
        """

    def loss(self, model: Any, batch: Batch, rngs: nnx.Rngs) -> Float[Array, ""]:
        """Computes what training minimises, by default the tasks' own losses. It runs under `jit` and `grad`."""
        logits, further_loss = self.training_logits(model, batch.inputs, rngs)
        return further_loss + batch.task_loss(logits)

    def optimizer(self, learning_rate: float | Array) -> optax.GradientTransformation:
        """Returns the optimiser at one step's learning rate."""
        config = self.training
        return optax.chain(
            optax.clip_by_global_norm(config.clip_norm) if config.clip_norm else optax.identity(),
            optax.adamw(learning_rate, weight_decay=config.weight_decay, mask=_kernels),
        )

    def augment(self, key: PRNGKeyArray, inputs: Inputs, targets: Array) -> tuple[Inputs, Array]:
        """Perturbs a training batch, by default with mixup alone. It runs under `jit`.

        Any regression's mask and any covariates are further columns of `targets`, so that they are mixed alike.
        """
        return mixup(key, (inputs, targets), alpha=self.training.mixup_alpha, discrete="larger_share")

    def objective(self, task: Task) -> Objective:
        """Returns how a task is learnt and decided: its targets, their weights and its decision rule."""
        if task.is_numeric:
            return Regression(task, self.training)
        has_cost = self.refers_by_cost and has_referral_cost(task)
        return Classification(task, self.training, LeastCost(task) if has_cost else None)

    def solve(self, data: TrainingSet) -> Weights | None:
        """Fits the variables at once, in place of training in epochs. None means that it cannot.

        Under the further key `held_out`, `{"logits": ...}` may give each row's from a fit without it. They then set
        the calibration and `--sensitivity`, in place of the few validation subjects.
        """
        return None

    @property
    def is_solved(self) -> bool:
        """Whether it overrides `solve`, and so takes no training step."""
        return type(self).solve is not System.solve

    def select(self, inputs: Inputs) -> Inputs:
        """Picks or converts the cached inputs, which have a row per window, so that variants can share one cache."""
        return inputs

    def context(self, info: RecordInfo) -> Inputs:
        """Returns further inputs that come from a recording's metadata. They must not depend on its labels."""
        return {}

    def arguments(self, inputs: Inputs) -> Inputs:
        """Turns a batch of inputs into what the network is called with in prediction. It runs under `jit`."""
        return inputs

    def fit_statistics(self, training_inputs: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """Returns values for the model's fixed variables, by path, such as a scaler's.

        The inputs stay on disk: slice them, or pass them to `np.asarray` if they fit into memory.
        """
        return {}

    def initial_weights(self, tasks: Sequence[Task], fold: str) -> dict[str, np.ndarray]:
        """Returns values that replace the random start of trained variables, by path."""
        return {}

    def extra_inputs(self, folder: Path) -> ExtraInputs | None:
        """Reads the folder of `--other_sounds`, or returns None. `augment` gets a random row for each example."""
        return None

    def unused_options(self, tasks: Sequence[Task]) -> dict[str, str]:
        """Returns the options that have no effect, each with the reason for a warning, or "" for no warning."""
        return {}

    def review(self, dataset: Dataset, splits: Sequence[Split]) -> list[str]:
        """Returns warnings about training on these splits, such as of a leak. `metrics.json` keeps them."""
        return []

    def finish(self, workdir: Path, dataset: Dataset) -> None:
        """Adds files of its own to a run folder, once the wanted folds are scored."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if not hasattr(cls, "name"):
            cls.name = cls.__name__.lower()

    def __post_init__(self) -> None:
        super().__post_init__()
        if 0 < self.front_end.window_seconds < self.front_end.min_seconds:
            raise InputError(f"window_seconds must be 0 or at least {self.front_end.min_seconds}")
        if self.is_solved and self.front_end.is_trained:
            raise InputError(f"{self.name} is solved without gradients, so it cannot train a front end")


def unused_if(*cases: tuple[Any, ...]) -> dict[str, str]:
    """Builds what `System.unused_options` returns. A case is a condition, the reason, and the options' names."""
    return {name: reason for holds, reason, *names in cases if holds for name in names}


@functools.cache
def _builds_a_layer(front_end: FrontEnd) -> bool:
    return jax.eval_shape(lambda: None if front_end.build_layer(nnx.Rngs(0)) is None else 0) is not None


def _kernels(params: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.ndim > 1, params)
