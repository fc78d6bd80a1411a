"""From a network's outputs per recording to decisions per subject."""

from collections.abc import Mapping, Sequence

import numpy as np

from hsjax.data import RecordInfo, Task
from hsjax.data.records import by_subject
from hsjax.evaluation import Predictions
from hsjax.training.loop.network import Network
from hsjax.training.objectives import Fitted


class SubjectOutputs:
    """Outputs pooled by subject, for each task that has labels.

    Args:
        network: The network that gave the outputs.
        infos: The metadata of the recordings.
        outputs: A row per recording.
    """

    def __init__(self, network: Network, infos: Sequence[RecordInfo], outputs: np.ndarray) -> None:
        self._tasks = {}
        for objective, part in zip(network.objectives, network.slices, strict=True):
            task, rule = objective.task, objective.rule
            if subjects := by_subject(infos, [i for i, info in enumerate(infos) if task.name in info.labels]):
                firsts = [infos[rows[0]] for rows in subjects]
                pooled = np.stack([rule.pool(outputs[rows, part]) for rows in subjects])
                self._tasks[task] = rule, firsts, pooled, labels_of(task, firsts)

    def has_one_class(self, task: Task) -> bool:
        """Tells whether all of these subjects have the same label."""
        return len(set(self._tasks[task][-1])) == 1

    def fit_rules(self) -> dict[str, Fitted]:
        """Fits each task's decision rule to these subjects."""
        return {task.name: rule.fit(pooled, labels) for task, (rule, _, pooled, labels) in self._tasks.items()}

    def decide(self, rules: Mapping[str, Fitted], fold: str) -> dict[str, Predictions]:
        """Applies the rules, for the tasks that have one."""
        tables = {}
        for task, (rule, infos, pooled, labels) in self._tasks.items():
            if task.name in rules:
                decisions = rule.predict(pooled, rules[task.name])
                tables[task.name] = Predictions.from_records(task, infos, labels, *decisions, fold=fold)
        return tables


def labels_of(task: Task, infos: Sequence[RecordInfo]) -> np.ndarray:
    """Returns each subject's class index, or its value in a regression."""
    labels = [info.labels[task.name] for info in infos]
    return np.array(labels, float) if task.is_numeric else np.array([task.classes.index(label) for label in labels])
