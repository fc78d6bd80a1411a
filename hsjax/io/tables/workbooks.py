"""Reading the cells of an Excel or OpenDocument workbook."""

import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree

from hsjax.errors import InputError, require
from hsjax.io.limits import check_zip

Rows = list[list[Any]]
Merge = tuple[int, int, int]  # The top row, the bottom row and the column, from 0.

# The reader fills the whole rectangle up to the farthest cell, so a large one must not be nearly empty.
_ALWAYS_READ_CELLS, _LEAST_FILLED_SHARE = 2_000_000, 0.05
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s(?:[^<>]*?\s)?r=["']([A-Z]{1,3})(\d+)["'][^<>]*(?<!/)>(?!</)""")
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


def read_worksheets(path: Path, content: bytes) -> list[Rows]:
    """Returns each worksheet's rows. A cell that is merged down several rows holds its value in each."""
    python_calamine = require("python_calamine", f"{path}: reading it")
    try:
        merges = _survey(path, content) if content.startswith(b"PK") else {}
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        return [_unmerged(book.get_sheet_by_name(name), merges.get(name)) for name in book.sheet_names]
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
        return int(element.get(f"{_TABLE}number-{name}", 1))

    merges: list[Merge] = []
    row = height = width = filled = 0
    for _, element in ElementTree.iterparse(file):
        if element.tag == f"{_TABLE}table-row":
            column, below = 0, row + count(element, "rows-repeated")
            for cell in element:
                if (span := count(cell, "rows-spanned")) > 1:
                    merges.append((row, row + span - 1, column))
                column += count(cell, "columns-repeated")
                if len(cell) or any(key.endswith("value-type") for key in cell.attrib):
                    height, width, filled = below, max(width, column), filled + 1
            row = below
            element.clear()
        elif element.tag == f"{_TABLE}table":
            _require_compact(path, height, width, filled)
            yield element.get(f"{_TABLE}name", ""), merges
            merges, row, height, width, filled = [], 0, 0, 0, 0


def _require_compact(path: Path, height: int, width: int, filled: int) -> None:
    if height * width > max(_ALWAYS_READ_CELLS, filled / _LEAST_FILLED_SHARE):
        raise InputError(
            f"{path}: a worksheet of {filled} cells reaches row {height} and column {width}. Delete the stray cell "
            "far from the table, which Ctrl+End finds, or copy the table to a new workbook"
        )
