"""Prediction from a run folder."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from hsjax.analysis import Bundle
from hsjax.config import override
from hsjax.data import Recording
from hsjax.data.audio import require_signal
from hsjax.errors import InputError
from hsjax.training import checkpoints, run_folder
from hsjax.training.examples import Examples
from hsjax.training.front_ends import compute_windows
from hsjax.training.network import Network
from hsjax.training.system import System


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
        weights: Each fold's weights.
        rules: Each fold's decision rules, by task.
    """

    def __init__(self, path: str | os.PathLike[str], systems: Mapping[str, System]) -> None:
        path = Path(path).expanduser()
        bundle = Bundle.load(path) if path.is_file() else None
        candidates = [run_folder.FoldFolder(folder).model for folder in (path, *sorted(path.glob("fold_*")))]
        models = {folder: checkpoints.read_metadata(folder) for folder in candidates if folder.is_dir()}
        if not models and not bundle:
            raise InputError(f"{path}: not a run folder with a finished model")
        self.description = description = bundle.description if bundle else next(iter(models.values()))
        if description["system"] not in systems:
            raise InputError(f"{path}: holds the system {description['system']!r}, not one of {', '.join(systems)}")
        system = override(systems[description["system"]], description["system_options"])
        shapes = {name: tuple(shape) for name, shape in description["shapes"].items()}
        self.network = Network(system, run_folder.stored_tasks(description), shapes)
        like = self.network.abstract_weights
        self.weights = {model["fold"]: checkpoints.restore(folder, like) for folder, model in models.items()}
        self.rules = {model["fold"]: model["rules"] for model in models.values()}
        if bundle:
            self.weights = {fold: {"params": params, "stats": {}} for fold, params in bundle.weights.items()}
            self.rules = bundle.rules

    @property
    def min_seconds(self) -> float:
        """The shortest recording that `predict` accepts."""
        return self.network.system.front_end.min_seconds

    def examples(self, recordings: Sequence[Recording]) -> Examples:
        """Runs the front end."""
        system = self.network.system
        windows = compute_windows(system.front_end, recordings)
        return Examples(system, self.network.tasks, [recording.info for recording in recordings], windows)

    def predict(self, *recordings: Recording) -> dict[str, Decision]:
        """Decides each task that the run had labels for, given the recordings of one subject."""
        network, system = self.network, self.network.system
        for r in recordings:
            require_signal(r.audio, r.sample_rate, name=r.info.name, min_seconds=self.min_seconds)
        examples = self.examples(recordings)
        outputs = {fold: network.predict(w, examples, range(len(recordings))) for fold, w in self.weights.items()}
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
