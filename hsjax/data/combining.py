"""The work behind `Dataset.select`, `relabel` and `join`. It needs only the metadata."""

import collections
import dataclasses
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from hsjax.data.records import PATIENT_PREFIX, RecordInfo, Task
from hsjax.errors import InputError

Choice = Callable[[RecordInfo], bool] | Sequence[int] | Sequence[bool] | np.ndarray | slice
Values = str | int | Iterable[str | int]

_ADVICE = "give them one name and the same classes with `relabel`"

_log = logging.getLogger(__name__)


def choose(infos: Sequence[RecordInfo], which: Choice | None = None, **fields: Values | None) -> list[int]:
    """Returns the indices that `which` selects, keeping those whose named fields have one of the given values."""
    indices = np.arange(len(infos))
    if callable(which):
        indices = indices[[bool(which(info)) for info in infos]]
    elif which is not None:
        try:
            indices = indices[which if isinstance(which, slice) else np.asarray(which) if len(which) else []].ravel()
        except (IndexError, TypeError) as error:
            raise InputError(
                f"give indices, a mask or a function to choose among {len(infos)} recordings ({error})"
            ) from error
    if len(set(indices)) < len(indices):
        raise InputError("a recording is chosen twice, and the names in a data set must be unique")
    for field, given in fields.items():
        if given is not None:
            values = {str(value) for value in ([given] if isinstance(given, str | int) else given)}
            if unknown := sorted(values - (known := {getattr(info, field) for info in infos})):
                raise InputError(f"no recording has the {field} {unknown[0]!r}; there are {sorted(known)}")
            indices = indices[[getattr(infos[index], field) in values for index in indices.tolist()]]
    if not len(indices):
        raise InputError(f"none of the {len(infos)} recordings is chosen")
    return indices.tolist()


def find_task(tasks: Sequence[Task], name: str | None) -> Task:
    """Returns the named task, or the main one."""
    for task in tasks:
        if name is None or task.name.lower() == name.lower():
            return task
    if not tasks:
        raise InputError("the data set has no labels, and so no task")
    raise InputError(f"no task is called {name!r}; there are {[task.name for task in tasks]}")


def renamed_classes(task: Task, classes: Mapping[str, str] | None) -> dict[str, str]:
    """Returns the new name of each class that is kept. The old ones may be given in any case."""
    if classes is None:
        return {name: name for name in task.classes}
    spelled = {name.casefold(): name for name in task.classes}
    if unknown := [name for name in classes if name.casefold() not in spelled]:
        raise InputError(f"the task {task.name!r} has no class {unknown[0]!r}; it has {task.classes}")
    return {spelled[old.casefold()]: new for old, new in classes.items()}


def distinct(names: Sequence[str]) -> list[str]:
    """Numbers the names that are repeated.

    Examples:
        >>> distinct(["folder", "yaseen", "folder"])
        ['folder1', 'yaseen', 'folder2']
    """
    return [f"{name}{names[: at + 1].count(name)}" if names.count(name) > 1 else name for at, name in enumerate(names)]


def shared_tasks(parts: Mapping[str, Sequence[Task]], tested: str = "") -> tuple[Task, ...]:
    """Merges the parts' tasks by name, and lists first those that every labelled part has.

    Unless a task is in every part, each part's main task becomes primary, so that all labelled recordings are trained
    on. The `tested` part needs a task that another has, or nothing could learn it.

    Of two tasks with one name, the classes of one must be among those of the other. Upper and lower case count alike.
    """
    merged: dict[str, Task] = {}
    counts = collections.Counter(task.name for tasks in parts.values() for task in tasks)
    labelled = {part: tasks for part, tasks in parts.items() if tasks}
    if labelled and len(labelled) not in counts.values():
        held = "; ".join(f"{p} has {', '.join(f'{t.name} {t.classes}' for t in ts)}" for p, ts in labelled.items())
        if tested in labelled and all(counts[task.name] == 1 for task in labelled[tested]):
            raise InputError(f"the data sets share no task ({held}); {_ADVICE}")
        _log.warning(
            "warning: the data sets share no task (%s), so each keeps its own; if they mean the same, %s", held, _ADVICE
        )
    for part, task in ((part, task) for part, tasks in parts.items() for task in tasks):
        first = merged.setdefault(task.name, task)
        ours, theirs = ({name.casefold() for name in t.classes} for t in (first, task))
        positives = {t.positive.casefold() for t in (first, task) if t.positive}
        if first.is_numeric != task.is_numeric or not (ours <= theirs or theirs <= ours) or len(positives) > 1:
            kinds = [f"{t.classes}, positive {t.positive}" if t.classes else "numbers" for t in (task, first)]
            raise InputError(f"the task {task.name!r} has {kinds[0]} in {part}, and elsewhere {kinds[1]}; {_ADVICE}")
        merged[task.name] = task if ours < theirs else first
    if len(parts) not in counts.values():
        for name in {task.name for tasks in parts.values() for task in tasks if task is tasks[0] or task.is_primary}:
            merged[name] = dataclasses.replace(merged[name], is_primary=True)
    return tuple(sorted(merged.values(), key=lambda task: counts[task.name] < len(labelled)))


def as_part(info: RecordInfo, part: str, tasks: Sequence[Task], *, keep_source: bool) -> RecordInfo:
    """Puts the part's name before a recording's names, and spells its classes as the tasks do."""
    spelled = {(task.name, name.casefold()): name for task in tasks for name in task.classes}
    group = info.group or info.subject or info.name
    prefix = PATIENT_PREFIX * group.startswith(PATIENT_PREFIX)
    return dataclasses.replace(
        info,
        name=f"{part}/{info.name}",
        subject=f"{part}/{info.subject or info.name}",
        group=f"{prefix}{part}/{group.removeprefix(prefix)}",
        source=f"{part}/{info.source}" if keep_source and info.source else part,
        labels={task: spelled.get((task, str(label).casefold()), label) for task, label in info.labels.items()},
    )


def as_tested(info: RecordInfo, *, is_tested: bool) -> RecordInfo:
    """Moves a recording of the tested data set to the `test` fold, and excludes the `test` fold of any other."""
    if is_tested:
        return info if info.fold == "excluded" else dataclasses.replace(info, fold="test")
    return dataclasses.replace(info, fold="excluded") if info.fold == "test" else info


def require_joinable(parts: Sequence[Sequence[tuple[RecordInfo, str]]], covariates: Sequence[str]) -> None:
    """Refuses a recording that two parts hold in different folds, and a covariate that is both text and numbers.

    Each part lists the info and the `Entry.sound_identity` of its recordings.
    """
    earlier: dict[str, RecordInfo] = {}
    for part in parts:
        used = {digest: info for info, digest in part if info.fold != "excluded"}
        for digest, info in used.items():
            if (twin := earlier.setdefault(digest, info)).fold != info.fold:
                raise InputError(f"{twin.name} (fold {twin.fold}) and {info.name} (fold {info.fold}) are one recording")
    for name in covariates:
        examples = {isinstance(i.columns[name], str): i for part in parts for i, _ in part if name in i.columns}
        if len(examples) > 1:
            raise InputError(
                f"the covariate {name!r} is text in {examples[True].name} and a number in {examples[False].name}"
            )
