"""From a network's outputs per recording to decisions per subject."""

from collections.abc import Mapping, Sequence

import numpy as np

from hsjax.data import RecordInfo
from hsjax.data.records import by_subject
from hsjax.evaluation import Predictions
from hsjax.evaluation.predictions import subject_columns
from hsjax.training.network import Network
from hsjax.training.system import Rule


class SubjectOutputs:
    """Outputs pooled by subject, for each task that has labels.

    Args:
        network: The network that gave the outputs.
        infos: The metadata of the recordings.
        outputs: A row per recording.
    """

    def __init__(self, network: Network, infos: Sequence[RecordInfo], outputs: np.ndarray) -> None:
        self._system, self._tasks = network.system, {}
        for task, part in zip(network.tasks, network.slices, strict=True):
            subjects = by_subject(infos, [i for i, info in enumerate(infos) if task.name in info.labels])
            if subjects:
                firsts = [infos[rows[0]] for rows in subjects]
                pooled = np.stack([self._system.pool(task, outputs[rows, part]) for rows in subjects])
                self._tasks[task] = firsts, pooled, np.array([task.classes.index(i.labels[task.name]) for i in firsts])

    def fit_rules(self) -> dict[str, Rule]:
        """Fits each task's decision rule to these subjects."""
        return {
            task.name: self._system.fit_rule(task, pooled, labels) for task, (_, pooled, labels) in self._tasks.items()
        }

    def decide(self, rules: Mapping[str, Rule], fold: str) -> dict[str, Predictions]:
        """Applies the rules, for the tasks that have one."""
        tables = {}
        for task, (infos, pooled, labels) in self._tasks.items():
            if task.name in rules:
                ids, folds, groups, sources = subject_columns(infos, fold)
                decisions = self._system.decide(task, pooled, rules[task.name])
                tables[task.name] = Predictions(task, ids, folds, groups, sources, labels, *decisions)
        return tables
