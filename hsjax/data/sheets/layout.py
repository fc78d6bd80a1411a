"""Guessing a sheet's layout: where its header is, and what each column is for. `reading` follows the result."""

import dataclasses
import itertools
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from hsjax.data.sheets import manifest, patients
from hsjax.data.sheets.columns import (
    NO_COLUMN,
    ColumnConfig,
    Find,
    NoHeader,
    Roles,
    assign_roles,
    find_column,
    is_file_or_patient_heading,
    key_of,
    without_absent_columns,
)
from hsjax.data.sheets.study import LABEL_TASK, Study
from hsjax.errors import InputError
from hsjax.io.tables import Table

_MOST_HEADERS_TRIED = 100  # Of the first rows, and as many of the later ones that have a known heading.
_OTHER_ID = re.compile(
    r"(additional|other|previous|former|second|linked|alternat(iv)?e|duplicate)(patient|subject)?(id|no|number)"
    r"|alias|duplicateof|same(person|patient)?as"
)


@dataclasses.dataclass(frozen=True)
class SheetQuery:
    """What to look for in a sheet.

    Attributes:
        config: The columns that the user has named.
        find: Returns the recordings that a name stands for.
        study: The further columns to read, where a sheet has them.
        needs_label: Whether a sheet must have a column of classes, or a 0/1 column for each.
        has_partner: Whether the columns of `config` may be in another sheet instead.
    """

    config: ColumnConfig
    find: Find
    study: Study = Study()
    needs_label: bool = True
    has_partner: bool = False


@dataclasses.dataclass(frozen=True)
class Layout:
    """How a table is laid out. Columns count from 0, and rows have the numbers that a spreadsheet shows.

    Attributes:
        header_row: The row of the headings. Without any, it is the first row.
        header: The headings. They are all empty if the sheet has none.
        roles: The columns of `file`, `label`, `patient`, `other ID`, `source`, `fold` and `split`, as far as it has
            them. Files may have several columns, and a label may have a 0/1 column per class.
        study_columns: The column of each of the study's names that it has.
        ignored: The other columns that hold anything.
        once_per_patient: The columns that are filled only in the row that names a patient, by role or heading.
        row_is_patient: Whether each row, with its several files, is a patient who has no ID.
        is_manifest: Whether hsjax wrote it, so that its cells are read as they stand.
    """

    header_row: int
    header: list[str]
    roles: Roles
    study_columns: dict[str, int] = dataclasses.field(default_factory=dict)
    ignored: list[int] = dataclasses.field(default_factory=list)
    once_per_patient: Roles = dataclasses.field(default_factory=dict)
    row_is_patient: bool = False
    is_manifest: bool = False

    @property
    def headings(self) -> list[str]:
        """The headings that a flag can name. In a manifest, a task called `source` hides the column of sources."""
        return list(dict.fromkeys(self.header)) if self.is_manifest else self.header

    def columns(self, role: str) -> list[int]:
        """Returns the columns that have a role."""
        return self.roles.get(role, [])

    def body(self, table: Table) -> Table:
        """Returns the rows of data: those below the header that do not repeat it."""
        return _below(table, self.header_row, self.header) if any(self.header) else table

    def describe(self, study: Study) -> str:
        """Says in words which column is used for what."""
        if self.is_manifest:
            return "a manifest, which is read as it stands"

        def names(columns: list[int]) -> str:
            return ", ".join(repr(self.header[at]) if self.header[at] else f"column {at + 1}" for at in columns)

        named = self.study_columns
        uses = self.roles | {kind: [named[n] for n in asked if n in named] for kind, asked in study.kinds.items()}
        parts = [f"{role} from {names(uses[role])}" for role in sorted(uses) if uses[role]]
        return f"{'; '.join(parts)}; ignored: {names(self.ignored) or 'nothing'}"


class PatientColumns(NamedTuple):
    """The headings of the ignored columns that may hold patient IDs, and that of the likeliest, if it is clear."""

    suspected: list[str]
    likely: str


def guess_layouts(
    path: Path, tables: Iterable[Table], query: SheetQuery, *, is_workbook: bool
) -> list[tuple[Table, Layout]]:
    """Returns the tables that have a usable header, each with its layout.

    Args:
        path: The file, for messages.
        tables: A workbook's sheets, or a text as split by each separator.
        query: What to look for.
        is_workbook: Whether several tables may count. Of a text, only the first that fits does.

    Raises:
        NoHeader: If no table has one. The message says what the widest row lacks.
    """
    found, widest, complaint, limit = [], 0, "it is empty", ""
    for table in tables:
        if len(table) > _MOST_HEADERS_TRIED:
            limit = f". Below row {_MOST_HEADERS_TRIED}, a header needs a usual heading of files or patients"
        if table and manifest.MARK in table[0][1] and set(manifest.HEADINGS) <= set(table[0][1]):
            return [(table, _manifest_layout(path, *table[0], query))]
        for number, header in _header_candidates(table, query):
            try:
                found.append((table, _layout_under(table, number, header, query)))
                break
            except NoHeader as error:
                if len(headings := _filled(header)) > widest:
                    widest, complaint = len(headings), f"row {number} has the headings {headings}, and {error}"
            except InputError as error:
                raise InputError(f"{path}, row {number}: {error}. The headings are {_filled(header)}") from error
        if found and not is_workbook:
            break
    if not found:
        raise NoHeader(f"{path}: found no header row to use: {complaint}{limit}")
    return found


def guess_patient_columns(
    layout: Layout, columns: Sequence[Sequence[str]], labels: Sequence[str], used: Sequence[int]
) -> PatientColumns:
    """Looks for patient IDs among the ignored columns. It needs the labels, since a patient's rows mostly share one.

    Args:
        layout: That of a sheet without a known column of patients.
        columns: Its cells, by column.
        labels: Each row's labels, as one text.
        used: The positions of the rows that stand for a recording.
    """
    header = layout.header
    suspected = [header[at] for at in layout.ignored if patients.may_hold_ids(header[at], columns[at], labels)]
    cells = {header[at]: [columns[at][row] for row in used] for at in layout.ignored if header.count(header[at]) == 1}
    likely = [name for name in cells if patients.repeats_like_patients(cells[name], [labels[row] for row in used])]
    return PatientColumns(suspected, max(likely, key=lambda name: len(set(cells[name])), default=""))


def columns_of(body: Table, width: int) -> list[list[str]]:
    """Returns the cells by column, with short rows padded."""
    return [[cells[at] if at < len(cells) else "" for _, cells in body] for at in range(width)]


def _header_candidates(table: Table, query: SheetQuery) -> Iterable[tuple[int, list[str]]]:
    """Returns the rows to try as the header, the likeliest first.

    Without a label to look for, a title could pass for the header. Rows that name the study's columns then come first.
    """
    asked = {key_of(name) for name in (*query.study.names, query.config.file_column, query.config.patient_column)}

    def is_known(cells: list[str]) -> bool:
        return len(cells) > 1 and any(
            k in asked or is_file_or_patient_heading(k) for k in _filled([*map(key_of, cells)])
        )

    rows = table[:_MOST_HEADERS_TRIED]
    later = itertools.islice((row for row in table[len(rows) :] if is_known(row[1])), _MOST_HEADERS_TRIED)
    if query.needs_label:
        return itertools.chain(rows, later)
    width = max((len(_filled(cells)) for _, cells in table), default=0)

    def shortcomings(row: tuple[int, list[str]]) -> tuple[bool, ...]:
        keys = _filled([key_of(cell) for cell in row[1]])
        return not asked.intersection(keys), not any(map(is_file_or_patient_heading, keys)), 2 * len(keys) <= width

    is_among_first = any(not any(shortcomings(row)) for row in rows)
    return sorted(rows if is_among_first else [*rows, *later], key=shortcomings)


def _layout_under(table: Table, number: int, header: list[str], query: SheetQuery) -> Layout:
    """Returns the layout that a table has if the given row is its header."""
    if number == table[0][0] and _needs_no_header(table, query):
        return Layout(number, ["", ""], {"file": [0], "label": [1]})
    named = {name: at for name in query.study.names for at in find_column(header, name)}
    if len(header) < 2:
        raise NoHeader("it has one column; separate the columns by commas, semicolons or tabs")
    config = without_absent_columns(header, query.config) if query.has_partner else query.config
    covariates = [at for name, at in named.items() if name in query.study.covariates]
    columns = columns_of(_below(table, number, header), len(header))
    roles = assign_roles(
        header,
        columns,
        config,
        query.find,
        needs_label=query.needs_label,
        covariates=covariates,
        knows_redcap=not query.study.has_former_labels,
    )
    if roles["patient"]:
        roles["other ID"] = [at for at, heading in enumerate(header) if _OTHER_ID.fullmatch(key_of(heading))][:1]
    used = {at for found in roles.values() for at in found} | set(named.values())
    details = {role: roles[role] for role in ("label", "source", "fold", "split")}
    details |= {header[at]: [at] for at in named.values()}
    return Layout(
        number,
        header,
        roles,
        named,
        ignored=[at for at in range(len(header)) if any(columns[at]) and at not in used],
        once_per_patient=_once_per_patient(columns, roles, details),
        row_is_patient=not roles["patient"] and len(roles["file"]) > 1 and not query.config.patient_column,
    )


def _once_per_patient(columns: list[list[str]], roles: Roles, details: Roles) -> Roles:
    """Returns those of `details` that are empty in every row which continues a patient without naming them."""
    ids = columns[roles["patient"][0]] if roles["patient"] else []
    if not any(map(patients.continues, ids)):
        return {}
    people = patients.fill_patients(ids, columns[roles["file"][0]] if roles["file"] else [""] * len(ids))
    continued = patients.continued_rows(ids, people)
    found: Roles = {}
    for name, group in details.items():
        is_empty = all(patients.continues(columns[at][row]) for at in group for row in continued)
        if continued and group and is_empty and group not in found.values():
            found[name] = group
    return found


def _manifest_layout(path: Path, number: int, cells: list[str], query: SheetQuery) -> Layout:
    """Returns a manifest's layout. Nothing is guessed, and of the columns' flags only `none` counts."""
    header = list(map(manifest.literal, cells))
    roles = {
        role: [] if getattr(query.config, f"{role}_column").casefold() == NO_COLUMN else [header.index(role)]
        for role in manifest.HEADINGS
    }
    roles["other ID"] = [at for at, heading in enumerate(header) if heading == manifest.GROUP and roles["patient"]]
    last = {heading: at for at, heading in enumerate(header)}  # A task may be called `source` too.
    roles |= {heading: [last[heading]] for heading in (manifest.REASON, manifest.DETAIL) if heading in last}
    named = {name: last[list(last)[at]] for name in query.study.names for at in find_column(list(last), name)}
    if query.needs_label and LABEL_TASK not in last:
        raise InputError(f"{path}: has the columns {header[:-1]}; give its --targets and --numeric_targets")
    roles["label"] = [last[LABEL_TASK]] if query.needs_label else []
    return Layout(number, header, roles, named, is_manifest=True)


def _needs_no_header(table: Table, query: SheetQuery) -> bool:
    """Tells whether a table is just files and their labels, from its first row on."""
    if not query.needs_label or query.config.file_column or query.config.label_column:
        return False
    return all(len(cells) > 1 and not any(cells[2:]) for _, cells in table) and bool(query.find(table[0][1][0]))


def _below(table: Table, header_row: int, header: list[str]) -> Table:
    return [(number, cells) for number, cells in table if number > header_row and cells != header]


def _filled(cells: list[str]) -> list[str]:
    return [cell for cell in cells if cell]
