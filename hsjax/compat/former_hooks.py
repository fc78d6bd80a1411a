"""The methods of `System` that users overrode in releases 0.1 and 0.2."""

import dataclasses
from typing import Any, ClassVar

import numpy as np

_TASK_HOOKS = "targets", "loss_weights", "pool", "fit_rule", "decide"


class FormerHooks:
    """The hooks of `System` whose work is now that of `loss` and `objective`. Overriding or calling them works."""

    objective: Any
    arguments: Any
    uses_other_sounds: ClassVar[bool] = False  # Setting it stands for overriding `extra_inputs`.

    def logits(self, model: Any, inputs: dict[str, Any]) -> Any:
        return model(**self.arguments(inputs))

    def training_logits(self, model: Any, inputs: dict[str, Any], rngs: Any) -> tuple[Any, Any]:
        return model(**inputs, rngs=rngs), 0.0

    def targets(self, task: Any, info: Any) -> np.ndarray:
        return self.objective(task).targets(info)

    def loss_weights(self, task: Any, targets: np.ndarray) -> np.ndarray:
        return self.objective(task).weights(targets)

    def pool(self, task: Any, outputs: np.ndarray) -> np.ndarray:
        return self.objective(task).rule.pool(outputs)

    def fit_rule(self, task: Any, outputs: np.ndarray, labels: np.ndarray) -> dict[str, Any]:
        return self.objective(task).rule.fit(outputs, labels)

    def decide(self, task: Any, outputs: np.ndarray, rule: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        return self.objective(task).rule.predict(outputs, rule)

    def output_slices(self, tasks: Any) -> list[slice]:
        ends = np.cumsum([0, *(objective_of(self, task).size for task in tasks)]).tolist()
        return [slice(start, stop) for start, stop in zip(ends, ends[1:], strict=False)]


def overrides_task_hooks(system: FormerHooks) -> bool:
    """Tells whether a system was written against the former hooks for targets and decisions."""
    return any(getattr(type(system), name) is not getattr(FormerHooks, name) for name in _TASK_HOOKS)


def objective_of(system: FormerHooks, task: Any) -> Any:
    """Returns `system.objective(task)`, with any former hook that the system overrides in place of the default."""
    objective = system.objective(task)
    return _HookedObjective(system, objective, task) if overrides_task_hooks(system) else objective


@dataclasses.dataclass(frozen=True)
class _HookedObjective:
    """An objective and its decision rule in one object, which calls the system's hooks."""

    system: FormerHooks
    objective: Any
    task: Any

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "objective"), name)

    @property
    def size(self) -> int:
        return len(self.targets(self.objective.unlabelled))

    @property
    def rule(self) -> "_HookedObjective":
        return self

    @property
    def is_calibrated(self) -> bool:
        return self.objective.rule.is_calibrated

    def targets(self, info: Any) -> np.ndarray:
        return self.system.targets(self.task, info)

    def weights(self, targets: np.ndarray) -> np.ndarray:
        return self.system.loss_weights(self.task, targets)

    def pool(self, outputs: np.ndarray) -> np.ndarray:
        return self.system.pool(self.task, outputs)

    def fit(self, outputs: np.ndarray, labels: np.ndarray) -> dict[str, Any]:
        return self.system.fit_rule(self.task, outputs, labels)

    def predict(self, outputs: np.ndarray, fitted: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        return self.system.decide(self.task, outputs, fitted)
