"""A study on a published or simulated data set: on its own columns, and on those of a second sheet."""

import collections
import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hsjax.data.dataset import Dataset
from hsjax.data.records import RecordInfo
from hsjax.data.sheets.cells import Cell, ReadColumns, without_folders
from hsjax.data.sheets.columns import NO_COLUMN, ColumnConfig, find_column
from hsjax.data.sheets.layout import SheetQuery
from hsjax.data.sheets.manifest import NO_LABEL, LeftOut
from hsjax.data.sheets.patients import words_of
from hsjax.data.sheets.reading import headings_by_place, read_details
from hsjax.data.sheets.spellings import find_spellings
from hsjax.data.sheets.study import Study, make_tasks, read_values, require_few_classes
from hsjax.errors import InputError

_FIELDS = {
    **{name: name for name in ("age", "sex", "source", "site")},
    "height": "height_cm",
    "weight": "weight_kg",
    "pregnancy status": "pregnant",
    "systolic murmur timing": "systolic_timing",
    "diastolic murmur timing": "diastolic_timing",
    "murmur grade": "murmur_grade",
}
_WITHOUT_PATIENTS = "cinc2016", "yaseen"

_log = logging.getLogger(__name__)


def with_study(dataset: Dataset, study: Study, metadata: Path | None = None, encoding: str = "") -> Dataset:
    """Gives a data set the study's tasks and columns. Its subjects and folds stay as published."""
    if study.by_patient and dataset.name in _WITHOUT_PATIENTS:
        raise InputError(f"--score_by=patient: {dataset.name} does not say which recordings are of one patient")
    if not study.names and not metadata:
        return dataset
    kept = {task.name: dataclasses.replace(task, is_primary=True) for task in dataset.tasks}
    asked = dataclasses.replace(study, targets=tuple(name for name in study.targets if name not in kept))
    if leaked := [name for name in study.covariates if name in kept and not study.all_targets]:
        raise InputError(f"{dataset.name}: {leaked[0]!r} is a target, so it cannot be a covariate; see --targets")
    cells, headings, doubts = (
        _sheet_cells(dataset.infos, asked, metadata, encoding) if metadata else ([[] for _ in dataset.infos], {}, [])
    )
    facts = [_facts(info) for info in dataset.infos]
    built_in = list(dict.fromkeys(heading for known in facts for heading, value in known.items() if value))
    for name in (name for name in asked.names if not any(find_column(row, name) for row in headings.values())):
        if not (found := find_column(built_in, name)):
            raise study.absent(name, {dataset.name: built_in} | headings, " Give a sheet that has it as --metadata.")
        heading = built_in[found[0]]
        for info, known, row_cells in zip(dataset.infos, facts, cells, strict=True):
            row_cells.append(Cell(name, str(known.get(heading, "")), dataset.name, heading, info.name))
    values = read_values(cells, [f"subject {info.subject}" for info in dataset.infos], asked)
    for note in values.notes:
        _log.info("%s", note)
    for doubt in (doubts := doubts + values.doubts):
        _log.warning("warning: %s", doubt)

    # A system may read these fields, and so be told the answer.
    hidden: dict[str, Any] = {
        _FIELDS[name]: getattr(RecordInfo, _FIELDS[name])
        for name in values.is_numeric
        if name in _FIELDS.keys() - {"source"}
    }
    infos = [
        dataclasses.replace(
            info,
            labels={**info.labels, **labels},
            columns=ReadColumns({**info.columns, **columns}, columns.cells),
            **hidden,
        )
        for info, labels, columns in zip(dataset.infos, values.labels, values.columns, strict=True)
    ]
    made = make_tasks(values.is_numeric, infos)
    require_few_classes(made)
    new = iter(made)
    tasks = tuple(next(new) if name in asked.all_targets else kept[name] for name in study.all_targets) or dataset.tasks
    names = {task.name for task in tasks}
    infos = [dataclasses.replace(i, labels={name: i.labels[name] for name in i.labels if name in names}) for i in infos]
    studied = dataclasses.replace(
        dataset,
        tasks=tasks,
        infos=infos,
        covariates=study.covariates,
        subgroups=study.subgroups,
        spellings=find_spellings(values, cells),
        warnings=without_folders(doubts, [metadata] if metadata else []),
    )
    if not study.all_targets:
        return studied
    left_out = [LeftOut(NO_LABEL, i.name, i.subject * (i.subject != i.name)) for i in infos if not i.labels]
    return dataclasses.replace(studied.select(lambda info: bool(info.labels)), left_out=tuple(sorted(left_out)))


def _facts(info: RecordInfo) -> dict[str, Any]:
    """Returns the columns that the data set itself has for a recording, by heading."""
    fields = {heading: value for heading, field in _FIELDS.items() if (value := getattr(info, field)) == value}
    numbers: dict[str, str] = {heading: f"{fields[heading]:g}" for heading in ("height", "weight") if heading in fields}
    return {**info.labels, **fields, **numbers, **info.columns}


def _sheet_cells(
    infos: Sequence[RecordInfo], study: Study, path: Path, encoding: str
) -> tuple[list[list[Cell]], dict[str, list[str]], list[str]]:
    """Joins a sheet on the recordings' or subjects' names. Returns their cells, its headings and doubts."""
    by_name, by_subject = collections.defaultdict(list), collections.defaultdict(list)
    for index, info in enumerate(infos):
        by_name[info.name.casefold()].append(index)
        by_subject[words_of(info.subject)].append(index)

    def named(file: str) -> list[int]:
        return by_name.get(Path(file.replace("\\", "/")).stem.casefold(), [])

    columns = ColumnConfig(source_column=NO_COLUMN, fold_column=NO_COLUMN)
    sheets = read_details(path, SheetQuery(columns, named, study), encoding)
    doubts = [doubt for sheet in sheets for doubt in sheet.doubts]
    cells: list[list[Cell]] = [[] for _ in infos]
    covered = set()
    for row in (row for sheet in sheets for row in sheet.rows):
        for index in named(row.file) if row.file else by_subject.get(words_of(row.patient), []):
            cells[index] += row.cells
            covered.add(infos[index].subject)
    if not covered:
        raise InputError(
            f"{sheets[0].describe(study)}. So no row names a recording or a subject, such as {infos[0].subject}"
        )
    if lacking := sorted({info.subject for info in infos} - covered):
        doubts.append(f"{path}: has no row for {len(lacking)} subjects, such as {lacking[0]}")
    return cells, headings_by_place(sheets), doubts
