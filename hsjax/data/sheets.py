"""Finding the header and the columns of a label sheet."""

import dataclasses
import logging
import re
from collections.abc import Callable, Iterable
from pathlib import Path

from hsjax.errors import InputError
from hsjax.io.tables import Table, read_tables

# A column's accepted headings, best first, in lower case and without spaces or punctuation.
_HEADINGS = {
    "file": ("file", "filename", "filepath", "path", "fname", "audiofile", "audio", "wav", "recording", "record", "id"),
    "label": ("label", "class", "diagnosis", "category", "target", "murmur"),
    "patient": ("patient", "patientid", "subject", "subjectid", "participant", "participantid"),
    "source": ("source", "device", "stethoscope", "dataset", "hospital"),
    "fold": ("fold",),
}
_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class SheetRow:
    """A row below the header. A column that the sheet lacks is empty."""

    number: int
    file: str = ""
    label: str = ""
    patient: str = ""
    source: str = ""
    fold: str = ""


def read_sheet(
    path: Path, *, encoding: str = "", is_file: Callable[[str], bool] = lambda name: False
) -> list[SheetRow]:
    """Reads the rows below the first one that names a file and a label column.

    Args:
        path: The sheet.
        encoding: Of a text sheet. By default a Unicode encoding is detected, or else the code page is taken under which
            the most names pass `is_file`.
        is_file: Tells whether a name is that of a recording.
    """
    tables = read_tables(path, encoding=encoding)
    readings = {name: _only_table(path, own, is_file, "" if name else "worksheets") for name, own in tables.items()}
    found = {name: sum(is_file(row.file) for row in rows) for name, rows in readings.items()}
    best, *rivals = [name for name in readings if found[name] == max(found.values())]
    if any(readings[rival] != readings[best] for rival in rivals):
        _log.warning("%s: not Unicode, so it was read as %s; if names look wrong, give --encoding", path, best)
    return readings[best]


def _only_table(path: Path, tables: Iterable[Table], is_file: Callable[[str], bool], kind: str) -> list[SheetRow]:
    readings = [rows for table in tables if (rows := _rows(path, table, is_file)) is not None]
    if not readings:
        raise InputError(f"{path}: found no header row with the columns 'file' and 'label'")
    if kind and len(readings) > 1:
        raise InputError(f"{path}: {len(readings)} {kind} hold labels; keep one")
    return readings[0]


def _rows(path: Path, table: Table, is_file: Callable[[str], bool]) -> list[SheetRow] | None:
    for position, (number, header) in enumerate(table):
        if columns := _columns(path, number, header):
            body = [row for row in table[position + 1 :] if row[1] != header]
            break
    else:  # Two columns need no header, if the first names the files.
        if not table or not is_file(table[0][1][0]) or not all(len(c) > 1 and not any(c[2:]) for _, c in table):
            return None
        columns, header, body = {"file": 0, "label": 1}, ["", ""], table
    rows = []
    for number, cells in body:
        if any(cells[len(header) :]):
            raise InputError(f"{path}, row {number}: more cells than the header has; quote text that holds a separator")
        rows.append(SheetRow(number, **{name: cells[at] for name, at in columns.items() if at < len(cells)}))
    return rows


def _columns(path: Path, number: int, header: list[str]) -> dict[str, int]:
    """Locates the columns, or returns nothing if this row is no header."""
    keys = [re.sub(r"[\W_]", "", cell.casefold()) for cell in header]
    present = {name: [key for key in accepted if key in keys] for name, accepted in _HEADINGS.items()}
    if not present["file"] or not present["label"]:
        return {}
    for name, found in present.items():
        rivals = [cell for cell, key in zip(header, keys, strict=True) if key in found]
        unclear = name == "label" and len(found) > 1 and found[0] != name
        if found and (keys.count(found[0]) > 1 or unclear):
            raise InputError(
                f"{path}, row {number}: the {name} column could be any of {rivals}; call just one {name!r}"
            )
    return {name: keys.index(found[0]) for name, found in present.items() if found}
