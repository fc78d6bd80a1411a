"""A user's own recordings as a data set. They are read from their files on demand, and never copied."""

import collections
import dataclasses
import hashlib
import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tqdm

from hsjax.data.checks import load_recording
from hsjax.data.labelling import Labelling
from hsjax.data.records import DEVELOPMENT_FOLDS, HEALTHY_NAMES, Dataset, RecordInfo, Recording, Task
from hsjax.errors import InputError
from hsjax.io.tables import tidy
from hsjax.parallel import spread

_TASK_NAME = "label"
_MIN_SECONDS = 1.0
_DISEASE_NAMES = {"abnormal", "present", "murmur", "positive", "pathological", "yes", "true"}

_log = logging.getLogger(__name__)


def folder_dataset(labelling: Labelling, *, positive_class: str = "") -> Dataset:
    """As `survey`, but warns of each file and label that is left out."""
    dataset, unusable = survey(labelling, positive_class=positive_class)
    for problem in *unusable, *labelling.without_file, *(f"{path}: has no label" for path in labelling.without_label):
        _log.warning("%s; left out", problem)
    if len(dataset.tasks[0].classes) < 2:
        raise InputError(
            f"{labelling.root}: needs usable recordings of two classes, and has {dataset.tasks[0].classes}"
        )
    return dataset


def survey(labelling: Labelling, *, positive_class: str = "") -> tuple[Dataset, list[str]]:
    """Reads every labelled file once. Returns the usable ones, and a message for each of the others."""
    digests, unusable = {}, []
    calls = spread(_digest, tqdm.tqdm(labelling.rows, desc="reading", unit="file", disable=None))
    for path, call in zip(labelling.rows, calls, strict=True):
        try:
            digests[path] = call.result()
        except InputError as error:
            unusable.append(str(error))
    infos = []
    for path in digests:
        row, name = (
            labelling.rows[path],
            os.fsencode(path.relative_to(labelling.root).as_posix()).decode(errors="replace"),
        )
        group = f"patient {row.patient}" if row.patient else name
        infos.append(RecordInfo(name, name, {_TASK_NAME: row.label}, group, row.fold, row.source))
    if not any(info.fold for info in infos):
        folds = deal_folds(infos)
        infos = [dataclasses.replace(info, fold=folds[info.group]) for info in infos]
    task = _task({info.labels[_TASK_NAME] for info in infos}, tidy(positive_class).casefold())
    fingerprint = hashlib.sha256(repr((infos, list(digests.values()))).encode()).hexdigest()[:20]
    return Dataset("folder", (task,), infos, _Files(list(digests), infos), fingerprint), unusable


def deal_folds(infos: Sequence[RecordInfo]) -> dict[str, str]:
    """Gives each group, the largest first, to the fold that has the least of its classes. Order has no effect."""
    classes = sorted({info.labels[_TASK_NAME] for info in infos})
    counts: dict[str, np.ndarray] = collections.defaultdict(lambda: np.zeros(len(classes)))
    for info in infos:
        counts[info.group][classes.index(info.labels[_TASK_NAME])] += 1
    totals, held, folds = sum(counts.values()), np.zeros((len(DEVELOPMENT_FOLDS), len(classes))), {}
    for group in sorted(counts, key=lambda name: (-counts[name].sum(), hashlib.sha256(name.encode()).digest())):
        fold = np.lexsort((held.sum(axis=1), held @ (counts[group] / totals**2)))[0]
        held[fold] += counts[group]
        folds[group] = DEVELOPMENT_FOLDS[fold]
    return folds


def _digest(path: Path) -> str:
    recording = load_recording(path, min_seconds=_MIN_SECONDS)
    return f"{recording.sample_rate} {hashlib.sha256(recording.audio.data).hexdigest()}"


def _task(labels: set[str], positive: str) -> Task:
    if positive and positive not in labels:
        raise InputError(f"positive_class must be one of {', '.join(sorted(labels))}, got {positive!r}")
    likely = labels - HEALTHY_NAMES if len(labels) == 2 and labels & HEALTHY_NAMES else labels & _DISEASE_NAMES
    positive = positive or (min(likely) if len(likely) == 1 else "")
    return Task(_TASK_NAME, tuple(sorted(labels, key=lambda name: (name == positive, name))), positive or None)


@dataclasses.dataclass(frozen=True)
class _Files(Sequence[Recording]):
    paths: list[Path]
    infos: list[RecordInfo]

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return _Files(self.paths[index], self.infos[index])
        return load_recording(self.paths[index], min_seconds=_MIN_SECONDS, info=self.infos[index])
