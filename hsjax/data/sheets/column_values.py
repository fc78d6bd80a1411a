"""Reading a study's column as classes, as numbers, or as whichever of the two it holds. None means missing."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from hsjax.data.sheets.class_names import is_healthy
from hsjax.data.sheets.columns import NO, YES
from hsjax.data.sheets.label_cells import read_signs, value_of
from hsjax.errors import InputError

_GROUPED = r"[+-]?[1-9]\d{{0,2}}({0}\d{{3}})+({1}\d*)?"  # With a mark between thousands, and a decimal one.
_ADVICE = "correct it, or empty the cell if it is unknown"
_TICKS = {"x", "✓"}
_MOST_MIXED_VALUES = 8


class Cell(NamedTuple):
    """A cell of the column that a study calls `name`, and where it is."""

    name: str
    text: str
    sheet: str
    heading: str
    row: Any

    @property
    def place(self) -> str:
        """Opens a message about it."""
        return f"{self.sheet}, row {self.row}, column {self.heading!r}"


def to_number(text: str) -> float | None:
    """Reads a finite number. Its last point or comma is the decimal one.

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


def read_numbers(column: Sequence[Cell]) -> list[float | None]:
    """The other cells tell whether `1,234` has a decimal comma. Where they do not, it is refused."""
    texts = {cell: text for cell in column if (text := value_of(cell.text))}

    def is_unclear(text: str) -> bool:
        return bool(re.fullmatch(r"'?[+−-]?[1-9]\d{0,2}[.,]\d{3}", text))

    marks = {found[1] for text in texts.values() if not is_unclear(text) and (found := re.search(r"([.,])\d+$", text))}
    numbers = {}
    for cell, text in texts.items():
        if is_unclear(text) and (marks != {","} if "," in text else "," in marks):
            raise InputError(
                f"{cell.place}: {cell.text!r} could be a decimal or a number of thousands; write decimals with a "
                "point, and thousands without a mark"
            )
        if (number := to_number(text)) is None:
            raise InputError(f"{cell.place}: {cell.text!r} is not a number; {_ADVICE}")
        numbers[cell] = number
    return [numbers.get(cell) for cell in column]


def read_facts(column: Sequence[Cell], *, may_mix: bool = False) -> Sequence[str | float | None]:
    """Reads numbers if most cells are, and otherwise text in lower case. `may_mix` takes a few of both as text."""
    texts = read_signs([cell.text for cell in column], "+", "-") or [value_of(cell.text) for cell in column]
    are_numbers = [to_number(text) is not None for text in texts if text]
    is_mixed = may_mix and not all(are_numbers) and len(set(texts)) <= _MOST_MIXED_VALUES
    if 2 * sum(are_numbers) > len(are_numbers) and not is_mixed:
        return read_numbers(column)
    return [text or None for text in texts]


def read_classes(column: Sequence[Cell], doubts: list[str]) -> Sequence[str | None]:
    """Marks that say only yes or no are named after their column. Any other text is a class."""
    if not column:
        return []
    name = column[0].heading.lower()
    texts = read_signs([cell.text.lstrip("'") for cell in column], "yes", "no") or [value_of(c.text) for c in column]
    texts = [f"{number:.0f}" if (number := to_number(text)) in (0, 1) else text for text in texts]
    filled = [text for text in texts if text]
    odd = [cell for cell, text in zip(column, texts, strict=True) if text not in YES | NO]
    is_binary = set(filled) & YES and set(filled) & NO and not any(to_number(cell.text) for cell in odd)
    if is_binary and 0 < len(odd) <= len(filled) / (3 if {"0", "1"} <= set(filled) else 10):
        raise InputError(f"{odd[0].place}: {odd[0].text!r} is neither yes nor no; {_ADVICE}")
    if odd and is_healthy(name):  # Left as it is, a yes would pass for the disease.
        return [name if text in YES else f"no {name}" if text in {*NO, "-1"} - {""} else text or None for text in texts]
    if odd or re.fullmatch("labels?|class|target", name):
        return [text or None for text in texts]
    blanks = [cell for cell in column if not cell.text]
    are_ticks = bool(filled and blanks) and set(filled) <= YES
    if are_ticks and not set(filled) <= _TICKS:
        doubts.append(
            f"{blanks[0].place}: no cell of this column says no, so its empty cells are taken to; write 0 in them"
        )
    return [
        name if text in YES else f"no {name}" if text or (are_ticks and not cell.text) else None
        for cell, text in zip(column, texts, strict=True)
    ]
