"""A data set for other code: as batches, as scikit-learn's folds, and as a DataFrame."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hsjax.data.records import DEVELOPMENT_FOLDS, RecordInfo, Recording, Task
from hsjax.errors import InputError
from hsjax.io.audio.aligned import resample_channel
from hsjax.io.audio.loading import change_rate

if TYPE_CHECKING:
    import pandas as pd

_ALWAYS_SHOWN = "name", "subject", "group", "fold", "source"


def make_batches(
    recordings: Sequence[Recording],
    tasks: Sequence[Task],
    indices: Sequence[int],
    shape: tuple[int, int],
    sample_rate: int,
    rng: np.random.Generator | None,
    channels: Sequence[str] = (),
) -> Iterator[dict[str, Any]]:
    """Yields one epoch. Without `rng` it keeps the order and takes each recording's start."""
    order, (size, width) = rng.permutation(indices) if rng else np.array(indices), shape
    for first in range(0, len(order), size):
        rows = order[first : first + size]
        audio, length, labels = np.zeros((len(rows), width), np.float32), np.zeros(len(rows), np.int32), []
        further = {name: np.full_like(audio, np.nan) for name in channels}
        for row, index in enumerate(rows):
            recording = recordings[int(index)]
            x = change_rate(recording.audio, recording.sample_rate, sample_rate)
            start, length[row] = rng.integers(max(len(x) - width, 0) + 1) if rng else 0, min(len(x), width)
            audio[row, : length[row]] = x[start : start + width]
            for name, samples in further.items():
                whole = resample_channel(recording.channel(name), recording.sample_rate, sample_rate, len(x))
                samples[row, : length[row]] = whole[start : start + width]
            labels.append(recording.info.labels)
        # Real rows fill the last batch, because a row of length 0 can make a loss NaN even when it is masked.
        take, valid = np.arange(size) % len(rows), np.arange(size) < len(rows)
        batch: dict[str, Any] = {
            "audio": audio[take],
            "length": length[take],
            "labels": {task.name: _encode(task, labels)[take] for task in tasks},
            "masks": {task.name: np.array([task.name in known for known in labels])[take] & valid for task in tasks},
            "index": rows[take].astype(np.int32),
            "valid": valid,
        }
        if further:
            batch["channels"] = {name: np.nan_to_num(samples)[take] for name, samples in further.items()}
            batch["channel_masks"] = {name: ~np.isnan(samples)[take] for name, samples in further.items()}
        yield batch


def _encode(task: Task, labels: Sequence[Any]) -> np.ndarray:
    if task.is_numeric:
        return np.array([row.get(task.name, 0) for row in labels], np.float32)
    return np.array([task.classes.index(row[task.name]) if task.name in row else 0 for row in labels], np.int32)


def make_cv(infos: Sequence[RecordInfo], task: str | None, by: str) -> list[tuple[np.ndarray, np.ndarray]]:
    """Holds out each fold or source in turn. No group is on both sides. Without a task, no label is needed."""
    if by not in ("fold", "source"):
        raise InputError(f"by must be 'fold' or 'source', got {by!r}")
    used = np.array([info.fold in DEVELOPMENT_FOLDS and task in (None, *info.labels) for info in infos], bool)
    parts, groups = np.array([getattr(i, by) for i in infos]), np.array([i.group or i.subject or i.name for i in infos])
    held_out = [used & (parts == part) for part in np.unique(parts[used])]
    if len(held_out) < 2:
        which = "" if task is None else f" with a label for {task!r}"
        raise InputError(f"the recordings of folds 0-4{which} need two {by}s, and have {len(held_out)}")
    return [(np.flatnonzero(used & ~np.isin(groups, groups[held])), np.flatnonzero(held)) for held in held_out]


def make_frame(infos: Sequence[RecordInfo], tasks: Sequence[Task]) -> "pd.DataFrame":
    """Lists the names, the labels, the columns, and any other field that some recording fills."""
    import pandas as pd

    table = {name: [getattr(info, name) for info in infos] for name in _ALWAYS_SHOWN}
    table |= {task.name: [info.labels.get(task.name) for info in infos] for task in tasks}
    for name in dict.fromkeys(name for info in infos for name in info.columns):
        table.setdefault(name, [info.columns.get(name) for info in infos])
    for field in dataclasses.fields(RecordInfo):
        values = [getattr(info, field.name) for info in infos]
        if field.name not in ("labels", "columns") and any(
            value == value and value != field.default for value in values
        ):
            table.setdefault(field.name, [None if value == "" else value for value in values])
    return pd.DataFrame(table)
