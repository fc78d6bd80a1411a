"""`--classes`, which maps a data set's classes to a run's, and the advice on how to write it."""

import dataclasses
import shlex
from collections.abc import Sequence

from hsjax.data import Dataset, Task
from hsjax.data.combining import renamed_classes
from hsjax.data.sheets.class_names import is_healthy
from hsjax.errors import InputError


def with_mapped_classes(dataset: Dataset, task: Task, pairs: Sequence[str]) -> Dataset:
    """Labels the data with a run's task, given `THEIRS=OURS` for each class of its first task that is to be scored."""
    theirs, spelled = dataset.tasks[0], {name.casefold(): name for name in task.classes}
    mapping: dict[str, str] = {}
    for pair in pairs:
        old, _, new = (part.strip().casefold() for part in pair.rpartition("="))
        if not old or new not in spelled or mapping.setdefault(old, spelled[new]) != spelled[new]:
            raise InputError(
                f"--classes: {pair!r} must map one of {', '.join(theirs.classes) or 'no classes'}, once, to one of "
                f"the run's {', '.join(task.classes) or 'no classes'}{mapping_advice([task], theirs)}"
            )
    renamed = renamed_classes(theirs, mapping)
    kept = dataset.select(lambda info: info.labels.get(theirs.name) in renamed)
    infos = [dataclasses.replace(info, labels={task.name: renamed[info.labels[theirs.name]]}) for info in kept.infos]
    return dataclasses.replace(kept, tasks=(task,), infos=infos)


def mapping_advice(tasks: Sequence[Task], theirs: Task, further_flags: str = "") -> str:
    """Returns the end of a message, with the likeliest flags that map the classes; or "" for a regression."""
    names, candidates = {name.casefold() for name in theirs.classes}, [task for task in tasks if not task.is_numeric]
    if not (names and candidates):
        return ""
    ours = max(candidates, key=lambda task: sum(name.casefold() in names for name in task.classes))
    pairs = ",".join(f"{name}={guess}" for name in theirs.classes if (guess := _guess(ours, name, names)))
    choice = f"--task={shlex.quote(ours.name)} " * (ours != tasks[0] or len(tasks) > 1)
    example = shlex.quote(pairs or f"{theirs.classes[0]}={ours.classes[0]}")
    return f"\nTo map the classes, check and add: {choice}--classes={example}{further_flags}"


def _guess(ours: Task, name: str, names: set[str]) -> str | None:
    """Returns the run's class of that name, or else its healthy or positive one."""
    if same := [own for own in ours.classes if own.casefold() == name.casefold()]:
        return same[0]
    others = [own for own in ours.classes if own != ours.positive]
    negative = next((own for own in others if is_healthy(own) or len(others) == 1), None)
    # Where the data names the run's disease, its other diseases are not that one.
    return negative if is_healthy(name) or (ours.positive or "").casefold() in names else ours.positive
