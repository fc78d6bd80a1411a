"""Reading a label sheet as people and spreadsheets save it: CSV, TSV or xlsx."""

import codecs
import csv
import dataclasses
import io
import logging
import re
import unicodedata
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from hsjax.errors import InputError

SHEET_SUFFIXES = (".csv", ".tsv", ".xlsx")
# A column's accepted headings, best first, in lower case and without spaces or punctuation.
_HEADINGS = {
    "file": ("file", "filename", "filepath", "path", "fname", "audiofile", "audio", "wav", "recording", "record", "id"),
    "label": ("label", "class", "diagnosis", "category", "target", "murmur"),
    "patient": ("patient", "patientid", "subject", "subjectid", "participant", "participantid"),
    "source": ("source", "device", "stethoscope", "dataset", "hospital"),
    "fold": ("fold",),
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "gb18030",
    "cp932",
    "cp949",
    "cp950",
    "mac_roman",
    "cp850",
)
_SEPARATORS = ",;\t|"

_log = logging.getLogger(__name__)

Table = list[tuple[int, list[str]]]  # The number and cells of each row that is not empty.


@dataclasses.dataclass(frozen=True)
class SheetRow:
    """A row below the header. A column that the sheet lacks is empty."""

    number: int
    file: str = ""
    label: str = ""
    patient: str = ""
    source: str = ""
    fold: str = ""


def tidy(cell: Any) -> str:
    """Removes differences that a reader would pass over: of spacing, of Unicode form, and in how a number is written.

    >>> [tidy(cell) for cell in (" a  b ", 7.0, "1.02e+02", "007", "1.10")]
    ['a b', '7', '102', '007', '1.10']
    """
    text = " ".join(re.sub("[\ufeff\u200b]", "", unicodedata.normalize("NFKC", str(cell))).split())
    if re.fullmatch(r"-?\d+\.(0+|\d+[eE]\+\d\d?)", text) and float(text).is_integer():
        return str(int(float(text)))
    return text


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
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: an old or encrypted Excel file; save it as .xlsx or CSV")
    if content.startswith(b"PK\x03\x04"):
        return _only_table(path, _workbook_tables(path, content), is_file, "worksheets")
    texts = _decodings(path, content, encoding)
    readings = {name: _only_table(path, _text_tables(path, text), is_file, "") for name, text in texts.items()}
    found = {name: sum(is_file(row.file) for row in rows) for name, rows in readings.items()}
    best, *rivals = [name for name in readings if found[name] == max(found.values())]
    if any(readings[rival] != readings[best] for rival in rivals):
        _log.warning("%s: not Unicode, so it was read as %s; if names look wrong, give --encoding", path, best)
    return readings[best]


def _decodings(path: Path, content: bytes, encoding: str) -> dict[str, str]:
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "")
    if not marked and content.count(0) > len(content) / 10:
        marked = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        return {marked or encoding or "utf-8": content.decode(marked or encoding or "utf-8")}
    except LookupError as error:
        raise InputError(f"{path}: --encoding={encoding} is not a known encoding") from error
    except UnicodeError as error:
        if marked or encoding:
            raise InputError(f"{path}: not {marked or encoding} text ({error})") from error
    loose = content.decode(errors="replace")
    if len(re.findall("[\x80-\ufffc]", loose)) > 2 * loose.count("\ufffd"):
        line = loose.count("\n", 0, loose.index("\ufffd")) + 1
        raise InputError(
            f"{path}, line {line}: a byte that is not UTF-8, unlike the rest; retype it or give --encoding"
        )
    texts = {name: content.decode(name, errors="replace") for name in _CODE_PAGES}
    return {
        name: text for name, text in texts.items() if "\ufffd" not in text and text.count("\n") == content.count(b"\n")
    }


def _text_tables(path: Path, text: str) -> Iterator[Table]:
    """Yields the text as split by each possible separator."""
    for separator in _SEPARATORS:
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [tidy(cell) for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: {error}") from error
        yield [(number, cells) for number, cells in rows if any(cells)]


def _workbook_tables(path: Path, content: bytes) -> list[Table]:
    import python_calamine

    try:
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = [book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names]
    except python_calamine.CalamineError as error:
        raise InputError(f"{path}: not a whole workbook ({error})") from error
    numbered = ([(n, [tidy(cell) for cell in cells]) for n, cells in enumerate(rows, start=1)] for rows in sheets)
    return [[(number, cells) for number, cells in rows if any(cells)] for rows in numbered]


def _only_table(
    path: Path, tables: Iterator[Table] | list[Table], is_file: Callable[[str], bool], kind: str
) -> list[SheetRow]:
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
