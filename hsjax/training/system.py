"""What the trainer needs to know about a system. A paper subclasses `FrontEnd` and `System`."""

import abc
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import jax
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hsjax.augment import mixup
from hsjax.compat.former_hooks import FormerFrontEndHooks, FormerHooks
from hsjax.config import Options, option
from hsjax.data import Dataset, RecordInfo, Task
from hsjax.errors import InputError
from hsjax.evaluation.challenge import has_referral_cost
from hsjax.nn import BandPassBank
from hsjax.nn.weights import Weights
from hsjax.training.arrays import Arrays, Inputs, NamedArray, Spans
from hsjax.training.arrays import ExtraInputs as ExtraInputs
from hsjax.training.loop.linear import TrainingSet
from hsjax.training.objectives import Batch, Classification, FrameClassification, LeastCost, Objective, Regression
from hsjax.training.options import TrainConfig
from hsjax.training.splits.protocols import RandomSplit, Split

Shapes = Mapping[str, tuple[int, ...]]
Loss = Array | tuple[Array, Mapping[str, Array]]  # One number, alone or with terms to log.


@dataclasses.dataclass(frozen=True)
class FrontEnd(Options, FormerFrontEndHooks, abc.ABC):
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
        Any further channel among its `arrays` comes as a keyword argument.
        """

    def arrays(self) -> Mapping[str, NamedArray]:
        """Declares what else an example holds: a `PerSample`, `PerFrame` or `PerRecording` by name.

        They are cut, padded, cached and augmented with the sound. The network gets those that are not labels.
        """
        return {}

    def declared(self) -> Arrays:
        """Returns its `arrays`, once they are checked."""
        arrays = Arrays(self.arrays())
        if arrays.frame_keys and not self.window_seconds:
            raise InputError(f"{arrays.frame_keys[0]!r} needs windows of one length, so set window_seconds")
        return arrays

    def spans(self, starts: Sequence[float]) -> Spans:
        """Describes its windows that start at the given seconds."""
        return Spans(starts, self.window_seconds, self.sample_rate)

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

    def on_host(self, x: np.ndarray) -> Inputs | None:
        """Computes the same from an unpadded NumPy window, if that has a quicker way. None means that it has not."""
        return None

    @property
    def highest_frequency(self) -> float:
        """The top of the band that it uses, in Hz. A recording whose rate cannot hold that gets a warning."""
        return self.sample_rate / 2

    def annotated_facts(self, info: RecordInfo) -> object:
        """Returns all that its cached `arrays` take from a recording's metadata. A new `repr` renews the cache."""
        arrays = self.declared()
        if not (self.has_annotations or any(array.read for array in arrays.channels.values())):
            return None
        return (info, sorted(info.columns.items())) if info.columns else info


@dataclasses.dataclass(frozen=True)
class System(Options, FormerHooks, abc.ABC):
    """A front end, a network, a loss, an optimiser and augmentation. Only `build_model` has no default."""

    name: ClassVar[str]
    paper_split: ClassVar[RandomSplit] = RandomSplit(parts=10, test_parts=2, validation_parts=1)  # 70:10:20.
    refers_by_cost: ClassVar[bool] = False  # Whether a task that has a cost is decided so that this is least.
    uses_unlabelled: ClassVar[bool] = False  # Whether recordings without a label train too. Their targets are zero.

    front_end: FrontEnd
    training: TrainConfig = TrainConfig()

    @abc.abstractmethod
    def build_model(self, shapes: Shapes, n_outputs: int, rngs: nnx.Rngs) -> nnx.Module:
        """Builds a network, called as `model(**inputs, rngs=rngs)`, given the shapes of one example's inputs.

        It returns `n_outputs` logits per example, those of each task in turn; or per frame, for a task of frames.
        """

    def prepare(self, dataset: Dataset) -> None:
        """Reads anything else that its `arrays` need for these recordings, before a run is planned."""

    def choose_tasks(self, dataset: Dataset) -> Sequence[Task]:
        """Returns what it learns: by default the data set's tasks, `[hsjax.data.STATES]` to segment, or none."""
        return dataset.tasks

    def arrays(self) -> Mapping[str, NamedArray]:
        """Adds to the front end's `arrays` those that need no cutting: `PerRecording`, `Computed` or `OtherSound`."""
        return {}

    def declared(self) -> Arrays:
        """Returns its `arrays` and the front end's, once they are checked."""
        theirs = self.front_end.declared()
        arrays = Arrays(theirs.declared | dict(self.arrays()))
        if uncut := [name for name in (*arrays.channels, *arrays.windowed) if name not in theirs.declared]:
            raise InputError(f"{self.name}: declare {uncut[0]!r} in the front end's arrays, as that cuts the windows")
        return arrays

    def loss(self, model: Any, batch: Batch, rngs: nnx.Rngs) -> Loss:
        """Computes what training minimises, by default the tasks' own losses. It runs under `jit` and `grad`.

        It may return `loss, {"name": term}`. Each term is then logged as `train_<name>`.
        """
        logits, further_loss = self.training_logits(model, batch.inputs, rngs)
        return further_loss + batch.task_loss(logits)

    def validation_loss(self, model: Any, batch: Batch, rngs: nnx.Rngs) -> Loss:
        """As `loss`, for a batch of validation windows: not augmented, and with the same `rngs` in every epoch.

        Unless it is overridden, the tasks' default loss validates, or `loss` where no subject has a label.
        """
        return self.loss(model, batch, rngs)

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
        if task.is_per_frame:
            return FrameClassification(task, self.training)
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

    def fit_statistics(self, training_inputs: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """Returns values for the model's fixed variables, by path, such as a scaler's.

        The inputs stay on disk: slice them, or pass them to `np.asarray` if they fit into memory.
        """
        return {}

    def initial_weights(self, tasks: Sequence[Task], fold: str) -> dict[str, np.ndarray]:
        """Returns values that replace the random start of trained variables, by path. Each must match one."""
        return {}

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
