"""The methods of `System` and `FrontEnd` that users overrode in releases 0.1 to 0.3."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

_TASK_HOOKS = "targets", "loss_weights", "pool", "fit_rule", "decide"


class FormerFrontEndHooks:
    """The hook of `FrontEnd` whose work is now that of `arrays`. Overriding or calling it works."""

    declared: Any
    spans: Any

    def annotate(self, recording: Any, start: float) -> dict[str, Any]:
        return {key: rows[0] for key, rows in self.declared().cut(recording, self.spans([start]), labels=True).items()}

    @property
    def has_annotations(self) -> bool:
        return overrides(self, "annotate") or bool(self.declared().windowed)


class FormerHooks:
    """The hooks of `System` whose work is now that of `loss`, `objective` and `arrays`. They can still be used."""

    objective: Any
    declared: Any
    uses_other_sounds: ClassVar[bool] = False  # Setting it stands for declaring `OtherSound` as "other".

    def context(self, info: Any) -> dict[str, Any]:
        return self.declared().of_recording(info)

    def arguments(self, inputs: dict[str, Any]) -> dict[str, Any]:
        return self.declared().arguments(inputs)

    def extra_inputs(self, folder: Path) -> Any:
        return self.declared().of_folder(folder)

    def logits(self, model: Any, inputs: dict[str, Any]) -> Any:
        return model(**self.arguments(inputs))

    def training_logits(self, model: Any, inputs: dict[str, Any], rngs: Any) -> tuple[Any, Any]:
        return model(**self.declared().arguments(inputs), rngs=rngs), 0.0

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


def overrides(owner: FormerHooks | FormerFrontEndHooks, *hooks: str) -> bool:
    """Tells whether a system or a front end has its own version of any of these hooks."""
    base = FormerHooks if isinstance(owner, FormerHooks) else FormerFrontEndHooks
    return any(getattr(type(owner), name) is not getattr(base, name) for name in hooks)


def overrides_task_hooks(system: FormerHooks) -> bool:
    """Tells whether a system was written against the former hooks for targets and decisions."""
    return overrides(system, *_TASK_HOOKS)


def arrays_of(owner: FormerHooks | FormerFrontEndHooks) -> Any:
    """Returns `owner.declared()`, with any former hook that it overrides in place of the default."""
    return _HookedArrays(owner, owner.declared())


@dataclasses.dataclass(frozen=True)
class _HookedArrays:
    owner: Any
    arrays: Any

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "arrays"), name)

    def cut(self, recording: Any, spans: Any, *, labels: bool) -> dict[str, Any]:
        if not (labels and overrides(self.owner, "annotate")):
            return self.arrays.cut(recording, spans, labels=labels)
        rows = [self.owner.annotate(recording, start) for start in spans.starts]
        inputs = self.arrays.cut(recording, spans, labels=False)
        return inputs | {key: np.stack([np.asarray(row[key]) for row in rows]) for key in rows[0]}

    def of_recording(self, info: Any) -> dict[str, Any]:
        return self.owner.context(info) if overrides(self.owner, "context") else self.arrays.of_recording(info)

    def arguments(self, inputs: dict[str, Any]) -> dict[str, Any]:
        return self.owner.arguments(inputs)

    def of_folder(self, folder: Path, read: Callable[[Path], Any]) -> Any:
        if extras := self.owner.extra_inputs(folder) or self.arrays.of_folder(folder, read):
            return extras
        if self.owner.uses_other_sounds:
            extras = read(folder)
            return extras._replace(inputs={f"other_{key}": value for key, value in extras.inputs.items()})
        return None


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
