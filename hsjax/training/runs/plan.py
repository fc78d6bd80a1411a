"""A run before it trains: its data, splits, start and description, each checked."""

import dataclasses
import functools
import logging
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from hsjax.compat.fingerprints import with_stored_fingerprint
from hsjax.compat.former_hooks import arrays_of, overrides_task_hooks
from hsjax.compat.stored_runs import (
    has_guarded_splits,
    with_stored_data_identity,
    with_stored_switches,
    with_stored_version,
)
from hsjax.config import declared_defaults, flatten, override
from hsjax.data import DataConfig, Dataset, Task, load_dataset
from hsjax.data.catalog import as_first_labelled, as_first_loaded, is_as_loaded, load_for_run
from hsjax.errors import InputError
from hsjax.io.cache.entries import cache_root
from hsjax.io.storage import local_path
from hsjax.training.arrays import PerFrame
from hsjax.training.calibration import sensitivity_warning
from hsjax.training.devices.cluster import read_once
from hsjax.training.inputs import augmenting
from hsjax.training.inputs.covariates import Covariate
from hsjax.training.inputs.front_ends import read_other_sounds
from hsjax.training.objectives import DecisionRule
from hsjax.training.options import RunConfig
from hsjax.training.runs.description import Description, arrays_fingerprint, describe
from hsjax.training.runs.edits import edit_warnings
from hsjax.training.runs.pretrained import Pretrained
from hsjax.training.runs.store import RunStore
from hsjax.training.splits import leaks, resplitting
from hsjax.training.splits.leaky_windows import split_data
from hsjax.training.splits.protocols import (
    Split,
    final_split,
    primary_tasks,
    select_splits,
    untrained_classes,
    with_every_class,
)
from hsjax.training.splits.tasks import is_per_frame, used_recordings, with_unlabelled
from hsjax.training.system import ExtraInputs, System, unused_if

_OF_TASKS = "class_weights", "positive_weight", "label_smoothing", "decision"
_EVERY_WINDOW = 100_000
_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """What a run will do.

    Attributes:
        system: What it trains.
        run: Its other options.
        store: Its folder.
        description: What identifies it.
        whole: The data set as it was read.
        dataset: The same, as the protocol sees it.
        used: The indices of the recordings that the protocol may read.
        splits: All of the protocol's.
        wanted: Those that `--folds` asks for.
        pretrained: The models that it starts from.
        extras: The inputs from `--other_sounds`.
        warnings: What a reader of its scores should know.
        is_as_loaded: Whether the options alone give its data set.
        final: The split of the model on all five folds, if it is to be trained.
        repeats: The same plan on each further split, by fold seed. Those differ in their folds and their store.
        keeps_models: Whether its models are stored. Those of further splits are only scored.
    """

    system: System
    run: RunConfig
    store: RunStore
    description: Description
    whole: Dataset
    dataset: Dataset
    used: list[int]
    splits: list[Split]
    wanted: list[Split]
    pretrained: Pretrained | None
    extras: ExtraInputs | None
    warnings: list[str]
    is_as_loaded: bool
    final: Split | None = None
    repeats: Mapping[int, "Plan"] = dataclasses.field(default_factory=dict)
    keeps_models: bool = True


def workdir_of(system: System, run: RunConfig) -> Path:
    """Returns the run folder."""
    return local_path(run.workdir or f"runs/{system.name}_{run.data.dataset}_{run.protocol}")


def load_data(config: DataConfig, workdir: Path, load: Callable[[DataConfig], Dataset] = load_dataset) -> Dataset:
    """Reads the data set for a run folder. For a stored run, it also accepts what only an earlier release did."""
    stored = RunStore(workdir).description()
    return load_for_run(config, functools.partial(leaks.is_data_of, description=stored) if stored else None, load)


def make_plan(system: System, run: RunConfig, whole: Dataset) -> Plan:
    """Checks all that can be checked before any training, and logs the warnings."""
    store = RunStore(workdir_of(system, run))
    if stored := store.description():
        system = with_stored_switches(system, stored)
    system.prepare(whole)
    asked = system
    if is_per_frame(system.choose_tasks(whole)):
        system = override(system, {"max_windows": _EVERY_WINDOW})
    is_unedited = is_as_loaded(whole, run.data)
    pretrained = Pretrained(system, run) if run.init_from else None
    begun: Description = stored or {"inherited_folds": _first_moves(whole, run, pretrained)}
    if stored and is_unedited:
        whole = as_first_labelled(whole, run.data, functools.partial(leaks.is_data_of, description=stored))
    if not (is_guarded := has_guarded_splits(begun)):
        whole = as_first_loaded(whole, run.data, begun["data_fingerprint"]) if is_unedited else whole
        whole = with_stored_fingerprint(whole, begun["data_fingerprint"])
    whole = leaks.with_inherited_folds(whole, begun)
    dataset, splits, wanted = _checked_splits(system, run, whole, is_guarded)
    warnings = untrained_classes(dataset, wanted)
    further = {
        seed: _checked_splits(
            system, run, leaks.with_moved_groups(whole, resplitting.new_folds(whole, seed)), is_guarded
        )
        for seed in _further_seeds(run, store)
    }
    if run.fold_seed or further:
        warnings += resplitting.given_folds_warning(whole)
    warnings += _sensitivity_warnings(system, run, dataset, [*wanted, *(s for *_, w in further.values() for s in w)])
    used = used_recordings(dataset, run)
    covariates = [Covariate.of(name, [dataset.infos[index] for index in used]) for name in dataset.covariates]
    description = with_stored_version(describe(system, run, whole, covariates), stored)
    description |= arrays_fingerprint(system, dataset, used)
    if stored and whole.matches(stored["data_fingerprint"]):
        description = with_stored_data_identity(description, stored)
    description |= {"inherited_folds": begun["inherited_folds"]} if is_guarded else {}
    if pretrained:
        description |= {"initial_weights": pretrained.digest, "ancestors": pretrained.ancestors(whole)}
        warnings += pretrained.check(whole, dataset, wanted, may_leak=not is_guarded)
        for other, _, theirs in further.values():
            try:
                warnings += pretrained.check(other, other, theirs)
            except InputError as error:
                raise InputError(
                    f"--repeats: {run.init_from} was trained on recordings that a further split would score. "
                    "Train both runs with one --fold_seed at a time"
                ) from error
    extras = None
    if run.other_sounds:
        extras = _extra_inputs(system, local_path(run.other_sounds))
        description["other_sounds"] = extras.digest
    if stored and store.has_begun and stored["system"] == system.name:
        codes = stored.get("code", {}), description.get("code", {})
        warnings += edit_warnings(store.path, *codes, allow_edits=run.allow_edits)
    every_split = [*splits, *(split for _, theirs, _ in further.values() for split in theirs)]
    warnings += leaks.split_warnings(system, description, dataset, every_split, cache_root(run.data.cache_dir))
    warnings = list(dict.fromkeys(warnings))
    for warning in *warnings, *unused_option_warnings(asked, run, dataset.tasks):
        _log.warning("warning: %s", warning)
    warnings += whole.warnings  # They were logged when the sheets were read.
    plan = Plan(
        system, run, store, description, whole, dataset, used, splits, wanted, pretrained, extras, warnings, is_unedited
    )
    repeats = {
        seed: dataclasses.replace(
            plan, store=store.repeat(seed), dataset=other, splits=theirs, wanted=asked, keeps_models=False
        )
        for seed, (other, theirs, asked) in further.items()
    }
    return dataclasses.replace(plan, final=_final(plan), repeats=repeats)


def _first_moves(whole: Dataset, run: RunConfig, pretrained: Pretrained | None) -> dict[str, str]:
    """Returns the groups that leave their usual fold. The run stores them, and so never depends on a new split."""
    return (
        pretrained.inherited_folds(whole)
        if pretrained and not run.fold_seed
        else resplitting.new_folds(whole, run.fold_seed)
    )


def _further_seeds(run: RunConfig, store: RunStore) -> range:
    """Returns the fold seeds after the first: those of `--repeats`, and any more that the folder has begun."""
    end = run.fold_seed + run.repeats
    while read_once(store.repeat(end).path.is_dir):
        end += 1
    return range(run.fold_seed + 1, end)


def _checked_splits(
    system: System, run: RunConfig, whole: Dataset, is_guarded: bool
) -> tuple[Dataset, list[Split], list[Split]]:
    """Returns the data set as the protocol sees it, all of its splits, and those that `--folds` asks for."""
    # Only some copies of CinC have states, so they stay only for a system that asks for frames.
    dataset, splits = split_data(system, run, whole if system.declared().of(PerFrame) else whole.without_annotations())
    splits = [with_every_class(dataset, split) for split in splits] if is_guarded else splits
    splits = [_as_trained(system, run, dataset, split) for split in splits]
    wanted = select_splits(splits, run.folds)
    _require_labels(dataset, wanted)
    if is_guarded and (lacking := untrained_classes(dataset, wanted)):
        raise InputError(f"{lacking[0]}. Add patients of it, merge or drop the class, or choose other --folds")
    return dataset, splits, wanted


def _final(plan: Plan) -> Split | None:
    """Returns the final model's split, if this command leaves every fold scored."""
    run, system, dataset = plan.run, plan.system, plan.dataset
    if run.protocol != "final" or run.validation_only:
        return None
    if not all(split in plan.wanted or plan.store.fold(split.name).is_scored for split in plan.splits):
        _log.warning("warning: the final model is trained once every fold is scored; --folds= asks for them all")
        return None
    split = final_split(dataset, run, validates=system.training.keep != "last" and not system.is_solved)
    return _as_trained(system, run, dataset, with_every_class(dataset, split))


def _as_trained(system: System, run: RunConfig, dataset: Dataset, split: Split) -> Split:
    split = resplitting.with_training_share(dataset, split, run.training_share, run.seed)
    return with_unlabelled(dataset, split) if system.uses_unlabelled else split


def _sensitivity_warnings(system: System, run: RunConfig, dataset: Dataset, splits: Sequence[Split]) -> list[str]:
    """Warns if few ill patients set a fold's threshold, and refuses a fold that has none."""
    tasks, warnings = [task for task in dataset.tasks if task.positive and run.sensitivity], []
    advice = "" if system.is_solved else "; raise --validation_fraction, or give --validate_on=fold"

    def count(task: Task, split: Split) -> int:
        rows = [*split.validation] * (not system.is_solved or system.training.decision == "argmax")
        infos = (dataset.infos[index] for index in [*rows, *(split.train if system.is_solved else ())])
        return len({info.group for info in infos if info.labels.get(task.name) == task.positive})

    if tasks and (others := [task.name for task in dataset.tasks if task.classes and not task.positive]):
        warnings.append(f"--sensitivity sets no threshold for {', '.join(others)}, as there is no one positive class")
    for task in tasks:
        if not (least := min(count(task, split) for split in splits)):
            raise InputError(f"--sensitivity: a fold has no held-out patient with {task.positive!r} to set it{advice}")
        warnings += [text + advice for text in [sensitivity_warning(task, least, run.sensitivity)] if text]
    return warnings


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
        (is_per_frame(tasks) and front_end.max_windows < _EVERY_WINDOW, "every frame needs a window", "max_windows"),
        (front_end.max_windows <= 2 and not is_per_frame(tasks), "it needs --max_windows=3 or more", "window_overlap"),
        (config.class_weights != "by_source", "it needs --class_weights=by_source", "source_exponent"),
        (not config.augment, "it needs --augment", "augment_probability", "augmented_copies"),
        (config.augment and augmenting.is_in_step(system), "the front end runs inside the step", "augmented_copies"),
    )
    return unused | system.unused_options(tasks)


def unused_option_warnings(system: System, run: RunConfig, tasks: Sequence[Task]) -> list[str]:
    """Returns a message for each of the `unused_options` that differs from its default."""
    values, defaults = flatten(run) | flatten(system), declared_defaults(run) | declared_defaults(system)
    unused = _unused_by_run(run, tasks) | unused_options(system, tasks)
    unused = {name: why for name, why in unused.items() if values[name] != defaults[name]}
    unused |= {f"augment={name}": why for name, why in augmenting.left_out(system, tasks).items()}
    return [f"--{name} has no effect on {system.name}: {why}" for name, why in unused.items() if why]


def _unused_by_run(run: RunConfig, tasks: Sequence[Task]) -> dict[str, str]:
    is_all_cut = run.sensitivity and all(
        task.is_numeric or (task.positive and len(task.classes) == 2) for task in tasks
    )
    has_own_validation = run.protocol in ("paper", "windows") or (run.validate_on, run.protocol) == ("fold", "cv")
    return unused_if(
        (not any(task.positive for task in tasks), "no task has a positive class; see --positive_class", "sensitivity"),
        (is_all_cut, "--sensitivity sets the thresholds", "decision", "threshold_data"),
        (not run.init_from, "it needs --init_from", "init_only"),
        (not tasks, "the run has no task to score", "repeats"),
        (run.validation_only, "--validation_only scores no split", "repeats"),
        (has_own_validation and not run.validation_only, "whole folds or parts validate", "validation_fraction"),
    )


def _extra_inputs(system: System, folder: Path) -> ExtraInputs:
    if extras := arrays_of(system).of_folder(folder, functools.partial(read_other_sounds, system.front_end, prefix="")):
        return extras
    raise InputError(f"the system {system.name} makes no use of --other_sounds")


def _require_labels(dataset: Dataset, splits: Sequence[Split]) -> None:
    for split in splits:
        for task in primary_tasks(dataset.tasks):
            if not any(task.name in dataset.infos[index].labels for index in split.train):
                raise InputError(f"{dataset.name}: fold {split.name} has no label for {task.name!r} to train on")
