"""Samples as text, plain or as LabChart, AcqKnowledge, OpenSignals and Audacity export them."""

import contextlib
import itertools
import json
import re
from pathlib import Path

import numpy as np

from hsjax.errors import InputError
from hsjax.io import notices
from hsjax.io.lab_exports.columns import Block, Column, is_clock, is_rate_name, unit_in
from hsjax.io.lab_exports.text_headers import check_length, require_length, stated_rates
from hsjax.io.lab_exports.text_table import Table, read_table, split_cells
from hsjax.io.limits import RATES
from hsjax.io.text import text_of_start

MOST_BYTES = 10**9
_OPENING_CHARACTERS, _MOST_BLOCKS = 20_000, 1000
_DECIBELS = "holds levels in decibels (dB), which have lost their sign; export the samples on the linear scale"
_UNIT = re.compile(r"[(\[].*[)\]]|[mµμu]?v(olts?)?|pa|a\.?u\.?|db|counts?|adc|-|", re.IGNORECASE)
_ACQKNOWLEDGE = re.compile(r'/sample.*\n"?(\d{1,3}) channels?\b.*\n')
_SAMPLE_COUNTS = re.compile(r'^(.*\bCH\d+"?[ \t,;]*\n)((?:[ \t,;"]*+\d{3,12}+(?: samples)?)+[ \t,;"]*)$', re.MULTILINE)


def read_blocks(path: Path, *, size: int = -1) -> tuple[list[Block], bool]:
    """Returns each block's columns of numbers, and whether other columns hold words. `size` limits the bytes read."""
    text = _text(path, size)
    starts = [0, *(match.start() for match in re.finditer('\n"?Interval=', text))]
    if "ChannelTitle=" not in text[:_OPENING_CHARACTERS] or len(starts) > _MOST_BLOCKS:
        starts = [0]
    blocks: list[Block] = []
    has_words, first_line = False, 1
    for start, stop in itertools.pairwise([*starts, len(text)]):
        part = text[start:stop]
        if len(starts) == 1 or (part.lstrip('\n"').startswith("Interval=") and re.search(r'\n"?[-\d]', part)):
            block, block_has_words = _read_block(path, part, first_line, is_whole=size < 0)
            blocks, has_words = [*blocks, block], has_words or block_has_words
        first_line += part.count("\n")
    return blocks, has_words


def _text(path: Path, size: int) -> str:
    if size < 0 and path.stat().st_size > MOST_BYTES:
        raise InputError(f"{path}: too large; the limit for text is {MOST_BYTES // 10**9} GB, so cut it up")
    with open(path, "rb") as file:
        content = file.read(size)
    text = (text_of_start(content) or "").replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("−", "-").replace("\xa0", " ").rstrip("\x1a")
    if len(content) == size:
        text = text.rpartition("\n")[0] if text.count("\n") > 1 else text.rstrip("-+.eE")  # The cut may halve a number.
    return text


def _read_block(path: Path, text: str, first_line: int, *, is_whole: bool) -> tuple[Block, bool]:
    start, counts = text[:_OPENING_CHARACTERS], []
    if _ACQKNOWLEDGE.search(start) and (match := _SAMPLE_COUNTS.search(start)):  # That row would pass for a sample.
        text, counts = text[: match.end(1)] + text[match.end() :], [float(n) for n in re.findall(r"\d+", match[2])]
    if is_audacity := bool(re.search("Sample values on|Left (and|channel) .*[Rr]ight", start)):
        text = re.sub(r"(?m)^(Left|Right) Channel\.[ \t,;]*$|\b[LR]: ", "", text)
    if is_whole and (re.search(r"\b(on|in) dB scale|\[-inf\]", start)):
        raise InputError(f"{path}: {_DECIBELS}")
    table = read_table(path, text, first_line)
    if is_whole and table.damaged:
        notices.warn(path, f"line {table.damaged[0]} holds a damaged row, so the samples start after it")
    opening = "\n".join(line[:_OPENING_CHARACTERS] for line in table.opening).replace('"', "")
    named = _labchart(table) or _acqknowledge(table) or _opensignals(table) or _headed(table)
    columns = [table.columns[place]._replace(name=table.columns[place].name or named[place]) for place in named]
    # Beside words, a column of rates belongs to a list of files.
    rate_columns = [
        column for column in columns if is_rate_name(column.name) and not table.has_words and not np.ptp(column.values)
    ]
    rates = stated_rates(opening) | {float(column.values[0]) for column in rate_columns if column.values[0] >= RATES[0]}
    columns = [column for column in columns if not any(column is other for other in rate_columns)]
    if is_audacity and is_whole:
        columns = _audacity(path, columns, opening)
    if is_whole and columns:
        rows = len(columns[0].values)
        check_length(path, opening, rows, sum(not is_clock(*column[:2]) for column in columns), rates)
        if counts:
            require_length(path, [max(counts)], rows)
    return [
        column._replace(rates=rates, fault=column.fault or _DECIBELS * _is_in_decibels(column)) for column in columns
    ], table.has_words


def _is_in_decibels(column: Column) -> bool:
    """Tells whether a column holds levels in decibels, as Audacity exports by default and without a header.

    Such levels are negative, and dip far at each zero crossing.
    """
    if re.search(r"\bdb(fs)?\b", column.name.lower().replace("_", " ")):
        return True
    x = column.values[:100_000]
    if not (len(x) and np.isfinite(x).all() and -200 < x.min() <= x.max() <= 0 and (x % 1).any()):
        return False
    low, middle, high = np.percentile(x, [0.1, 50, 99.9])
    return bool(middle - low > max(25, 0.7 * (high - middle)) and x.std() > 4)


def _last_places(table: Table, names: list[str], leading: str) -> dict[int, str]:
    """Gives the names to the last columns. Those before them keep the time."""
    first = max(max(table.columns) + 1 - len(names), 0)
    return {place: names[place - first] if place >= first else leading for place in table.columns}


def _labchart(table: Table) -> dict[int, str] | None:
    """Names the columns from a LabChart header."""
    line = next((line for line in table.opening if line.lstrip('"').startswith("ChannelTitle=")), None)
    if line is None:
        return None
    return _last_places(table, split_cells(line.rstrip(" \t,;"), "\t" if "\t" in line else table.separator)[1:], "time")


def _acqknowledge(table: Table) -> dict[int, str] | None:
    """Names the columns from an AcqKnowledge header, which has a line for each channel's name and one for its unit."""
    opening = "\n".join(table.opening) + "\n"
    if not (match := _ACQKNOWLEDGE.search(opening)):
        return None
    lines, count = opening[match.end() :].split("\n"), int(match[1])
    heading = "".join(split_cells("".join(lines[2 * count : 2 * count + 1]), table.separator)[:1])
    names = [line.strip(' \t,;"') for line in lines[: 2 * count : 2]]
    return _last_places(table, names, heading if unit_in(heading) else "time") if len(names) == count else None


def _opensignals(table: Table) -> dict[int, str] | None:
    """Names the columns from OpenSignals' JSON header. Each device has a counter, digital lines, and then sensors."""
    for line in table.opening:
        with contextlib.suppress(ValueError, TypeError, KeyError, AttributeError, RecursionError):
            names, place = {}, 0
            devices = json.loads(
                line[line.index("{") : line.rindex("}") + 1].replace('""', '"', -('{""' in line))
            ).values()
            for device in sorted(devices, key=lambda device: device.get("position", 0)):
                place += len(device["column"])
                sensors = device.get("sensor") or ["RAW"] * len(device["label"])
                for n, (label, sensor) in enumerate(zip(device["label"], sensors, strict=True), place - len(sensors)):
                    names[n] = str(label) if sensor in ("RAW", label) else f"{label} {sensor}"
            if names and set(names) <= set(table.columns):
                return names
    return None


def _headed(table: Table) -> dict[int, str]:
    """Takes the names from the nearest line that has a cell per column, and any units from the line below."""
    width, units = max(table.columns) + 1, [""] * (max(table.columns) + 1)
    for line in [line for line in table.opening if line.strip(" \t,;")][:-8:-1]:
        line = line.lstrip("#%/ ").removeprefix("; ")
        separator = next((mark for mark in (table.separator, *",;\t") if mark and mark in line), None)
        cells = [line.strip(' \t,;"')] if width == 1 and not separator else split_cells(line, separator)
        if not stated_rates(line) and any(re.fullmatch(r"[-+]?\d*[.,]\d+(e[-+]?\d+)?", cell.lower()) for cell in cells):
            continue  # A damaged first row must not cost the time its unit.
        if len(cells) < width or (not separator and len(cells) > width and not table.has_words) or stated_rates(line):
            break
        if width == 1 and (len(cells[0].split()) > 2 or re.search(r"[:=]|\b\d", line)):
            break  # A title or a setting.
        is_units = all(_UNIT.fullmatch(cell) or (unit_in(cell) and len(cell.split()) == 1) for cell in cells[:width])
        names = {
            place: f"{cells[place]} ({unit})" if (unit := units[place].strip("()[]")) else cells[place]
            for place in table.columns
        }
        if not is_units or any(units):
            return {place: "" if name.isdecimal() else name for place, name in names.items()}
        units = cells
    return {place: units[place] for place in table.columns}


def _audacity(path: Path, columns: list[Column], opening: str) -> list[Column]:
    """Splits Audacity's stereo layouts: alternate lines, one channel after the other, or both on one line."""
    if is_stacked := re.search("alternate lines|channel first", opening):
        if len(columns[0].values) % 2:
            raise InputError(f"{path}: its header states two channels, but it has an odd number of rows")
        by_side = [x.reshape(2, -1) if "first" in is_stacked[0] else x.reshape(-1, 2).T for _, x, *_ in columns]
        columns = [
            column._replace(values=x[side]) for side in (0, 1) for column, x in zip(columns, by_side, strict=True)
        ]
    clocks = [column._replace(name="") for column in columns if is_clock("", column.values)]
    signals = [column for column in columns if not is_clock("", column.values)]
    names = ["left", "right"] if len(signals) == 2 else [""] * len(signals)
    return clocks[:1] + [column._replace(name=name) for column, name in zip(signals, names, strict=True)]
