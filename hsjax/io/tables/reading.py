"""Reading a table as people and spreadsheets save it: as text, or in a workbook."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hsjax.errors import InputError
from hsjax.io.tables.workbooks import read_worksheets
from hsjax.io.text import read_bytes, read_text

USUAL_SHEET_SUFFIXES = (".csv", ".tsv", ".xlsx")
SHEET_SUFFIXES = (*USUAL_SHEET_SUFFIXES, ".xls", ".xlsm", ".xlsb", ".ods")
_WORKBOOK_MARKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_WHOLE_NUMBER = re.compile(r"-?\d+\.(0+|\d+[eE]\+\d\d?)|[01](\.0+)?[eE]\+?0+")
_SEPARATORS = ",;\t|"

Table = list[tuple[int, list[str]]]  # The number and cells of each row that is not empty.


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


def tidy(cell: Any) -> str:
    """Removes differences that a reader would pass over: of spacing, of Unicode form, and in how a number is written.

    Examples:
        >>> [tidy(cell) for cell in (" a  b ", 7.0, "1.02e+02", "007", "1.10")]
        ['a b', '7', '102', '007', '1.10']
    """
    text = " ".join(unicodedata.normalize("NFKC", str(cell)).replace("\ufeff", "").replace("\u200b", "").split())
    return str(int(float(text))) if _WHOLE_NUMBER.fullmatch(text) and float(text).is_integer() else text


def unguarded(cell: str) -> str:
    """Drops the apostrophe by which `format_csv` keeps a spreadsheet from running a cell as a formula."""
    return re.sub("^'(?=[-=+@\t\r])", "", cell)


def read_tables(path: Path, *, encoding: str = "") -> Tables:
    """Reads a workbook, or a text file in the given or the detected encoding."""
    content = read_bytes(path)
    if content.startswith(_WORKBOOK_MARKS):
        return Tables([_tidied(enumerate(rows, start=1)) for rows in read_worksheets(path, content)], True, [])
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
