"""Warnings about options that are set and have no effect."""

from collections.abc import Sequence

from hsjax.compat.former_hooks import overrides_task_hooks
from hsjax.config import declared_defaults, flatten
from hsjax.data import Task
from hsjax.training.inputs import augmenting
from hsjax.training.options import RunConfig
from hsjax.training.rules import DecisionRule
from hsjax.training.splits.protocols import primary_tasks
from hsjax.training.system import System, unused_if

_OF_TASKS = "class_weights", "positive_weight", "label_smoothing", "decision"


def unused_options(system: System, tasks: Sequence[Task]) -> dict[str, str]:
    """Returns each option that would have no effect on these tasks, with the reason."""
    config, front_end, unused = system.training, system.front_end, {}
    if not overrides_task_hooks(system):  # Otherwise there is no telling what the system reads.
        objectives = [system.objective(task) for task in tasks]
        read = {name for objective in objectives for name in objective.used_options}
        unused = {name: "it applies to none of this run's tasks" for name in _OF_TASKS if name not in read}
        if config.class_weights == "by_source" and not all(task.is_numeric for task in tasks):
            unused.pop("class_weights", None)  # The trainer scales the targets, whatever the objective's weights.
        if all(type(objective.rule).fit is DecisionRule.fit for objective in objectives):
            unused["threshold_data"] = "no threshold is fitted"
    unused |= unused_if(
        (config.schedule != "step", "it needs --schedule=step", "step_epochs"),
        (config.keep == "last", "it needs --keep=best_loss or --keep=best_score", "patience"),
        (config.micro_batch_size, "--micro_batch_size is set", "example_megabytes"),
        (len(primary_tasks(tasks)) == len(tasks), "there is no secondary task", "secondary_weight"),
        (front_end.max_windows <= 2, "it needs --max_windows=3 or more", "window_overlap"),
        (config.class_weights != "by_source", "it needs --class_weights=by_source", "source_exponent"),
        (not config.augment, "it needs --augment", "augment_probability", "augmented_copies"),
        (config.augment and augmenting.is_in_step(system), "the front end runs inside the step", "augmented_copies"),
    )
    return unused | system.unused_options(tasks)


def unused_option_warnings(system: System, run: RunConfig, tasks: Sequence[Task]) -> list[str]:
    """Returns a message for each of the `unused_options` that differs from its default."""
    values, defaults = flatten(run) | flatten(system), declared_defaults(run) | declared_defaults(system)
    unused = {name: why for name, why in unused_options(system, tasks).items() if values[name] != defaults[name]}
    unused |= {f"augment={name}": why for name, why in augmenting.left_out(system, tasks).items()}
    return [f"--{name} has no effect on {system.name}: {why}" for name, why in unused.items() if why]
