"""A user's own recordings as a data set. They are read from their files on demand, and never copied."""

import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import tqdm

from hsjax.compat.fingerprints import FolderHashes
from hsjax.data.dataset import Dataset
from hsjax.data.identity import Entry, Recordings, file_entry
from hsjax.data.records import (
    PATIENT_PREFIX,
    RecordInfo,
    count_recordings,
)
from hsjax.data.sheets.cells import without_folders
from hsjax.data.sheets.labelling import Labelling
from hsjax.data.sheets.manifest import UNREADABLE, LeftOut
from hsjax.data.sheets.pairing import name_of, subjects_of
from hsjax.data.sheets.study import make_tasks, numbers_as_classes, require_few_classes
from hsjax.data.stratify import with_folds
from hsjax.errors import InputError
from hsjax.io import notices
from hsjax.io.audio.aligned import parse_specs
from hsjax.parallel import spread

_log = logging.getLogger(__name__)
MOST_LINES = 20  # Of one kind of problem.


class Survey(NamedTuple):
    """The usable files as a data set, a message for each of the others, and the warnings from reading them."""

    dataset: Dataset
    unusable: list[str]
    warnings: list[str]


def shortened(lines: Sequence[str], limit: int = MOST_LINES) -> list[str]:
    """Returns the first `limit` lines and a count of the rest. A limit of 0 keeps all."""
    return [*lines[:limit], f"and {len(lines) - limit:,} more"] if 0 < limit < len(lines) - 1 else list(lines)


def folder_dataset(
    labelling: Labelling,
    *,
    positive_class: str = "",
    file_rate: int | None = None,
    channel: str = "",
    channels: Sequence[str] = (),
    needs_patients: bool = True,
) -> Dataset:
    """Reads a labelled folder as a data set. It logs how the labels were read, each doubt, and all that is left out."""
    for note in labelling.notes:
        _log.info("%s", note)
    for doubt in labelling.doubts:
        _log.warning("warning: %s", doubt)
    dataset, unusable, warnings = survey(
        labelling, positive_class=positive_class, file_rate=file_rate, channel=channel, channels=channels
    )
    for warning in shortened(warnings):
        _log.warning("warning: %s", warning)
    for problems in unusable, labelling.without_file, [f"{path}: has no label" for path in labelling.without_label]:
        for problem in shortened(problems):
            _log.warning("%s; left out", problem)
    if not len(dataset) and (channels or not dataset.tasks):
        raise InputError(f"{labelling.root}: holds no usable recording{''.join(f'; {why}' for why in unusable[:1])}")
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
    labelling: Labelling,
    *,
    positive_class: str = "",
    file_rate: int | None = None,
    channel: str = "",
    channels: Sequence[str] = (),
) -> Survey:
    """Reads every labelled file once, and returns the usable ones as a data set, with the problems of the others."""

    def read(path: Path) -> tuple[Entry, list[str]]:
        with notices.unlogged(), notices.keeping() as messages:
            return file_entry(path, file_rate, channel, channels), messages

    study, subjects = labelling.study, subjects_of(labelling.rows)
    entries, unusable, warnings, left_out = {}, [], [], list(labelling.left_out)
    calls = spread(read, tqdm.tqdm(labelling.rows, desc="reading", unit="file", disable=None))
    for path, call in zip(labelling.rows, calls, strict=True):
        try:
            entries[path], messages = call.result()
            warnings += [f"{path}: {message}" for message in messages]
        except InputError as error:
            unusable.append(str(error))
            patient = subjects[path] if study.by_patient else labelling.rows[path].patient
            cause = str(error).replace(str(path), "").lstrip(":, ")
            left_out.append(LeftOut(UNREADABLE, name_of(path, labelling.root), patient, cause))
    infos = []
    for (path, row), labels, columns in zip(labelling.rows.items(), *labelling.values[:2], strict=True):
        if path in entries:
            name = name_of(path, labelling.root)
            group = PATIENT_PREFIX + labelling.persons.get(row.patient, row.patient) if row.patient else name
            subject = subjects[path] if study.by_patient and row.patient else name
            infos.append(RecordInfo(name, subject, labels, group, row.fold, row.source, columns=columns))
    tasks = make_tasks(labelling.values.is_numeric, infos, positive_class)
    has_own_folds, infos = all(info.fold for info in infos), with_folds(infos, tasks)

    recordings = Recordings(list(entries.values()), infos)
    hashes = FolderHashes(dict(zip(entries, infos, strict=True)), {path: e.identity() for path, e in entries.items()})
    dataset = Dataset("folder", tasks, infos, recordings, has_own_folds=has_own_folds, **hashes.fields())
    dataset = dataclasses.replace(
        dataset,
        covariates=study.covariates,
        subgroups=study.subgroups,
        channels=tuple(parse_specs(channels)),
        left_out=tuple(sorted(set(left_out))),
        spellings=labelling.spellings,
        warnings=without_folders(labelling.doubts, labelling.sheets),
    )
    return Survey(dataset, unusable, warnings)
