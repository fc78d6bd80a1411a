"""Text files: decoding them, reading small tables, and writing CSV."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hsjax.errors import InputError, require
from hsjax.io import notices

_MARKED = "utf-8-sig", "utf-16", "utf-32"  # chardet gives these names only after a byte-order mark.
_UNICODE = *_MARKED, "ascii", "utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"


class Text(NamedTuple):
    """Decoded text, and a warning for the user if its code page was guessed."""

    text: str
    warning: str = ""


def decode_text(content: bytes, only: Sequence[str] | None = None) -> Text | None:
    """Decodes bytes in the encoding that chardet finds, among `only` if that is given. None means that none fits."""
    chardet = require("chardet", "reading a text file")
    encoding = chardet.detect(
        content,
        encoding_era=chardet.EncodingEra.ALL if only else chardet.EncodingEra.MODERN_WEB,
        include_encodings=only,
        max_bytes=max(len(content), 1),
        prefer_superset=False,
        compat_names=False,
        no_match_encoding=None,
    )["encoding"]
    if encoding is None:
        return None
    warning = f"its encoding was guessed as {encoding}; if names look wrong, give --encoding"
    return Text(content.decode(encoding, "replace"), "" if encoding in _UNICODE else warning)


def read_bytes(path: Path) -> bytes:
    """Reads a file, or raises an `InputError` that names it."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error


def read_text(path: Path, *, encoding: str = "") -> Text:
    """Reads a text file in the given encoding, or else in the detected one. A byte-order mark overrules `encoding`."""
    content = read_bytes(path)
    try:
        decoded = (
            (decode_text(content, _MARKED) or Text(content.decode(encoding))) if encoding else decode_text(content)
        )
    except LookupError as error:
        raise InputError(f"{path}: --encoding={encoding} is not a known encoding") from error
    except UnicodeError as error:
        raise InputError(f"{path}: not {encoding} text ({error})") from error
    if decoded is None or "\0" in decoded.text.rstrip("\0"):
        raise InputError(f"{path}: not text in {encoding or 'a usual encoding'}; save it as UTF-8")
    return decoded._replace(text=decoded.text.removeprefix("\ufeff"))


def read_lines(path: Path) -> list[tuple[int, str]]:
    """Returns the number and stripped text of each line that is not blank."""
    text, warning = read_text(path)
    if warning:
        notices.warn(path, "its encoding was guessed; if names look wrong, save it as UTF-8 with a byte-order mark")
    return [(number, line.strip()) for number, line in enumerate(text.splitlines(), start=1) if line.strip()]


def text_of_start(start: bytes) -> str | None:
    """Decodes a file of numbers and Latin words, or its first bytes. Returns None if they are anything else.

    The only code page on offer has one byte per character, because any other could take "µs" for one ideograph.
    """
    whole_characters = start[:-3] + start[-3:].rstrip(bytes(range(0x80, 0x100)))  # The cut may halve one.
    decoded = decode_text(whole_characters, [*_UNICODE, "latin-1"])
    text = decoded.text if decoded else ""
    is_mostly_ascii = 2 * len(text.encode("ascii", "ignore")) >= len(text)
    return text if text and is_mostly_ascii and not re.search("[\x00-\x08\x0e-\x19]", text) else None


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
