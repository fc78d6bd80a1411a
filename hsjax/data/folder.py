"""A user's own recordings as a data set. They are read from their files on demand, and never copied."""

import collections
import dataclasses
import functools
import hashlib
import logging
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import tqdm

from hsjax.data.checks import load_recording
from hsjax.data.class_names import positive_of
from hsjax.data.content import Entry, Recordings, signature
from hsjax.data.dataset import Dataset
from hsjax.data.folder_hashes import FolderHashes
from hsjax.data.labelling import Labelling
from hsjax.data.records import (
    DEVELOPMENT_FOLDS,
    PATIENT_PREFIX,
    LazyRecordings,
    RecordInfo,
    Recording,
    Task,
    count_recordings,
)
from hsjax.errors import InputError
from hsjax.io.tables import tidy
from hsjax.parallel import spread

_TASK_NAME = "label"
_MIN_SECONDS = 1.0

_log = logging.getLogger(__name__)


def folder_dataset(
    labelling: Labelling, *, positive_class: str = "", file_rate: int | None = None, needs_patients: bool = True
) -> Dataset:
    """As `survey`, but tells how the labels were read, and warns of each doubt and of all that is left out."""
    for note in labelling.notes:
        _log.info("%s", note)
    for doubt in labelling.doubts:
        _log.warning("warning: %s", doubt)
    dataset, unusable = survey(labelling, positive_class=positive_class, file_rate=file_rate)
    for problem in *unusable, *labelling.without_file, *(f"{path}: has no label" for path in labelling.without_label):
        _log.warning("%s; left out", problem)
    if len(dataset.tasks[0].classes) < 2:
        raise InputError(
            f"{labelling.root}: needs usable recordings of two classes, and has {dataset.tasks[0].classes}"
        )
    _log.info("%s: %s", labelling.root, count_recordings([info.group for info in dataset.infos]))
    if needs_patients and (unknown := sum(not info.group.startswith(PATIENT_PREFIX) for info in dataset.infos)):
        _log.warning(
            "warning: %d recordings have no patient, so two of one person may land in different folds and flatter the "
            "scores; give a patient column or --patient_pattern, or --patient_column=none if no person has two",
            unknown,
        )
    return dataset


def survey(
    labelling: Labelling, *, positive_class: str = "", file_rate: int | None = None
) -> tuple[Dataset, list[str]]:
    """Reads every labelled file once. Returns the usable ones, and a message for each of the others."""
    digests, unusable = {}, []
    calls = spread(
        functools.partial(_digest, file_rate=file_rate),
        tqdm.tqdm(labelling.rows, desc="reading", unit="file", disable=None),
    )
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
        group = PATIENT_PREFIX + row.patient if row.patient else name
        infos.append(RecordInfo(name, name, {_TASK_NAME: row.label}, group, row.fold, row.source))
    folds = deal_folds([info for info in infos if not info.fold])
    infos = [dataclasses.replace(info, fold=info.fold or folds[info.group]) for info in infos]
    task = _task({info.labels[_TASK_NAME] for info in infos}, tidy(positive_class).casefold())

    files = LazyRecordings(
        functools.partial(_read, [path.absolute() for path in digests], file_rate), range(len(infos))
    )
    recordings = Recordings([Entry(files, index, digest) for index, digest in enumerate(digests.values())], infos)
    hashes = FolderHashes(dict(zip(digests, infos, strict=True)), digests)
    dataset = Dataset(
        "folder", (task,), infos, recordings, hashes.plain(), hashes.former, windows_fingerprints=hashes.on_windows
    )
    return dataset, unusable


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


def _read(paths: Sequence[Path], file_rate: int | None, index: int) -> Recording:
    return load_recording(paths[index], min_seconds=_MIN_SECONDS, file_rate=file_rate)


def _digest(path: Path, file_rate: int | None) -> str:
    return signature(_read([path], file_rate, 0))


def _task(labels: set[str], positive: str) -> Task:
    if positive and positive not in labels:
        raise InputError(f"positive_class must be one of {', '.join(sorted(labels))}, got {positive!r}")
    positive = positive or positive_of(labels)
    return Task(_TASK_NAME, tuple(sorted(labels, key=lambda name: (name == positive, name))), positive or None)
