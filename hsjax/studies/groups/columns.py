"""All that is reported about the groups of one column: its tables, paragraphs and figure."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hsjax.studies.groups import differences
from hsjax.studies.groups.cohort import Cohort
from hsjax.studies.groups.figure import group_figure
from hsjax.studies.groups.text import column_report

_COUNT_COLUMNS = "column", "group", "n_patients", "n_measured", "n_not_measured"
_HEADINGS = _COUNT_COLUMNS, differences.SUMMARY_COLUMNS, differences.DIFFERENCE_COLUMNS
_MOST_GROUPS = 8


class ComparedColumn(NamedTuple):
    """One column's warnings, its rows of counts, of summaries and of differences, and its part of the report."""

    notes: list[str]
    rows: tuple[list[Any], list[Any], list[Any]]
    cycles: dict[str, np.ndarray]
    paragraphs: list[str]
    figure: Figure | None


def compare_column(
    column: str, cohort: Cohort, patients: pd.DataFrame, measures: list[str], cycles: Mapping[str, np.ndarray]
) -> ComparedColumn:
    """Compares a column's groups, given the table of patients and the average cycle of each who has one."""
    groups, outside = cohort.groups(column), dict[str, list[str]]()
    if len(groups) > _MOST_GROUPS:
        note = f"{column!r} has {len(groups)} groups, and is not compared; the limit is {_MOST_GROUPS}"
        return ComparedColumn([note], ([], [], []), {}, [], None)
    for patient, values in cohort.values_by_patient(column).items():
        if len(values) != 1:
            outside.setdefault("(several values)" if values else "(no value)", []).append(patient)
    table = patients.set_index("patient")
    measured = {name: int(np.count_nonzero(table["n_measured"][ids])) for name, ids in (groups | outside).items()}
    notes = [f"{column!r}: {len(p)} patients, such as {p[0]}, are in no group {why}" for why, p in outside.items()]
    if few := [name for name in groups if measured[name] < differences.FEWEST_PATIENTS]:
        notes.append(f"{column!r}: too few patients were measured to test {', '.join(map(repr, few))}")

    counts = [(column, name, len(p), measured[name], len(p) - measured[name]) for name, p in (groups | outside).items()]
    by_group = {name: table.loc[ids, measures] for name, ids in groups.items()}
    rows = counts, differences.summarize(column, by_group), differences.compare_groups(column, by_group)
    frames = [pd.DataFrame(each, columns=headings) for each, headings in zip(rows, _HEADINGS, strict=True)]
    drawn = {name: found for name, ids in groups.items() if (found := [cycles[p] for p in ids if p in cycles])}
    means = {name: np.mean(found, axis=0) for name, found in drawn.items()}
    figure = group_figure(column, drawn, frames[1], frames[2]) if drawn else None
    return ComparedColumn(notes, rows, means, column_report(column, *frames), figure)


def joined_tables(columns: Sequence[ComparedColumn]) -> list[pd.DataFrame]:
    """Returns the counts, the summaries and the differences of all the columns."""
    return [
        pd.DataFrame([row for column in columns for row in column.rows[at]], columns=headings)
        for at, headings in enumerate(_HEADINGS)
    ]
