"""From a network's outputs per recording to decisions per subject."""

from collections.abc import Mapping, Sequence

import numpy as np

from hsjax.data import RecordInfo, Task
from hsjax.data.records import by_subject
from hsjax.evaluation import Predictions
from hsjax.training.calibration import Answers, Calibrations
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
        self._tasks, self._rules = {}, {objective.task: objective.rule for objective in network.objectives}
        for objective, part in zip(network.objectives, network.slices, strict=True):
            task, rule = objective.task, objective.rule
            if subjects := by_subject(infos, [i for i, info in enumerate(infos) if task.name in info.labels]):
                firsts = [infos[rows[0]] for rows in subjects]
                pooled = np.stack([rule.pool(outputs[rows, part]) for rows in subjects])
                self._tasks[task] = rule, firsts, pooled, labels_of(task, firsts)

    @property
    def tasks(self) -> list[Task]:
        """Those that any of these subjects has a label for."""
        return list(self._tasks)

    def calibrates_itself(self, task: Task) -> bool:
        """Tells whether a task's rule gives calibrated probabilities."""
        return getattr(self._rules[task], "is_calibrated", False)

    def has_one_class(self, task: Task) -> bool:
        """Tells whether all of these subjects have the same label."""
        return len(set(self._tasks[task][-1])) == 1

    def fit_rules(self) -> dict[str, Fitted]:
        """Fits each task's decision rule to these subjects."""
        return {task.name: rule.fit(pooled, labels) for task, (rule, _, pooled, labels) in self._tasks.items()}

    def answers(self, rules: Mapping[str, Fitted]) -> dict[Task, Answers]:
        """Returns what a calibration is fitted to, for the tasks that have a rule."""
        return {table.task: Answers.of(table) for table in self.decide(rules, None).values()}

    def decide(
        self, rules: Mapping[str, Fitted], fold: str | None, calibrations: Calibrations | None = None
    ) -> dict[str, Predictions]:
        """Applies the rules and any calibrations, for the tasks that have a rule."""
        tables = {}
        for task, (rule, infos, pooled, labels) in self._tasks.items():
            if task.name in rules:
                decisions = rule.predict(pooled, rules[task.name])
                if calibrations and task.name in calibrations:
                    decisions = calibrations[task.name].apply(*decisions)
                tables[task.name] = Predictions.from_records(task, infos, labels, *decisions, fold=fold)
        return tables


def labels_of(task: Task, infos: Sequence[RecordInfo]) -> np.ndarray:
    """Returns each subject's class index, or its value in a regression."""
    labels = [info.labels[task.name] for info in infos]
    return np.array(labels, float) if task.is_numeric else np.array([task.classes.index(label) for label in labels])
