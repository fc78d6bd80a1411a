"""Reading a table as people and spreadsheets save it: as text, or in a workbook."""

import csv
import io
import re
import unicodedata
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple
from xml.etree import ElementTree

from hsjax.errors import InputError, require
from hsjax.io.limits import check_zip
from hsjax.io.text import read_bytes, read_text

USUAL_SHEET_SUFFIXES = (".csv", ".tsv", ".xlsx")
SHEET_SUFFIXES = (*USUAL_SHEET_SUFFIXES, ".xls", ".xlsm", ".xlsb", ".ods")
_WORKBOOK_MARKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_WHOLE_NUMBER = re.compile(r"-?\d+\.(0+|\d+[eE]\+\d\d?)|[01](\.0+)?[eE]\+?0+")
_SEPARATORS = ",;\t|"

Table = list[tuple[int, list[str]]]  # The number and cells of each row that is not empty.
Rows = list[list[Any]]
Merge = tuple[int, int, int]  # The top row, the bottom row and the column, from 0.

# The reader fills the whole rectangle up to the farthest cell, so a large one must not be nearly empty.
_ALWAYS_READ_CELLS, _LEAST_FILLED_SHARE = 2_000_000, 0.05
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s(?:[^<>]*?\s)?r=["']([A-Z]{1,3})(\d+)["'][^<>]*(?<!/)>(?!</)""")
_ODS_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


class Tables(NamedTuple):
    """The tables in a file.

    Attributes:
        tables: A table per worksheet, or for a text file the table that each possible separator gives.
        is_workbook: Which of the two it is.
        warnings: For the user, if the encoding was guessed.
    """

    tables: Iterable[Table]
    is_workbook: bool
    warnings: list[str]


class _Shortened(str):
    """A number such as `4.000` without its zeros. It keeps them too, since the point may mark thousands."""

    written: str


def as_written(text: str) -> str:
    """Returns a tidied cell with the three zeros after a point, if it had them."""
    return text.written if isinstance(text, _Shortened) else text


def tidy(cell: Any) -> str:
    """Removes differences that a reader would pass over: of spacing, of Unicode form, and in how a number is written.

    Examples:
        >>> [tidy(cell) for cell in (" a  b ", 7.0, "1.02e+02", "007", "1.10")]
        ['a b', '7', '102', '007', '1.10']
    """
    text = " ".join(unicodedata.normalize("NFKC", str(cell)).replace("\ufeff", "").replace("\u200b", "").split())
    if whole := re.fullmatch(r"(-?[1-9]\d*)\.(0+)", text):  # A float would round a long ID.
        if len(whole[2]) != 3:
            return whole[1]
        shortened = _Shortened(whole[1])
        shortened.written = text
        return shortened
    return str(int(float(text))) if _WHOLE_NUMBER.fullmatch(text) and float(text).is_integer() else text


def unguarded(cell: str) -> str:
    """Drops the apostrophe by which `format_csv` keeps a spreadsheet from running a cell as a formula."""
    return re.sub("^'(?=[-=+@\t\r])", "", cell)


def read_tables(path: Path, *, encoding: str = "") -> Tables:
    """Reads a workbook, or a text file in the given or the detected encoding."""
    content = read_bytes(path)
    if content.startswith(_WORKBOOK_MARKS):
        return Tables([_tidied(enumerate(rows, start=1)) for rows in _read_worksheets(path, content)], True, [])
    text, warning = read_text(path, encoding=encoding)
    return Tables(_text_tables(path, text), False, [f"{path}: {warning}"] if warning else [])


def is_workbook(path: Path) -> bool:
    """Tells a workbook from a text file, by its content."""
    with open(path, "rb") as file:
        return file.read(4) in _WORKBOOK_MARKS


def _text_tables(path: Path, text: str) -> Iterator[Table]:
    """Yields the text as split by each possible separator."""
    for separator in _SEPARATORS:
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
        try:
            rows = _tidied((reader.line_num, cells) for cells in reader)
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: {error}") from error
        yield rows


def _tidied(rows: Iterable[tuple[int, Sequence[Any]]]) -> Table:
    tidied = ((number, [tidy(cell) for cell in cells]) for number, cells in rows if cells.count("") < len(cells))
    return [(number, cells) for number, cells in tidied if any(cells)]


def _read_worksheets(path: Path, content: bytes) -> list[Rows]:
    """Returns each worksheet's rows. A cell that is merged down several rows holds its value in each."""
    python_calamine = require("python_calamine", f"{path}: reading it")
    try:
        merges = _survey(path, content) if content.startswith(b"PK") else {}
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        return [
            _unmerged(book.get_sheet_by_name(name, load_merged_cells=not merges), merges.get(name))
            for name in book.sheet_names
        ]
    except (KeyboardInterrupt, SystemExit, InputError):
        raise
    except BaseException as error:  # A panic in its Rust code is no Exception.
        raise InputError(f"{path}: not a whole workbook, or an encrypted one ({error})") from error


def _unmerged(sheet: Any, merges: list[Merge] | None) -> Rows:
    """Only an OpenDocument sheet comes with its `merges`. The reader knows those of the others."""
    rows = sheet.to_python(skip_empty_area=False)
    if merges is None:
        merges = [(first[0], last[0], first[1]) for first, last in sheet.merged_cell_ranges or ()]
    for top, bottom, left in merges:
        for row in rows[top + 1 : bottom + 1]:
            row[left : left + 1] = rows[top][left : left + 1]
    return rows


def _survey(path: Path, content: bytes) -> dict[str, list[Merge]]:
    """Refuses a workbook that would fill the memory. Returns OpenDocument's merged cells, which the reader omits."""
    check_zip(path)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for name in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name, re.IGNORECASE):
                cells = _FILLED_CELL.findall(archive.read(name))
                letters = max({column for column, _ in cells}, key=lambda name: (len(name), name), default=b"")
                width = sum((letter - ord("A") + 1) * 26**at for at, letter in enumerate(reversed(letters)))
                _require_compact(path, max((int(row) for _, row in cells), default=0), width, len(cells))
        if "content.xml" not in archive.namelist():
            return {}
        with archive.open("content.xml") as file:
            return dict(_open_document_merges(path, file))


def _open_document_merges(path: Path, file: IO[bytes]) -> Iterator[tuple[str, list[Merge]]]:
    def count(element: ElementTree.Element, name: str) -> int:
        return int(element.get(f"{_ODS_TABLE}number-{name}", 1))

    merges: list[Merge] = []
    row = height = width = filled = 0
    for _, element in ElementTree.iterparse(file):
        if element.tag == f"{_ODS_TABLE}table-row":
            column, below = 0, row + count(element, "rows-repeated")
            for cell in element:
                if (span := count(cell, "rows-spanned")) > 1:
                    merges.append((row, row + span - 1, column))
                column += count(cell, "columns-repeated")
                if len(cell) or any(key.endswith("value-type") for key in cell.attrib):
                    height, width, filled = below, max(width, column), filled + 1
            row = below
            element.clear()
        elif element.tag == f"{_ODS_TABLE}table":
            _require_compact(path, height, width, filled)
            yield element.get(f"{_ODS_TABLE}name", ""), merges
            merges, row, height, width, filled = [], 0, 0, 0, 0


def _require_compact(path: Path, height: int, width: int, filled: int) -> None:
    if height * width > max(_ALWAYS_READ_CELLS, filled / _LEAST_FILLED_SHARE):
        raise InputError(
            f"{path}: a worksheet of {filled} cells reaches row {height} and column {width}. Delete the stray cell "
            "far from the table, which Ctrl+End finds, or copy the table to a new workbook"
        )
