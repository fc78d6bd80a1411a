"""Annotation files of start, end and state: writing them, and finding and reading those that a user has corrected."""

import collections
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hsjax.analysis.beats.marked_states import MarkedStates
from hsjax.data.sheets.columns import key_of
from hsjax.data.sheets.values import to_number
from hsjax.errors import InputError
from hsjax.io.tables import SHEET_SUFFIXES, Table, read_tables
from hsjax.io.text import read_text

_NAMES = "", "S1", "systole", "S2", "diastole"
# Patterns of a state's name and of a column's heading, without case or punctuation.
_STATES = (
    "none|noise|noisy|unusable|un(labell?ed|annotated)|art[ei]fact",
    "s1",
    "sys(tol(e|ic))?",
    "s2",
    "dia(stol(e|ic))?",
)
_HEADINGS = (
    "(time|t)?(start|begin|onset|from).*|tmin",
    "(time|t)?(end|stop|offset).*|to|tmax",
    "state.*|label|text|phase",
)
_SUFFIXES = (*SHEET_SUFFIXES, ".txt", ".textgrid")
_PRAAT_INTERVAL = re.compile(r'xmin = (\S+)\s+xmax = (\S+)\s+text = "(.*)"')


def format_tsv(segments: np.ndarray) -> str:
    """Formats them as CirCor does, with a number for each state."""
    return "".join(f"{start:.3f}\t{end:.3f}\t{state:.0f}\n" for start, end, state in segments)


def format_audacity(segments: np.ndarray) -> str:
    """Formats a label track, for File > Import > Labels."""
    return "".join(f"{start:.6f}\t{end:.6f}\t{_NAMES[int(state)]}\n" for start, end, state in segments if state)


def format_textgrid(segments: np.ndarray) -> str:
    """Formats a TextGrid with one interval tier, in Praat's long text format. The rows must leave no gap."""

    def span(start: float, end: float) -> list[str]:
        return [f"xmin = {start:.6f}", f"xmax = {end:.6f}"]

    def block(heading: str, lines: list[str]) -> list[str]:
        return [heading, *(f"    {line}" for line in lines)]

    whole = span(segments[0, 0], segments[-1, 1])
    tier = ['class = "IntervalTier"', 'name = "state"', *whole, f"intervals: size = {len(segments)}"]
    for number, (start, end, state) in enumerate(segments, start=1):
        tier += block(f"intervals [{number}]:", [*span(start, end), f'text = "{_NAMES[int(state)]}"'])
    header = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", *whole, "tiers? <exists>", "size = 1"]
    return "".join(f"{line}\n" for line in header + block("item []:", block("item [1]:", tier)))


# Each format's file suffix and formatter.
FORMATS = {
    "tsv": (".tsv", format_tsv),
    "audacity": (".txt", format_audacity),
    "textgrid": (".TextGrid", format_textgrid),
}


class StateFiles:
    """Finds each recording's file of states, given that one file or a folder in which it has the recording's name.

    The folder may repeat the recordings' subfolders. A file that would serve two recordings serves neither.
    """

    def __init__(self, place: str | os.PathLike[str], names: Sequence[str]) -> None:
        self._place = Path(place).expanduser()
        if not self._place.exists():
            raise InputError(f"{place}: no such file or folder of states")
        if self._place.is_file() and len(names) > 1:
            raise InputError(f"{place}: holds the states of one recording; for {len(names)}, give a folder of them")
        by_name = collections.defaultdict(list)
        for path in sorted(self._place.rglob("*")):
            if path.suffix.lower() in _SUFFIXES:
                by_name[path.relative_to(self._place).with_suffix("").parts].append(path)
        self._files: dict[str, list[Path]] = {}
        self._owners: dict[Path, list[str]] = collections.defaultdict(list)
        for name in dict.fromkeys(names):
            whole = Path(os.path.abspath(name))
            tails = (form.parts[at:] for at in range(len(whole.parts)) for form in (whole, whole.parent / whole.stem))
            # A recording may itself be a table.
            others = ([path for path in by_name.get(tail, []) if path.resolve() != whole.resolve()] for tail in tails)
            self._files[name] = [self._place] if self._place.is_file() else next(filter(None, others), [])
            for path in self._files[name]:
                self._owners[path].append(name)

    def read(self, name: str) -> MarkedStates:
        """Reads the states of one of the recordings."""
        if not (files := self._files[name]):
            raise InputError(
                f"{name}: its states are missing, as there is no {self._place / Path(name).stem}.tsv; "
                "hsjax segment writes the model's"
            )
        if len(owners := self._owners[files[0]]) > 1:
            raise InputError(
                f"{name}: {files[0]} could be of {' or '.join(owners[:3])}; "
                "keep the states in subfolders that are named as the recordings' are"
            )
        first, *others = map(read_states, files)
        for other in others:
            ours, theirs = (marks.rows[marks.rows[:, 2] > 0] for marks in (first, other))
            if ours.shape != theirs.shape or not np.allclose(ours, theirs, atol=1e-3):
                raise InputError(f"{name}: {first.name} and {other.name} hold different states; keep the corrected one")
        return first


def read_states(path: Path) -> MarkedStates:
    """Reads any of `FORMATS`, as hsjax, Audacity, Praat or a spreadsheet saves it."""
    table = _praat_rows(path) if path.suffix.lower() == ".textgrid" else _table_rows(path)
    if not table:
        raise InputError(f"{path}: holds no states")
    rows = []
    for number, cells in table:
        start, end = (to_number(cell) for cell in [*cells, "", ""][:2])
        if start is None or end is None or any(cells[3:]):
            shown = " | ".join(cells)
            raise InputError(
                f"{path}, line {number}: expected a start and an end in seconds and a state, got {shown!r}"
            )
        if (state := _state_of(text := "".join(cells[2:]))) is None:
            raise InputError(
                f"{path}, line {number}: {text!r} is no state; write 1 or S1, 2 or systole, 3 or S2, 4 or diastole, "
                "or 0 or noise"
            )
        rows.append((start, end, state))
    return MarkedStates(str(path), np.array(rows, float), [f"line {number}" for number, _ in table])


def _state_of(text: str) -> int | None:
    if (number := to_number(text)) is not None:
        return int(number) if number in range(len(_STATES)) else None
    return next((state for state, pattern in enumerate(_STATES) if re.fullmatch(pattern, key_of(text))), None)


def _praat_rows(path: Path) -> Table:
    text = read_text(path).text
    found = _PRAAT_INTERVAL.finditer(text)
    return [(text.count("\n", 0, row.start()) + 1, [row[1], row[2], row[3].strip() or "0"]) for row in found]


def _table_rows(path: Path) -> Table:
    """Returns the rows of data, from the worksheet or with the separator that gives the most pairs of times."""
    tables = list(read_tables(path).tables)
    tables += [[(number, " ".join(cells).split()) for number, cells in table] for table in tables[1:2]]  # By spaces.

    def merit(table: Table) -> tuple[int, int]:
        timed = [cells for _, cells in table if len(cells) > 1 and None not in map(to_number, cells[:2])]
        return sum(len(cells) > 2 and not any(cells[3:]) for cells in timed), len(timed)

    return max(map(_body, tables), key=merit, default=[])


def _body(table: Table) -> Table:
    """Drops any title and header, and puts first the columns of start, end and state."""
    first = next((at for at, (_, cells) in enumerate(table) if _may_be_data(cells)), 0)
    above = [cells for _, cells in table[:first]]
    # Audacity gives the frequencies of a label's selection in a further row, after a backslash.
    body = [(n, cells) for n, cells in table[first:] if not cells[0].startswith("\\")]
    for header in above:
        named = [[at for at, cell in enumerate(header) if re.fullmatch(pattern, key_of(cell))] for pattern in _HEADINGS]
        if all(named):
            return [(n, ["".join(cells[at : at + 1]) for at, *_ in named]) for n, cells in body if cells != header]
    margin = min((next(at for at, cell in enumerate(cells) if cell) for _, cells in body), default=0)
    return [(number, cells[margin:]) for number, cells in body]


def _may_be_data(cells: list[str]) -> bool:
    """Tells a row from a title or a header, even if it has a mistyped time or another separator than the rest."""
    if cells == ["0", "1", "2"]:  # The header that pandas gives to columns without names.
        return False
    words = re.split("[ ;,]+", " ".join(cells).strip())
    numbers = [to_number(word) is not None for word in words]
    ends_in_state = len(words) > 2 and any(numbers[:-1]) and _state_of(words[-1]) is not None
    return sum(to_number(cell) is not None for cell in cells) > 1 or numbers[:2] == [True, True] or ends_in_state
