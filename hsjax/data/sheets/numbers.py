"""Reading a column of numbers: its unit, its decimal mark, and its words for a missing value."""

import collections
import re
import statistics
from collections.abc import Mapping, Sequence

from hsjax.data.sheets.cells import (
    ADVICE,
    NULL_FLAVOURS,
    SHORT_NULL_FLAVOURS,
    Cell,
    Remarks,
    place_of,
    split_unit,
    to_number,
)
from hsjax.data.sheets.outliers import looks_like_a_code
from hsjax.errors import InputError
from hsjax.io.tables import as_written

CENSORED = re.compile(r"([<>≤≥~≈]=?|under |over |below |above ) ?[+−-]?[.,]?\d.*|[\d.,]+ ?\+|[pn]inf|trc|qs")
# Among numbers these can mean nothing else. Stata writes `.a` to `.z`.
_NO_NUMBER = re.compile(
    "|".join(sorted(NULL_FLAVOURS | SHORT_NULL_FLAVOURS))
    + r"|oth|unknown|missing|n\.a|not (known|done|asked|available|applicable|recorded|measured)|\.[a-z]|[–—−]|--+"
)
_UNCLEAR = re.compile(r"'?[+−-]?[1-9]\d{0,2}[.,]\d{3}")
_OTHER_SCALE = 5  # A whole number that is so many times the typical `4.222` shows that to be thousands.


def means_no_number(value: str) -> bool:
    """Tells whether a word in a column of numbers stands for a missing one."""
    return bool(_NO_NUMBER.fullmatch(value))


def read_numbers(column: Sequence[Cell], remarks: Remarks | None = None) -> list[float | None]:
    """Reads a column of numbers, which may all have one unit. Anything else in it is refused."""
    remarks = remarks or Remarks([], [])
    note_missing([cell for cell in column if means_no_number(cell.value)], remarks)
    parts = {cell: split_unit(cell.value) for cell in column if cell.value and not means_no_number(cell.value)}
    numbers = {}
    for cell, (text, _) in parts.items():
        if CENSORED.fullmatch(cell.value):
            raise InputError(
                f"{cell.place}: {cell.text!r} is not a number but a limit; write the number that you want used for "
                "it, or declare it in --missing_codes"
            )
        is_grouped = re.fullmatch(r"[1-9]\d{0,2}([.,])\d{3}(\1\d{3})+", text)  # Two such marks cannot be decimal.
        if (number := to_number(re.sub("[.,]", "", text) if is_grouped else text)) is None:
            raise InputError(f"{cell.place}: {cell.text!r} is not a number; {ADVICE}")
        numbers[cell] = number
    measured = {cell: part for cell, part in parts.items() if part[1] or not looks_like_a_code(numbers[cell])}
    _require_one_unit({cell: unit for cell, (_, unit) in measured.items() if unit or numbers[cell]}, remarks)
    texts = {cell: text if unit else as_written(cell.text).rstrip(".") for cell, (text, unit) in measured.items()}
    _require_clear_marks(texts, numbers, remarks)
    return [numbers.get(cell) for cell in column]


def note_missing(cells: Sequence[Cell], remarks: Remarks) -> None:
    """Notes that these cells were taken for missing values."""
    if cells:
        texts = ", ".join(map(repr, sorted({cell.text for cell in cells})))
        remarks.notes.append(f"{place_of(cells)}: read as missing: {texts}")


def _require_one_unit(units: Mapping[Cell, str], remarks: Remarks) -> None:
    if not any(units.values()):
        return
    ((usual, _),) = collections.Counter(units.values()).most_common(1)
    example = next(cell for cell, unit in units.items() if unit == usual)
    if odd := next((cell for cell, unit in units.items() if unit != usual), None):
        raise InputError(
            f"{odd.place}: {odd.text!r} is not a number in the unit of {example.text!r} in row {example.row}; give "
            "every number the same unit, or none"
        )
    remarks.notes.append(f"{example.sheet}, column {example.heading!r}: read as numbers, without the unit {usual!r}")


def _require_clear_marks(texts: Mapping[Cell, str], numbers: Mapping[Cell, float], remarks: Remarks) -> None:
    """Refuses `1,234` unless other cells show a decimal comma, and `1.234` if others speak against a decimal point."""
    if not (unclear := [cell for cell, text in texts.items() if _UNCLEAR.fullmatch(text)]):
        return
    clear = {cell: text for cell, text in texts.items() if not _UNCLEAR.fullmatch(text)}
    marks = {
        found[1] for text in clear.values() if (found := re.search(r"([.,])\d+$", text)) and text.count(found[1]) == 1
    }
    typical = statistics.median(abs(numbers[cell]) for cell in unclear)
    has_larger = "." not in marks and any(abs(numbers[cell]) > _OTHER_SCALE * typical for cell in clear)
    for cell in unclear:
        if marks != {","} if "," in texts[cell] else "," in marks or has_larger:
            raise InputError(
                f"{cell.place}: {as_written(cell.text)!r} could be a decimal or a number of thousands; write decimals "
                "with a point, and thousands without a mark"
            )
    if not marks:
        first = unclear[0]
        remarks.notes.append(f"{first.place}: the point in {as_written(first.text)!r} and its like is read as decimal")
