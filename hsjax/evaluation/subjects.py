"""What is known of the subjects, as stored in `subjects.csv`, and of the files that `left_out.csv` lists."""

import csv
import dataclasses
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from hsjax.data import Dataset
from hsjax.data.records import MISSING, PATIENT_PREFIX, by_subject, subgroup_values
from hsjax.data.sheets.manifest import NO_LABEL, LeftOut
from hsjax.errors import InputError
from hsjax.io.tables import unguarded
from hsjax.io.text import format_csv

MIXED = "mixed"
_HEADINGS, _SUBGROUP_PREFIX, _FILE_SEPARATOR = ["id", "group", "source", "files"], "subgroup_", " | "
_COVARIATE_PREFIX = "covariate_"
_OTHER_FOLDS = {"test": "kept for the test fold", "excluded": "in the fold 'excluded'"}


class Table(Protocol):
    """Scored rows, such as `Predictions` or `SoundCounts`."""

    @property
    def ids(self) -> np.ndarray: ...
    @property
    def groups(self) -> np.ndarray: ...
    @property
    def sources(self) -> np.ndarray: ...
    def select(self, rows: np.ndarray) -> "Table": ...
    def summarize_briefly(self) -> dict[str, Any]: ...


@dataclasses.dataclass(frozen=True)
class Subjects:
    """What is known of each subject besides its label, by its id.

    Attributes:
        groups: Its group of related subjects, usually a patient.
        sources: Its site or device.
        files: The names of its recordings.
        subgroups: Its value in each column by which scores are broken down, by the column's name.
        covariates: Its number or text in each column that the model reads, by the column's name.
        left_out: The files and rows that gave no subject, or None if that is not known.
        if_unscored: Why it is left out, if no table scores it.
        spellings: How the sheets spell each column, class and category.
    """

    groups: Mapping[str, str] = dataclasses.field(default_factory=dict)
    sources: Mapping[str, str] = dataclasses.field(default_factory=dict)
    files: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)
    subgroups: Mapping[str, Mapping[str, str]] = dataclasses.field(default_factory=dict)
    covariates: Mapping[str, Mapping[str, str | float]] = dataclasses.field(default_factory=dict)
    left_out: Sequence[LeftOut] | None = dataclasses.field(default=None, compare=False)
    if_unscored: Mapping[str, str] = dataclasses.field(default_factory=dict, compare=False)
    spellings: Mapping[str, str] = dataclasses.field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, dataset: Dataset) -> "Subjects":
        """Describes a data set's subjects. One whose recordings differ in a subgroup's column is "mixed" there."""
        infos = dataset.infos
        records = {infos[rows[0]].subject: rows for rows in by_subject(infos, range(len(infos)))}
        subgroups = {}
        for name in dataset.subgroups:
            values = subgroup_values(infos, name)
            subgroups[name] = {s: str(shared_value(values[row] for row in rows)) for s, rows in records.items()}
        covariates = {
            name: {
                s: shared_value(infos[row].columns.get(name, MISSING) for row in rows) for s, rows in records.items()
            }
            for name in dataset.covariates
        }
        if_unscored = {
            info.subject: _OTHER_FOLDS.get(info.fold, "not in a scored fold") if info.labels else NO_LABEL
            for info in infos
        }
        return cls(
            {subject: infos[rows[0]].group for subject, rows in records.items()},
            {subject: infos[rows[0]].source for subject, rows in records.items()},
            {subject: [infos[row].name for row in rows] for subject, rows in records.items()},
            subgroups,
            covariates,
            dataset.left_out,
            if_unscored,
            dataset.spellings,
        )

    @classmethod
    def read(cls, path: Path) -> "Subjects":
        """Reads what `to_csv` formatted, and any `left_out.csv` beside it."""
        columns = read_columns(path, _HEADINGS)
        by_id = {name: dict(zip(columns["id"], cells, strict=True)) for name, cells in columns.items()}
        files = {subject: cell.split(_FILE_SEPARATOR) for subject, cell in by_id["files"].items() if cell}
        subgroups = {
            n.removeprefix(_SUBGROUP_PREFIX): cells for n, cells in by_id.items() if n.startswith(_SUBGROUP_PREFIX)
        }
        covariates = {
            n.removeprefix(_COVARIATE_PREFIX): _as_numbers(v)
            for n, v in by_id.items()
            if n.startswith(_COVARIATE_PREFIX)
        }
        left_out = None
        if path.with_name("left_out.csv").exists():
            listed = read_columns(path.with_name("left_out.csv"), LeftOut._fields)
            left_out = list(map(LeftOut, *(listed[name] for name in LeftOut._fields)))
        return cls(by_id["group"], by_id["source"], files, subgroups, covariates, left_out)

    def to_csv(self, tables: Sequence[Table]) -> str:
        """Formats `subjects.csv`, with a row for each subject that the tables score."""
        scored = {row[0]: row for t in tables for row in zip(t.ids, t.groups, t.sources, strict=True)}
        columns: dict[str, Mapping[str, Any]] = {_SUBGROUP_PREFIX + n: v for n, v in self.subgroups.items()}
        columns |= {_COVARIATE_PREFIX + name: values for name, values in self.covariates.items()}
        rows = (
            [
                *row,
                _FILE_SEPARATOR.join(self.files.get(id_, ())),
                *(v.get(id_, MISSING) for v in columns.values()),
            ]
            for id_, row in scored.items()
        )
        return format_csv([[*_HEADINGS, *columns], *rows])

    def left_out_to_csv(self, tables: Sequence[Table]) -> str:
        """Formats `left_out.csv`: the files and rows that gave no subject, and the files that no table scores."""
        scored, rows = {id_ for table in tables for id_ in table.ids.tolist()}, list(self.left_out or ())
        for id_, reason in self.if_unscored.items():
            patient = self.groups[id_].removeprefix(PATIENT_PREFIX) * self.groups[id_].startswith(PATIENT_PREFIX)
            rows += [LeftOut(reason, file, patient) for file in self.files[id_] if id_ not in scored]
        return format_csv([LeftOut._fields, *rows])

    def subgroup_masks(self, name: str, ids: np.ndarray) -> dict[str, np.ndarray]:
        """Returns a mask over `ids` for each value of a subgroup's column."""
        values = np.array([self.subgroups[name].get(id_, MISSING) for id_ in ids])
        return {value: values == value for value in sorted(set(values.tolist()), key=reading_order)}

    def score_subgroups(self, table: Table) -> dict[str, dict[str, dict[str, Any]]]:
        """Returns a brief summary for each value of each column."""
        return {
            name: {
                value: table.select(rows).summarize_briefly()
                for value, rows in self.subgroup_masks(name, table.ids).items()
            }
            for name in self.subgroups
        }


def read_columns(path: Path, required: Sequence[str]) -> dict[str, list[str]]:
    """Reads a table that `format_csv` wrote, and removes the apostrophes that it put before formula-like text."""
    try:
        with open(path, encoding="utf-8-sig", newline="") as file:
            rows = [[unguarded(cell) for cell in row] for row in csv.reader(file) if row]
        columns = {heading: cells for heading, *cells in zip(*rows, strict=True)}
    except (OSError, ValueError, csv.Error) as error:
        cause = getattr(error, "strerror", None) or "it is not a UTF-8 table with rows of one length"
        raise InputError(f"{path}: missing or damaged ({cause})") from error
    if absent := [name for name in required if name not in columns]:
        raise InputError(f"{path}: has no column {absent[0]!r}")
    return columns


def shared_value(values: Iterable[str | float]) -> str | float:
    """Returns one value for several recordings: the mean of numbers, or their one text, or else "mixed"."""
    known = [value for value in values if value != MISSING]
    if len(set(known)) < 2:
        return known[0] if known else MISSING
    numbers = [value for value in known if not isinstance(value, str)]
    return sum(numbers) / len(numbers) if len(numbers) == len(known) else MIXED


def _as_numbers(cells: Mapping[str, str]) -> Mapping[str, str | float]:
    try:
        return {id_: cell if cell == MISSING else float(cell) for id_, cell in cells.items()}
    except ValueError:
        return cells


def reading_order(value: str) -> tuple[bool, float, bool, str]:
    """Sorts ranges by their numbers, as in "under 9", "9 to 12", "12 and over", and puts missing and mixed last."""
    number = re.search(r"(?<!\w)-?\d+\.?\d*", value)
    is_below = value.startswith(("<", "≤", "under", "below", "up to"))
    return value in (MISSING, MIXED), float(number[0]) if number else np.inf, not is_below, value
