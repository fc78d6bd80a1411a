"""A table of samples as text: where it starts, how its cells are separated, and their values."""

import array
import csv
import io
import itertools
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hsjax.errors import InputError
from hsjax.io import notices
from hsjax.io.lab_exports.columns import DAY, FEWEST_SAMPLES, TIME_OF_DAY, Column
from hsjax.io.lab_exports.text_headers import stated_rates

MOST_OPENING_LINES = 200
_PROBED_ROWS, _MOST_CLOSING_LINES, _MOST_COLUMNS = 100, 3, 256
_CLOCK = re.compile(r"(?:[\d./-]{6,10}[ T])?(?:(\d+):)?(\d\d?):(\d\d(?:[.,]\d+)?) ?([AP]M)?(?:Z|[-+]\d\d:?\d\d)?")
_MISSING = re.compile(r"nan?|#?n/a|null|none|[-*]|", re.IGNORECASE)
_SHEET_ERROR = re.compile(r"#(?:N/A|[A-Z/0]{3,}[!?])")  # Such as #DIV/0!, which starts no comment.
_DAMAGED = re.compile(rf"{_SHEET_ERROR.pattern}|\?+|[-+]?\d*[.,]\d\S*")


class Table(NamedTuple):
    """Samples under some lines of words.

    Attributes:
        opening: Those lines.
        columns: The columns of numbers or times, by their place in a row. They have no names yet.
        separator: None for spaces.
        has_words: Whether other columns hold remarks.
        damaged: The number of each opening line that looks like a damaged row of samples.
    """

    opening: list[str]
    columns: dict[int, Column]
    separator: str | None
    has_words: bool = False
    damaged: tuple[int, ...] = ()


class _Layout(NamedTuple):
    separator: str | None
    has_decimal_commas: bool
    numbers: list[int]
    times: list[int]
    filled: list[int]  # Of those, the places that have a value in every probed row.
    has_words: bool

    def value(self, cells: list[str], place: int) -> float | None:
        """Returns a cell's value: NaN if it is empty, and None if it is no number or time."""
        cell = cells[place] if place < len(cells) else ""
        value = _seconds(cell) if place in self.times else _number(cell, self.has_decimal_commas)
        return math.nan if value is None and _MISSING.fullmatch(cell) else value

    def fits(self, line: str) -> bool:
        cells = split_cells(line, self.separator)
        is_filled = all(place < len(cells) and cells[place] for place in self.filled)
        is_row = is_filled and all(self.value(cells, place) is not None for place in self.filled or self.numbers)
        return is_row and not line.lstrip().startswith(("#", "%")) and not stated_rates(line[:200])

    def is_damaged(self, line: str) -> bool:
        """Tells a row of samples with a faulty cell from a line of the header."""
        cells = split_cells(line, self.separator)
        faults = [cells[place] for place in self.numbers + self.times if self.value(cells, place) is None]
        faults += _SHEET_ERROR.findall(line)
        return bool(faults) and all(map(_DAMAGED.fullmatch, faults)) and not stated_rates(line[:200])


def read_table(path: Path, text: str, first_line: int = 1) -> Table:
    """Reads a row per sample, or a row per channel. `first_line` is the number of the text's first line in its file."""
    head = text.split("\n", MOST_OPENING_LINES + _PROBED_ROWS)[: MOST_OPENING_LINES + _PROBED_ROWS]
    rows = [line for line in head if _has_content(line)]
    if rows and (table := _read_wide(path, head, rows[-1])):
        return table
    layout = _layout(path, rows[-min(_PROBED_ROWS, len(rows) // 2 + 1) :])
    fits = {n: layout.fits(line) for n, line in enumerate(head[:MOST_OPENING_LINES]) if _has_content(line)}
    if not any(fits.values()):
        raise _no_samples(path)
    # A header may hold a few lines of bare numbers, but words after more of them are a fault in the samples.
    start = last_words = -1
    for count, n in enumerate(n for n in fits if fits[n]):
        if count > 3:
            break
        words = max((m for m in fits if m < n and not fits[m]), default=-1)
        start, last_words = (n, words) if start < 0 or words > last_words else (start, last_words)
    body = text.split("\n", start)[-1]
    columns = _read_plain(body, layout) or _read_rows(path, body, layout, first_line + start)
    damaged = tuple(first_line + n for n in fits if n < start and layout.is_damaged(head[n]))
    return Table(head[:start], columns, layout.separator, layout.has_words, damaged)


def split_cells(line: str, separator: str | None) -> list[str]:
    """Splits a line, keeping together what is quoted."""
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(
            csv.reader([line if separator else line.strip()], delimiter=separator or " ", skipinitialspace=True)
        )
    else:
        cells = line.split(separator)
    return [cell.strip(" \t,;\"'") for cell in cells]


def _has_content(line: str) -> bool:
    line = line.lstrip()
    return bool(line.strip(' \t,;|"')) and (not line.startswith("#") or bool(_SHEET_ERROR.match(line)))


def _no_samples(path: Path) -> InputError:
    return InputError(f"{path}: not readable as audio, nor as a column of samples")


def _number(cell: str, has_decimal_commas: bool) -> float | None:
    if "," in cell:
        group = "." if has_decimal_commas else ","
        if group in cell and not re.match(rf"[-+]?[1-9]\d{{0,2}}(\{group}\d{{3}})+(?!\d)", cell):
            return None
        cell = cell.replace(group, "").replace(",", ".")
    try:
        return None if "_" in cell else float(cell)
    except ValueError:
        is_grouped = re.fullmatch(r"[-+]?\d{1,3}([ '’\u202f]\d{3})+(\.\d+)?", cell)
        return float(re.sub(r"[^-\d.]", "", cell)) if is_grouped else None


def _seconds(cell: str) -> float | None:
    if not (match := _CLOCK.fullmatch(cell)):
        return None
    hours = int(match[1] or 0) % 12 + 12 * (match[4] == "PM") if match[4] else int(match[1] or 0)
    return 3600 * hours + 60 * int(match[2]) + float(match[3].replace(",", "."))


def _separators(rows: list[str]) -> Iterator[str | None]:
    """Yields the possible separators, the likeliest first."""
    inner = [row.partition("#")[0].rstrip(" \t,;") for row in rows]
    common = [mark for mark in "\t;|," if 2 * sum(mark in row for row in inner) > len(rows)]
    yield from (mark for mark in common if mark != ",")
    # Alone, a comma is a decimal mark if whole numbers are not so written.
    text = "\n".join(inner)
    is_decimal = not re.search(r'[."]', text) and (
        re.search(r"\d +[-+]?\d", text)
        or (not re.search(r",.*,|,\s*[-+]", text) and re.search(r"(?<!\d)-0,|,0\d", text))
    )
    yield from [None, ","] if is_decimal or "," not in common else [",", None]
    yield from "\t;"


def _layout(path: Path, rows: list[str]) -> _Layout:
    """Tells each column's kind from rows that lie well below any header."""
    for separator in _separators(rows):
        cells = [split_cells(row.partition("#")[0], separator)[:_MOST_COLUMNS] for row in rows]
        columns = list(itertools.zip_longest(*cells, fillvalue=""))
        numeric = [cell for column in columns for cell in column if re.fullmatch(r"[-+]?[\d.,]+(?i:e[-+]?\d+)?", cell)]
        with_comma = [cell for cell in numeric if "," in cell]
        may_group = all(re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?", cell) for cell in with_comma)
        is_decimal = not may_group or not any(re.fullmatch(r"[^.]*\.\d+", cell) for cell in numeric)
        if with_comma and may_group and is_decimal and any(re.fullmatch(r"-?\d{3}", cell) for cell in numeric):
            raise InputError(f"{path}: {with_comma[0]} may have a decimal comma or thousands; save it without grouping")
        numbers, times, filled, has_words = [], [], [], False
        for place, column in enumerate(columns):
            given = [cell for cell in column if cell.lower() == "nan" or not _MISSING.fullmatch(cell)]
            if sum(_number(cell, is_decimal) is not None for cell in given) > 0.8 * len(given):
                numbers.append(place)
            elif sum(_seconds(cell) is not None for cell in given) > 0.8 * len(given):
                times.append(place)
            else:
                has_words |= bool(given)
                continue
            filled += [place] * (len(given) > 0.9 * len(column))
        if numbers:
            return _Layout(separator, is_decimal and bool(with_comma), numbers, times, filled, has_words)
    raise _no_samples(path)


def _read_wide(path: Path, head: list[str], last: str) -> Table | None:
    """Reads a table that has a row per channel."""
    separator = next((mark for mark in "\t;," if mark in last.rstrip(" \t,;")), None)
    if len(last.split(separator, FEWEST_SAMPLES)) < FEWEST_SAMPLES:
        return None
    rows = [n for n, line in enumerate(head) if len(line.split(separator, FEWEST_SAMPLES)) >= FEWEST_SAMPLES]
    if len(rows) < FEWEST_SAMPLES and (error := _SHEET_ERROR.search("".join(head[n] for n in rows))):
        raise InputError(f"{path}: expected a number, and not {error[0]!r}")
    lines = (head[n].replace('"', "").strip(" \t,;") for n in rows)
    try:
        values = np.loadtxt(
            (x if separator == "," else x.replace(",", ".") for x in lines), delimiter=separator, ndmin=2
        )
    except ValueError:
        return None
    is_wide = len(values) < FEWEST_SAMPLES
    return Table(head[: rows[0]], {n: Column("", row) for n, row in enumerate(values)}, separator) if is_wide else None


def _read_plain(body: str, layout: _Layout) -> dict[int, Column] | None:
    """Reads a table of nothing but numbers, quickly."""
    if layout.times or layout.has_words or (layout.has_decimal_commas and layout.separator == ","):
        return None
    if _SHEET_ERROR.search(body):
        return None
    lines: Iterable[str] = (line.rstrip(" \t,;\n") for line in _lines(body))
    try:
        lines = (line.replace(",", ".") for line in lines) if layout.has_decimal_commas else lines
        values = np.loadtxt(lines, delimiter=layout.separator, ndmin=2)
    except ValueError:
        return None
    return {place: Column("", column) for place, column in enumerate(values.T)}


def _read_rows(path: Path, body: str, layout: _Layout, first_line: int) -> dict[int, Column]:
    places = sorted(layout.numbers + layout.times)
    values, faults, strays = {place: array.array("d") for place in places}, dict.fromkeys(places, ""), []
    for number, line in enumerate(_lines(body), start=first_line):
        if not _has_content(line):
            continue
        cells = split_cells(line if '"' in line else re.sub("#(?![A-Z/0]{3}).*", "", line), layout.separator)
        row = [layout.value(cells, place) for place in places]
        beyond = "" if layout.has_words or layout.separator else "".join(cells[places[-1] + 1 :][:1])
        if all(value is None or math.isnan(value) for value in row) and None in row:
            strays.append(number)
        elif strays or _number(beyond, layout.has_decimal_commas) is not None:
            strays += [number] * (_MOST_CLOSING_LINES + 1)
        else:
            for place, value in zip(places, row, strict=True):
                values[place].append(math.nan if value is None else value)
                if value is None and not faults[place]:
                    faults[place] = f"line {number}: expected a number, and not {cells[place][:20]!r}"
        if len(strays) > _MOST_CLOSING_LINES:
            raise InputError(f"{path}, line {strays[0]}: expected {len(places)} numbers, as above it")
    if strays:
        notices.warn(path, f"the words from line {strays[0]} on are passed over")
    columns = {place: Column("", np.frombuffer(values[place]), fault=faults[place]) for place in places}
    return columns | {place: Column(TIME_OF_DAY, _past_midnight(columns[place].values)) for place in layout.times}


def _lines(text: str) -> Iterator[str]:
    """Yields a text's lines. A list of them all would take many times the text's memory."""
    start = 0
    while start < len(text):
        stop = text.find("\n", start + io.DEFAULT_BUFFER_SIZE) + 1 or len(text)
        yield from text[start:stop].removesuffix("\n").split("\n")
        start = stop


def _past_midnight(seconds: np.ndarray) -> np.ndarray:
    """Unwraps a time of day, which starts again each hour, half day or day."""
    steps = np.diff(seconds, prepend=seconds[:1])
    return seconds + np.cumsum(sum(turn * (np.abs(steps + turn) <= 1) for turn in (3600, DAY // 2, DAY)))
