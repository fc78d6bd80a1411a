"""A user's own recordings as a data set. They are read from their files on demand, and never copied."""

import dataclasses
import functools
import logging
import os

import tqdm

from hsjax.data.content import Recordings, file_entry
from hsjax.data.dataset import Dataset
from hsjax.data.folder_hashes import FolderHashes
from hsjax.data.labelling import Labelling
from hsjax.data.pairing import subjects_of
from hsjax.data.records import (
    PATIENT_PREFIX,
    RecordInfo,
    count_recordings,
)
from hsjax.data.stratify import with_folds
from hsjax.data.study import make_tasks, numbers_as_classes, require_few_classes
from hsjax.errors import InputError
from hsjax.parallel import spread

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
    for task in dataset.tasks:
        if len(found := {info.labels[task.name] for info in dataset.infos if task.name in info.labels}) < 2:
            needed = f"two {'values' if task.is_numeric else 'classes'} of {task.name!r}"
            raise InputError(f"{labelling.root}: needs usable recordings of {needed}, and has {tuple(found)}")
    if labelling.study.targets:
        require_few_classes(dataset.tasks)
    for message in filter(None, map(numbers_as_classes, dataset.tasks)):
        _log.warning("warning: %s. As classes, 44 is as far from 45 as from 90, and the scores mean little", message)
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
    entries, unusable = {}, []
    calls = spread(
        functools.partial(file_entry, file_rate=file_rate),
        tqdm.tqdm(labelling.rows, desc="reading", unit="file", disable=None),
    )
    for path, call in zip(labelling.rows, calls, strict=True):
        try:
            entries[path] = call.result()
        except InputError as error:
            unusable.append(str(error))
    study, subjects = labelling.study, subjects_of(labelling.rows)
    infos = []
    for (path, row), labels, columns in zip(labelling.rows.items(), *labelling.values[:2], strict=True):
        if path in entries:
            name = os.fsencode(path.relative_to(labelling.root).as_posix()).decode(errors="replace")
            group = PATIENT_PREFIX + labelling.persons.get(row.patient, row.patient) if row.patient else name
            subject = subjects[path] if study.by_patient and row.patient else name
            infos.append(RecordInfo(name, subject, labels, group, row.fold, row.source, columns=columns))
    tasks = make_tasks(labelling.values.is_numeric, infos, positive_class)
    has_own_folds, infos = all(info.fold for info in infos), with_folds(infos, tasks)

    recordings = Recordings(list(entries.values()), infos)
    hashes = FolderHashes(dict(zip(entries, infos, strict=True)), {p: e.known_signature for p, e in entries.items()})
    dataset = Dataset(
        "folder", tasks, infos, recordings, hashes.plain(), hashes.former, windows_fingerprints=hashes.on_windows
    )
    dataset = dataclasses.replace(
        dataset, covariates=study.covariates, subgroups=study.subgroups, has_own_folds=has_own_folds
    )
    return dataset, unusable
