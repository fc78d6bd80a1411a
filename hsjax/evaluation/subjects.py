"""The scored subjects' groups, sources, files and subgroups, and `subjects.csv`, which stores them."""

import csv
import dataclasses
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hsjax.data import Dataset
from hsjax.data.records import MISSING, by_subject, subgroup_values
from hsjax.errors import InputError
from hsjax.evaluation.predictions import Predictions
from hsjax.io.tables import unguarded
from hsjax.io.text import format_csv

MIXED = "mixed"
_HEADINGS, _SUBGROUP_PREFIX, _FILE_SEPARATOR = ["id", "group", "source", "files"], "subgroup_", " | "


@dataclasses.dataclass(frozen=True)
class Subjects:
    """What is known of each subject besides its label, by its id.

    Attributes:
        groups: Its group of related subjects, usually a patient.
        sources: Its site or device.
        files: The names of its recordings.
        subgroups: Its value in each column by which scores are broken down, by the column's name.
    """

    groups: Mapping[str, str] = dataclasses.field(default_factory=dict)
    sources: Mapping[str, str] = dataclasses.field(default_factory=dict)
    files: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)
    subgroups: Mapping[str, Mapping[str, str]] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, dataset: Dataset) -> "Subjects":
        """Describes a data set's subjects. One whose recordings differ in a subgroup's column is "mixed" there."""
        infos = dataset.infos
        records = {infos[rows[0]].subject: rows for rows in by_subject(infos, range(len(infos)))}
        subgroups = {}
        for name in dataset.subgroups:
            values = subgroup_values(infos, name)
            found = {subject: {values[row] for row in rows} - {MISSING} for subject, rows in records.items()}
            subgroups[name] = {s: MIXED if len(seen) > 1 else min(seen, default=MISSING) for s, seen in found.items()}
        return cls(
            {subject: infos[rows[0]].group for subject, rows in records.items()},
            {subject: infos[rows[0]].source for subject, rows in records.items()},
            {subject: [infos[row].name for row in rows] for subject, rows in records.items()},
            subgroups,
        )

    @classmethod
    def read(cls, path: Path) -> "Subjects":
        """Reads what `to_csv` formatted."""
        columns = read_columns(path, _HEADINGS)
        by_id = {name: dict(zip(columns["id"], cells, strict=True)) for name, cells in columns.items()}
        files = {subject: cell.split(_FILE_SEPARATOR) for subject, cell in by_id["files"].items() if cell}
        subgroups = {
            n.removeprefix(_SUBGROUP_PREFIX): cells for n, cells in by_id.items() if n.startswith(_SUBGROUP_PREFIX)
        }
        return cls(by_id["group"], by_id["source"], files, subgroups)

    def to_csv(self, tables: Sequence[Predictions]) -> str:
        """Formats `subjects.csv`, with a row for each subject that the tables score."""
        scored = {row[0]: row for t in tables for row in zip(t.ids, t.groups, t.sources, strict=True)}
        rows = (
            [
                *row,
                _FILE_SEPARATOR.join(self.files.get(id_, ())),
                *(v.get(id_, MISSING) for v in self.subgroups.values()),
            ]
            for id_, row in scored.items()
        )
        return format_csv([[*_HEADINGS, *(_SUBGROUP_PREFIX + name for name in self.subgroups)], *rows])

    def subgroup_masks(self, name: str, ids: np.ndarray) -> dict[str, np.ndarray]:
        """Returns a mask over `ids` for each value of a subgroup's column."""
        values = np.array([self.subgroups[name].get(id_, MISSING) for id_ in ids])
        return {value: values == value for value in sorted(set(values.tolist()), key=_reading_order)}

    def score_subgroups(self, table: Predictions) -> dict[str, dict[str, dict[str, Any]]]:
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


def _reading_order(value: str) -> tuple[bool, float, bool, str]:
    """Sorts ranges by their numbers, as in "under 9", "9 to 12", "12 and over", and puts missing and mixed last."""
    number = re.search(r"(?<!\w)-?\d+\.?\d*", value)
    is_below = value.startswith(("<", "≤", "under", "below", "up to"))
    return value in (MISSING, MIXED), float(number[0]) if number else np.inf, not is_below, value
