"""Prediction from a run folder."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from hsjax.config import override
from hsjax.data import Dataset, RecordInfo, Recording
from hsjax.data.checks import require_signal
from hsjax.data.given import Audio, as_recording, is_collection
from hsjax.errors import InputError
from hsjax.io.versioned import member_names, read_ensemble
from hsjax.signal.checking import checked_finite
from hsjax.training import checkpoints, run_folder
from hsjax.training.examples import Examples
from hsjax.training.front_ends import compute_windows, trace_windows
from hsjax.training.leaky_windows import balanced_windows
from hsjax.training.network import Network
from hsjax.training.options import RunConfig
from hsjax.training.protocols import Split, make_splits, select_splits
from hsjax.training.system import Inputs, System


@dataclasses.dataclass(frozen=True)
class Decision:
    """The answer to one task. Under a fitted threshold, `prediction` need not be the likeliest class."""

    prediction: str
    probabilities: dict[str, float]


class Classifier:
    """The finished models of a run, as an ensemble: probabilities are averaged, and the decisions vote.

    Args:
        path: A run folder, the folder of one of its folds, or a bundle.
        systems: The systems that it may hold, by name.

    Attributes:
        description: What the checkpoints say about their run.
        network: The network, with its system and tasks.
        weights: Each model's weights, by its fold's name. A fold's further seeds are `<fold> Seed <n>`.
        rules: Each fold's decision rules, by task.
    """

    def __init__(self, path: str | os.PathLike[str], systems: Mapping[str, System]) -> None:
        path = Path(path).expanduser()
        if path.is_file():
            (description, self.rules), members = read_ensemble(path, "description", "rules")
        else:
            candidates = map(run_folder.FoldFolder, (path, *sorted(path.glob("fold_*"))))
            models = {fold: checkpoints.read_metadata(fold.model) for fold in candidates if fold.model.is_dir()}
            if not models:
                raise InputError(f"{path}: not a run folder with a finished model")
            description, self.rules = next(iter(models.values())), {m["fold"]: m["rules"] for m in models.values()}
        self.description = description
        if description["system"] not in systems:
            raise InputError(f"{path}: holds the system {description['system']!r}, not one of {', '.join(systems)}")
        system = override(systems[description["system"]], description["system_options"])
        shapes = {name: tuple(shape) for name, shape in description["shapes"].items()}
        self.network = Network(system, run_folder.stored_tasks(description), shapes)
        if path.is_file():
            self.weights = {fold: {"params": params, "stats": {}} for fold, params in members.items()}
        else:
            like = self.network.abstract_weights
            self.weights = {name: w for fold in models for name, w in run_folder.restore_members(fold, like).items()}

    @property
    def min_seconds(self) -> float:
        """The shortest recording that `predict` accepts."""
        return self.network.system.front_end.min_seconds

    def splits(self, dataset: Dataset) -> tuple[Dataset, list[Split]]:
        """Given the data that the run was trained on, returns it as the protocol saw it, and each fold's split."""
        if not dataset.matches(self.description["data_fingerprint"]):
            raise InputError(f"this copy of {dataset.name} differs from the one that the run was trained on")
        run = override(RunConfig(), self.description["run_options"])
        if run.protocol == "windows":
            dataset = balanced_windows(dataset, self.network.system.front_end, run.seed)
        return dataset, select_splits(make_splits(dataset, run, self.network.system.paper_split), list(self.rules))

    def examples(self, recordings: Sequence[Recording]) -> Examples:
        """Runs the front end."""
        system = self.network.system
        windows = compute_windows(system.front_end, recordings)
        return Examples(system, self.network.tasks, [recording.info for recording in recordings], windows)

    def outputs(self, examples: Examples, folds: Sequence[str]) -> dict[str, np.ndarray]:
        """Returns each fold's probabilities for every recording, averaged over its seeds."""
        models = [self.weights[name] for fold in folds for name in member_names(fold, self.description)]
        each = self.network.predict_each(models, examples, range(len(examples.infos)))
        return dict(zip(folds, each.reshape(len(folds), -1, *each.shape[1:]).mean(axis=1), strict=True))

    def model(self, name: str | None = None) -> nnx.Module:
        """Returns the Flax module, in evaluation mode, with the `weights` of that name or else the first.

        Called as `model(**front_end(x, sample_rate=...))`, it gives each window's logits: those of each task in turn.
        """
        name = next(iter(self.weights)) if name is None else str(name)
        if name not in self.weights:
            raise InputError(f"the run has no model named {name!r}, only {', '.join(self.weights)}")
        return self.network.model(jax.tree.map(jnp.asarray, self.weights[name]))

    @checked_finite()
    def front_end(self, x: Float[Array, " time"], *, sample_rate: int, info: RecordInfo | None = None) -> Inputs:
        """Computes the module's arguments, with a row for each window that `predict` cuts. It is a pure function.

        Args:
            x: One recording; batch it with `jax.vmap`.
            sample_rate: Its rate in Hz.
            info: Its metadata, for a system that reads any.
        """
        system = self.network.system
        inputs = system.select(trace_windows(system.front_end, x, sample_rate))
        rows, context = len(next(iter(inputs.values()))), system.context(info or RecordInfo(""))
        return system.arguments(inputs | {key: jnp.stack([value] * rows) for key, value in context.items()})

    @overload
    def predict(self, *recordings: Audio, sample_rate: int | None = None) -> dict[str, Decision]: ...  # type: ignore[overload-overlap]
    @overload
    def predict(self, subjects: Sequence[Audio], /, *, sample_rate: int | None = None) -> list[dict[str, Decision]]: ...
    def predict(self, *recordings: Any, sample_rate: int | None = None) -> Any:
        """Decides each task that the run had labels for.

        Args:
            *recordings: Those of one subject, each in any form that `hsjax.analyze` takes. One list instead stands for
                a subject per item, and gives a list.
            sample_rate: The rate of samples in Hz. A file that states its own needs none.
        """
        if len(recordings) == 1 and is_collection(recordings[0]):
            return [self.predict(one, sample_rate=sample_rate) for one in recordings[0]]
        if not recordings:
            raise InputError("give at least one recording")
        loaded = [as_recording(one, sample_rate) for one in recordings]
        for r in loaded:
            require_signal(r.audio, r.sample_rate, name=r.info.name, min_seconds=self.min_seconds)
        return self._decide(loaded)

    def _decide(self, recordings: Sequence[Recording]) -> dict[str, Decision]:
        network, system = self.network, self.network.system
        outputs = self.outputs(self.examples(recordings), list(self.rules))
        decisions = {}
        for task, part in zip(network.tasks, network.slices, strict=True):
            answers = [
                system.decide(task, system.pool(task, outputs[fold][:, part])[None], rules[task.name])
                for fold, rules in self.rules.items()
                if task.name in rules
            ]
            if answers:
                votes, each = map(np.concatenate, zip(*answers, strict=True))
                mean = each.mean(axis=0)
                winner = np.argmax(np.bincount(votes, minlength=len(mean)) + mean / 2)  # The mean breaks ties.
                decisions[task.name] = Decision(
                    task.classes[winner], dict(zip(task.classes, mean.tolist(), strict=True))
                )
        return decisions
