"""A sheet's cell: where it is, the number that it holds, and whether it stands for a missing value."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

ADVICE = "correct it, or if it is unknown empty the cell or declare it in --missing_codes"
NULL_FLAVOURS = {"unk", "asku", "nask", "navu"}  # HL7's reasons for a missing value, which REDCap exports.
SHORT_NULL_FLAVOURS = {"ni", "nav", "msk", "np", "inv", "der", "unc"}  # These also abbreviate other things.
_MISSING = re.compile(r"nan|n/?a|null|-|#[a-z/0]+[!?]|#n/a")  # As pandas, R and Excel write it.
_GROUPED = r"[+-]?[1-9]\d{{0,2}}({0}\d{{3}})+({1}\d*)?"  # With a mark between thousands, and a decimal one.
_WITH_UNIT = re.compile(r"('?[+−-]?[.,]?\d(?:[\d.,'’ ]*\d)?) ?((?:[^\W\d_]|[%°]|/[^\W\d])(?:\D|(?<=m)[23]|1[.,]73)*)")
_NO_UNIT = re.compile(r"[abce]|st|nd|rd|th|.*\b(or|and|to|plus)\b.*|.*[+<>]")  # As in 2a, 3rd and `5 or more`.
_YEARS = "y", "yr", "yrs", "years", "year", "yo", "y/o"
_MOST_ROWS_NAMED = 10


class Cell(NamedTuple):
    """A cell's text and its place.

    Attributes:
        name: What the study calls the column.
        text: The content, with its spacing tidied.
        sheet: The file or table that holds it.
        heading: The column's heading, as written.
        row: The row's number, or its name in a table that has no numbers.
        is_unknown: Whether Python gave None or NaN, or it holds one of the `missing_codes`. That never means no.
        missing_codes: Those that the user has declared for its column.
        is_carried: Whether it stands in for an empty cell in another row of its patient.
    """

    name: str
    text: str
    sheet: str
    heading: str
    row: Any
    is_unknown: bool = False
    missing_codes: tuple[str, ...] = ()
    is_carried: bool = False

    @property
    def place(self) -> str:
        """The sheet, row and column, with which a message about the cell begins."""
        return place_of([self])

    @property
    def value(self) -> str:
        """The `value_of` its text, or "" if it is unknown."""
        return "" if self.is_unknown else value_of(self.text)


class ReadColumns(dict[str, Any]):
    """A recording's values by column, with the `cells` that they were read from.

    A few new rows cannot show how their column was read in training, so a trained run looks at the cells too.
    """

    def __init__(self, values: Any = (), cells: Mapping[str, Cell] | None = None) -> None:
        super().__init__(values)
        self.cells = dict(cells or {})


class Remarks(NamedTuple):
    """What the readers tell the user: `notes` on how they read a column, and `doubts` that need checking."""

    notes: list[str]
    doubts: list[str]


def place_of(cells: Sequence[Cell]) -> str:
    """Names the sheet, rows and column of some cells."""
    rows = list(dict.fromkeys(cell.row for cell in cells if cell.sheet == cells[0].sheet))
    shown = ", ".join(map(str, (sorted(rows) if all(isinstance(r, int) for r in rows) else rows)[:_MOST_ROWS_NAMED]))
    more = f" and {len(rows) - _MOST_ROWS_NAMED} more" * (len(rows) > _MOST_ROWS_NAMED)
    return f"{cells[0].sheet}, row{'s' * (len(rows) > 1)} {shown}{more}, column {cells[0].heading!r}"


def without_folders(messages: Iterable[str], sheets: Iterable[Path]) -> tuple[str, ...]:
    """Shortens each sheet's path to its name, in messages that are stored and may be published.

    Examples:
        >>> without_folders(["ward/echo.csv, row 2: odd"], [Path("ward/echo.csv")])
        ('echo.csv, row 2: odd',)
    """
    for sheet in sheets:
        messages = [message.replace(str(sheet), sheet.name) for message in messages]
    return tuple(dict.fromkeys(messages))


def value_of(text: str) -> str:
    """Returns a cell's text in lower case without a final full stop, or "" if it stands for a missing value."""
    return "" if _MISSING.fullmatch(text.casefold()) else text.casefold().rstrip(".")


def to_number(text: str) -> float | None:
    """Returns the finite number in a text, or None. The last point or comma is the decimal mark.

    Examples:
        >>> [to_number(text) for text in ("15,9", "1.234,5", "1 234", "−2e1", "45y", "1.2.3", "inf")]
        [15.9, 1234.5, 1234.0, -20.0, None, None, None]
    """
    text = text.lstrip("'").replace("−", "-")
    decimal = "," if text.rfind(",") > text.rfind(".") else "."
    thousands = "[ '’,]" if decimal == "." else "[ '’.]"
    if re.fullmatch(_GROUPED.format(thousands, re.escape(decimal)), text):
        text = re.sub(thousands, "", text)
    text = text.replace(",", ".")
    is_number = re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", text, re.IGNORECASE)
    return float(text) if is_number and math.isfinite(float(text)) else None


def split_unit(value: str) -> tuple[str, str]:
    """Splits a number from the unit after it. Anything else has no unit.

    Examples:
        >>> [split_unit(value) for value in ("71 years", "1,5cm2", "7", "2a", "2 y 3 m")]
        [('71', 'y'), ('1,5', 'cm2'), ('7', ''), ('2a', ''), ('2 y 3 m', '')]
    """
    found = _WITH_UNIT.fullmatch(value)
    if not found or _NO_UNIT.fullmatch(found[2]):
        return value, ""
    unit = found[2].replace(" ", "")
    return found[1], "y" if unit in _YEARS else re.sub(r"(?<=[a-z]{3})s$", "", unit)


def is_one_of(text: str, codes: Iterable[str]) -> bool:
    """Tells whether a text is one of the codes, in any case, or as a number in any spelling and with any unit."""
    written = text.casefold().lstrip("'")
    return any(
        written == code.casefold() or to_number(split_unit(written)[0]) == to_number(code) is not None for code in codes
    )
