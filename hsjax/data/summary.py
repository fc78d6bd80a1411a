"""The few lines that a printed data set shows. No recording is read for them."""

import collections
from collections.abc import Iterable, Sequence

from hsjax.data.records import RecordInfo, Task

_MOST_ITEMS = 8


def format_summary(name: str, tasks: Sequence[Task], infos: Sequence[RecordInfo], **columns: Sequence[str]) -> str:
    """Counts the recordings by class, fold and source, and lists the names in each of `columns`."""
    lines = {f"task {task.name!r}": _labels(task, infos) for task in tasks}
    lines["tasks"] = ["none"] * (not tasks)
    lines["folds"] = _counted(sorted(str(info.fold) for info in infos if info.fold))
    lines["sources"] = _counted(sorted(str(info.source) for info in infos if info.source))
    lines |= {kind: list(names) for kind, names in columns.items()}
    subjects = len({info.subject or info.name for info in infos})
    text = f"<Dataset {name!r}: {len(infos):,} recordings" + f" of {subjects:,} subjects" * (subjects < len(infos))
    for heading, items in lines.items():
        more = f" and {len(items) - _MOST_ITEMS:,} more" * (len(items) > _MOST_ITEMS)
        text += f"\n  {heading}: {', '.join(items[:_MOST_ITEMS])}{more}" * bool(items)
    return f"{text}>"


def _labels(task: Task, infos: Sequence[RecordInfo]) -> list[str]:
    if task.is_per_frame:  # Its labels are the segments, which are not in memory.
        return [f"{', '.join(task.classes)} per frame"]
    labels = [info.labels[task.name] for info in infos if task.name in info.labels]
    if task.is_numeric and labels:
        known = [f"{min(labels):g} to {max(labels):g}"]
    else:
        known = [f"{name} ({labels.count(name):,})" for name in task.classes]
    return known + _counted(["no label"] * (len(infos) - len(labels)))


def _counted(values: Iterable[str]) -> list[str]:
    return [f"{value} ({count:,})" for value, count in collections.Counter(values).items()]
