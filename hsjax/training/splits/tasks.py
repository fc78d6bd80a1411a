"""The data set as a system sees it: with the tasks that it chooses, and the recordings that can teach them."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from hsjax.data import STATES, Dataset, Task
from hsjax.data.records import DEVELOPMENT_FOLDS
from hsjax.errors import InputError
from hsjax.training.options import RunConfig
from hsjax.training.splits.protocols import Split, primary_tasks
from hsjax.training.system import System

_SEGMENTED = "segmented"  # A recording's label for a task of frames, by which it takes part.


def is_per_frame(tasks: Sequence[Task]) -> bool:
    """Tells whether a run labels frames."""
    return any(task.is_per_frame for task in tasks)


def scores_subjects(tasks: Sequence[Task]) -> bool:
    """Tells whether a run gives an answer for each subject, as all do but segmenters and pretraining."""
    return bool(tasks) and not is_per_frame(tasks)


def with_chosen_tasks(system: System, run: RunConfig, whole: Dataset) -> Dataset:
    """Gives a data set the system's tasks."""
    tasks = tuple(system.choose_tasks(whole))
    if scores_subjects(tasks):
        if unknown := [task.name for task in tasks if task not in whole.tasks]:
            raise InputError(f"{whole.name}: has no task {unknown[0]!r} as {system.name} chooses it")
        return whole if tasks == whole.tasks else dataclasses.replace(whole, tasks=tasks)
    if not tasks and type(system).loss is System.loss:
        raise InputError(f"{whole.name}: has no task for {system.name} to learn, and it has no loss of its own")
    if whole.covariates or run.protocol == "windows" or system.is_solved:
        raise InputError(f"{system.name} predicts no subject, so it takes no covariates, solver or --protocol=windows")
    if not tasks:
        return dataclasses.replace(whole, tasks=())
    if tasks != (STATES,) or STATES.name not in system.declared().frame_keys:
        raise InputError(
            f"{system.name}: to label frames, choose STATES as the only task, and declare "
            f'"{STATES.name}": heart_states() in the front end\'s arrays'
        )
    infos = [dataclasses.replace(info, subject=info.name) for info in whole.infos]
    for index in used_recordings(whole, run):
        if whole.recordings[index].segments[:, 2].any():
            infos[index] = dataclasses.replace(infos[index], labels={**infos[index].labels, STATES.name: _SEGMENTED})
    if not any(STATES.name in info.labels for info in infos):
        raise InputError(f"{whole.name}: no recording has segments, such as a .tsv of states beside it, to learn from")
    return dataclasses.replace(whole, tasks=tasks, infos=infos)


def used_recordings(dataset: Dataset, run: RunConfig) -> list[int]:
    """Returns the indices of the recordings that the protocol may read."""
    folds = (*DEVELOPMENT_FOLDS, "test") if run.protocol == "test" else DEVELOPMENT_FOLDS
    return [index for index, info in enumerate(dataset.infos) if info.fold in folds]


def with_unlabelled(dataset: Dataset, split: Split) -> Split:
    """Also trains on the recordings without a label, but for those of the held-out fold, source or groups."""
    names = {task.name for task in primary_tasks(dataset.tasks)}
    apart = {dataset.infos[index].group for index in (*split.validation, *split.held_out)}
    added = [
        index
        for index, info in enumerate(dataset.infos)
        if names and names.isdisjoint(info.labels) and info.fold in DEVELOPMENT_FOLDS
        if info.group not in apart and split.name not in (info.fold, info.source)
    ]
    return dataclasses.replace(split, train=np.union1d(split.train, np.array(added, int)))
