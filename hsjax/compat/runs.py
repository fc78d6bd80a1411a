"""What earlier releases stored, named and flagged, mapped to today's code. Nothing else in hsjax knows of them."""

import dataclasses
import importlib
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, TypeVar

import numpy as np

from hsjax.config import Options, flatten, override

OptionsT = TypeVar("OptionsT", bound=Options)

# A run's description carries this. Version 2 turned the SWITCHES on, and added regression and covariates.
RUN_VERSION = 2
# Improvements to the murmur system that were once flags. They still parse, unlisted, and a stored run keeps its own.
SWITCHES = "describes", "remove_hum", "weigh_windows", "one_answer"
_MOVED = {
    "hsjax.training": dict.fromkeys(("cutout", "frequency_feature_mask", "mixup", "spec_augment"), "hsjax.augment")
    | {"noise_study": "hsjax.studies"}
}
_TASK_HOOKS = "targets", "loss_weights", "pool", "fit_rule", "decide"


def upgrade(description: Mapping[str, Any]) -> dict[str, Any]:
    """Fills in what a run's description lacks because it is older than the entry."""
    filled = {"version": 1, "covariates": [], **description}
    if filled["version"] == 1 and description["system"] == "murmur":
        filled["system_options"] = dict.fromkeys(SWITCHES, False) | description["system_options"]
    return filled


def with_stored_switches(system: OptionsT, description: Mapping[str, Any]) -> OptionsT:
    """Turns off the switches that an earlier run began without, so that its command still resumes it."""
    stored = description["system_options"] if description["version"] == 1 else {}
    return override(system, {name: False for name in SWITCHES if name in flatten(system) and stored.get(name) is False})


def without_default_switches(options: Mapping[str, Any]) -> dict[str, Any]:
    """Leaves out the switches that are on, since a flag file needs only those that are off."""
    return {name: value for name, value in options.items() if name not in SWITCHES or value is not True}


def has_guarded_splits(description: Mapping[str, Any]) -> bool:
    """Tells whether a run began after version 0.1, whose splits could leak or lose a class. A run keeps its splits."""
    return "inherited_folds" in description


def trial_flags_overrode_the_user(description: Mapping[str, Any] | None) -> bool:
    """Tells whether a stored trial began when the default `--trial_flags` won over the command line."""
    return description is not None and description["version"] == 1


def keep_moved_names(package: str, public: list[str]) -> Callable[[str], Any]:
    """Adds the names that have left a package to its `__all__`, and returns a `__getattr__` that finds them."""
    public += _MOVED[package]

    def find(name: str) -> Any:
        if name not in _MOVED[package]:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(_MOVED[package][name]), name)

    return find


class FormerHooks:
    """The hooks of `System` whose work is now that of `loss` and `objective`. Overriding or calling them works."""

    objective: Any
    arguments: Any
    uses_other_sounds: ClassVar[bool] = False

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


def former_extra_inputs(system: Any, folder: Any) -> Any:
    """Serves a system that sets `uses_other_sounds` rather than override `extra_inputs`."""
    if not system.uses_other_sounds:
        return None
    return importlib.import_module("hsjax.systems.other_sounds").read_other_sounds(system.front_end, folder)


def overrides_task_hooks(system: FormerHooks) -> bool:
    """Tells whether a system was written against the former hooks for targets and decisions."""
    return any(getattr(type(system), name) is not getattr(FormerHooks, name) for name in _TASK_HOOKS)


def objective_of(system: FormerHooks, task: Any) -> Any:
    """Returns `system.objective(task)`, with any former hook that the system overrides in place of its own."""
    own = system.objective(task)
    return _HookedObjective(system, own, task) if overrides_task_hooks(system) else own


@dataclasses.dataclass(frozen=True)
class _HookedObjective:
    """An objective and its decision rule in one."""

    system: FormerHooks
    own: Any
    task: Any

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "own"), name)

    @property
    def size(self) -> int:
        return len(self.targets(importlib.import_module("hsjax.data").RecordInfo("")))

    @property
    def rule(self) -> "_HookedObjective":
        return self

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
