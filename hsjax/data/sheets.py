"""Reading a label sheet: its header, and a row per recording or per patient."""

import dataclasses
from collections.abc import Callable, Iterable
from pathlib import Path

from hsjax.data import label_cells, patients
from hsjax.data.columns import ColumnConfig, NoHeader, Roles, assign_roles
from hsjax.errors import InputError
from hsjax.io.tables import Table, likeliest_encoding, read_tables

_LAST_HEADER_ROW = 100


@dataclasses.dataclass(frozen=True)
class SheetRow:
    """One recording's cells, in lower case but for the file's. Without a file, it stands for all of its patient's."""

    number: int
    file: str = ""
    label: str = ""
    patient: str = ""
    source: str = ""
    fold: str = ""


@dataclasses.dataclass(frozen=True)
class Sheet:
    """The rows below a header, with notes on how they were read, and doubts about that."""

    rows: list[SheetRow]
    notes: list[str]
    doubts: list[str]


def read_sheet(path: Path, config: ColumnConfig, *, encoding: str = "", is_file: Callable[[str], bool]) -> Sheet:
    """Reads the rows below the first one that can be a header.

    Args:
        path: The sheet.
        config: The columns that the user has named.
        encoding: Of a text sheet. By default a Unicode encoding is detected, or else the code page is taken under which
            the most names pass `is_file`, or else that under which the text looks most like a language.
        is_file: Tells whether a name is that of a recording.
    """
    readings, errors = {}, []
    for name, tables in read_tables(path, encoding=encoding).items():
        try:
            readings[name] = _only_sheet(path, tables, config, is_file, is_workbook=not name)
        except InputError as error:  # A heading that a flag names may be there under another code page.
            errors.append(error)
    if not readings:
        raise errors[0] if errors else InputError(f"{path}: not a text file or a workbook")
    found = {name: sum(is_file(row.file) for row in sheet.rows) for name, sheet in readings.items()}
    best = [name for name in readings if found[name] == max(found.values())]
    if all(readings[name].rows == readings[best[0]].rows for name in best):
        return readings[best[0]]
    chosen = likeliest_encoding(path, best)
    note = f"{path}: not Unicode, so it was read as {chosen}; if names look wrong, give --encoding"
    return dataclasses.replace(readings[chosen], doubts=[*readings[chosen].doubts, note])


def _only_sheet(
    path: Path, tables: Iterable[Table], config: ColumnConfig, is_file: Callable[[str], bool], *, is_workbook: bool
) -> Sheet:
    """The tables are a workbook's sheets, or a text as split by each separator."""
    sheets, widest, complaint = [], 0, "it is empty"
    for table in tables:
        for position, (number, header) in enumerate(table[:_LAST_HEADER_ROW]):
            body = [row for row in table[position + 1 :] if row[1] != header]
            place, has_no_header = f"{path}, row {number}", not position and _needs_no_header(table, config, is_file)
            try:
                if has_no_header:
                    header, body, roles = ["", ""], table, {"file": [0], "label": [1]}
                elif len(header) > 1:
                    roles = assign_roles(header, _columns(body, len(header)), config, is_file)
                else:
                    raise NoHeader("it has one column; part the columns by commas, semicolons or tabs")
            except NoHeader as error:
                if (width := sum(map(bool, header))) > widest:
                    widest, complaint = width, f"row {number} has the headings {[h for h in header if h]}, and {error}"
                continue
            except InputError as error:
                raise InputError(f"{place}: {error}. The headings are {[h for h in header if h]}") from error
            try:
                sheets.append(_read_body(path, header, body, roles, config))
            except InputError as error:
                raise InputError(f"{path}, {error}") from error
            break
        if sheets and not is_workbook:
            break
    if not sheets:
        raise InputError(f"{path}: found no header row to use: {complaint}")
    # A sheet of recordings comes before one of their patients' details.
    sheets = [sheet for sheet in sheets if any(row.file for row in sheet.rows)] or sheets
    if len(sheets) > 1:
        raise InputError(f"{path}: {len(sheets)} worksheets hold labels; keep one, or name the --label_column")
    return sheets[0]


def _needs_no_header(table: Table, config: ColumnConfig, is_file: Callable[[str], bool]) -> bool:
    """Two columns need none, if the first names the files."""
    has_two = all(len(cells) > 1 and not any(cells[2:]) for _, cells in table)
    return has_two and not config.file_column and not config.label_column and is_file(table[0][1][0])


def _columns(body: Table, width: int) -> list[list[str]]:
    return [[cells[at] if at < len(cells) else "" for _, cells in body] for at in range(width)]


def _read_body(path: Path, header: list[str], body: Table, roles: Roles, config: ColumnConfig) -> Sheet:
    for number, cells in body:
        if any(cells[len(header) :]):
            raise InputError(f"row {number}: more cells than the header has; quote text that holds a separator")
    numbers, columns = [number for number, _ in body], _columns(body, len(header))
    names = [repr(heading) if heading else f"column {at + 1}" for at, heading in enumerate(header)]
    ignored = [at for at in range(len(header)) if any(columns[at]) and not any(at in own for own in roles.values())]
    uses = [f"{role} from {', '.join(names[at] for at in roles[role])}" for role in sorted(roles) if roles[role]]
    notes = [f"{path}: {'; '.join(uses)}; ignored: {', '.join(names[at] for at in ignored) or 'nothing'}"]

    def cells_of(role: str) -> list[str]:
        return columns[roles[role][0]] if roles.get(role) else [""] * len(body)

    people = [""] * len(body)
    if roles.get("patient"):
        people = patients.fill_patients(cells_of("patient"), cells_of("file"))
        notes += _fill_down(path, columns, roles, people)
    elif len(roles["file"]) > 1 and not config.patient_column:
        people = [f"in row {number}" for number in numbers]
        notes.append(f"{path}: each row is taken as one patient")
    labels = label_cells.read_labels(
        [header[at] for at in roles["label"]], [columns[at] for at in roles["label"]], numbers
    )
    sources, folds, splits = (list(map(label_cells.value_of, cells_of(role))) for role in ("source", "fold", "split"))
    files = [[columns[at][row] for at in roles["file"] if columns[at][row]] for row in range(len(body))]
    if len(roles["file"]) > 1:
        files = [[name for name in own if label_cells.value_of(name)] for own in files]
    used = [row for row in range(len(body)) if labels[row] and (files[row] or (people[row] and not roles["file"]))]
    dealt = label_cells.read_folds([folds[r] for r in used], [splits[r] for r in used], [numbers[r] for r in used])
    rows = [
        SheetRow(numbers[row], name, labels[row], people[row], sources[row], fold)
        for row, fold in zip(used, dealt, strict=True)
        for name in files[row] or [""]
    ]
    suspects = () if any(people) or config.patient_column else ignored
    doubts = [
        f"{path}: {doubt}" for at in suspects if (doubt := patients.suspect_column(header[at], columns[at], labels))
    ]
    return Sheet(rows, notes, doubts)


def _fill_down(path: Path, columns: list[list[str]], roles: Roles, people: list[str]) -> list[str]:
    """Where only a patient's first row names them, a column that is empty in all their other rows goes on too."""
    further = {row for row, cell in enumerate(columns[roles["patient"][0]]) if patients.continues(cell) and people[row]}
    if not further:
        return []
    filled, first = (
        ["patient"],
        {person: row for row, person in reversed(list(enumerate(people))) if row not in further},
    )
    for role in "label", "source", "fold", "split":
        own = [columns[at] for at in roles[role]]
        if own and all(patients.continues(cells[row]) for cells in own for row in further):
            filled.append(role)
            for cells in own:
                for row in further:
                    cells[row] = cells[first[people[row]]]
    return [f"{path}: {len(further)} rows name no patient, and take the {', '.join(filled)} of a row that does"]
