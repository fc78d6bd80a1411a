"""Small text tables: reading them, also after a spreadsheet has saved them, and writing CSV."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hsjax.errors import InputError


def read_lines(path: Path) -> list[tuple[int, str]]:
    """Returns the number and stripped text of each line that is not blank. UTF-16 needs its byte-order mark."""
    try:
        content = path.read_bytes()
        text = content.decode("utf-16" if content[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except UnicodeError as error:
        raise InputError(f"{path}: not UTF-8 text; save it as UTF-8") from error
    return [(number, line.strip()) for number, line in enumerate(text.splitlines(), start=1) if line.strip()]


def text_of_start(start: bytes) -> str | None:
    """Decodes the first bytes of a file loosely, or returns None if they are not text."""
    is_wide = start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    text = start[: len(start) // 2 * 2].decode("utf-16", "replace") if is_wide else start.decode("utf-8-sig", "replace")
    is_mostly_ascii = 2 * len(text.encode("ascii", "ignore")) >= len(text)
    return text if is_mostly_ascii and not re.search("[\x00-\x08\x0e-\x19]", text) else None


def read_rows(path: Path, separators: str = ",;\t") -> list[tuple[int, list[str]]]:
    """Returns the number and cells of each row of a table whose cells hold no separator. Empty cells are dropped."""
    rows = [
        (n, [cell.strip().strip('"') for cell in re.split(f"[{separators}]", line)]) for n, line in read_lines(path)
    ]
    return [(number, [cell for cell in cells if cell]) for number, cells in rows if any(cells)]


def format_csv(rows: Iterable[Sequence[Any]]) -> str:
    """Formats rows as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return f"'{value}" if value.startswith(("=", "+", "-", "@", "\t", "\r")) else value
        return f"{value:.7g}" if isinstance(value, float | np.floating) else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in rows)
    return text.getvalue()
