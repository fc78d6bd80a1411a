"""Reading a table as people and spreadsheets save it: as text, or in a workbook."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from hsjax.errors import InputError
from hsjax.io.tables.workbooks import read_worksheets

USUAL_SHEET_SUFFIXES = (".csv", ".tsv", ".xlsx")
SHEET_SUFFIXES = (*USUAL_SHEET_SUFFIXES, ".xls", ".xlsm", ".xlsb", ".ods")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_WORKBOOK_MARKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_CODE_PAGES = (
    "cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "gb18030", "cp932", "cp949", "cp950", "mac_roman", "cp850",
    "cp1255", "cp1256", "cp1257", "cp874",
)  # fmt: skip
_CLEAR_LEAD = 0.4  # In the share of a language's commonest letters.
_WHOLE_NUMBER = re.compile(r"-?\d+\.(0+|\d+[eE]\+\d\d?)|[01](\.0+)?[eE]\+?0+")
_SEPARATORS = ",;\t|"

Table = list[tuple[int, list[str]]]  # The number and cells of each row that is not empty.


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


def read_tables(path: Path, *, encoding: str = "") -> dict[str, Iterable[Table]]:
    """Returns the ways to read a file: by encoding, a table per separator; or under "", a table per worksheet."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    if content.startswith(_WORKBOOK_MARKS):
        return {"": [_tidied(enumerate(rows, start=1)) for rows in read_worksheets(path, content)]}
    return {name: _text_tables(path, text) for name, text in _decodings(path, content, encoding).items()}


def is_workbook(path: Path) -> bool:
    """Tells a workbook from a text file, by its content."""
    with open(path, "rb") as file:
        return file.read(4) in _WORKBOOK_MARKS


def likeliest_encoding(path: Path, candidates: Sequence[str]) -> str:
    """Judges by how much the text looks like a language. Where that cannot tell, the first candidate wins."""
    import charset_normalizer

    # Each distinct word once: file names and numbers would drown the few that differ.
    words = dict.fromkeys(w for w in re.split(rb'[,;\t\r\n"]', path.read_bytes()) if not w.isascii())
    sample = b" ".join(words)

    def foreign(name: str) -> str:
        return re.sub(r"[\x00-\x7f]", "", sample.decode(name, "replace"))

    def merit(name: str) -> tuple[bool, float, float]:
        text = (sample + b" ") * (1 + 64 // (len(sample) + 1))  # It judges no language in a short text.
        match = charset_normalizer.from_bytes(text, cp_isolation=[name], threshold=1.0, enable_fallback=False).best()
        return (foreign(name).isalpha(), -round(match.chaos, 1), round(match.coherence, 1)) if match else (False, -1, 0)

    # A few accents among Latin letters fit every code page about as well, so there the first must be clearly beaten.
    best, first = max(candidates, key=merit), candidates[0]
    is_latin = foreign(first).isalpha() and 2 * len(foreign(first)) < len(sample)
    return first if is_latin and merit(best)[2] < merit(first)[2] + _CLEAR_LEAD else best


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
            rows = _tidied((reader.line_num, cells) for cells in reader)
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: {error}") from error
        yield rows


def _tidied(rows: Iterable[tuple[int, Sequence[Any]]]) -> Table:
    tidied = ((number, [tidy(cell) for cell in cells]) for number, cells in rows if cells.count("") < len(cells))
    return [(number, cells) for number, cells in tidied if any(cells)]
