"""Reading a study's column as classes, as numbers, or as whichever of the two it holds. None means missing."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from hsjax.data.records import DEVELOPMENT_FOLDS
from hsjax.data.sheets.class_names import is_healthy, is_plainly_healthy
from hsjax.data.sheets.columns import NO, SPLITS, YES, key_of
from hsjax.errors import InputError

_GROUPED = r"[+-]?[1-9]\d{{0,2}}({0}\d{{3}})+({1}\d*)?"  # With a mark between thousands, and a decimal one.
_ADVICE = "correct it, or empty the cell if it is unknown"
_TICKS = {"x", "✓"}
_MOST_MIXED_VALUES = 8
_GENERIC = re.compile("labels?|class(ification)?|diagnosis|category|target|condition|result|status|finding|outcome|")
_MINUS = re.compile("[-−–—]|-ve|\\(-\\)")
_PLUS = re.compile(r"\++|\+ve|\(\+\)")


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


def value_of(cell: str) -> str:
    """What pandas, R and Excel write for a missing value must not become one shared patient or class."""
    return "" if re.fullmatch(r"nan|n/?a|null|-|#[a-z/0]+[!?]|#n/a", cell.casefold()) else cell.casefold().rstrip(".")


def read_labels(headings: Sequence[str], columns: Sequence[Sequence[str]], numbers: Sequence[int]) -> list[str]:
    """Returns each row's class, or "". Marks that say only yes or no are named after their column."""
    if len(columns) > 1:
        return [_marked_class(headings, row, n) for n, *row in zip(numbers, *columns, strict=True)]
    name, cells = headings[0].casefold(), [cell.lstrip("'") for cell in columns[0]]
    if exported := [number for number, cell in zip(numbers, cells, strict=True) if re.match(r'[\[{][\[{ ]*"', cell)]:
        raise InputError(f"row {exported[0]}: the column {headings[0]!r} holds JSON; give each row one plain class")
    is_generic, asks_health = bool(_GENERIC.fullmatch(key_of(name))), is_healthy(name)
    if is_generic:
        yes, no = ("normal", "abnormal") if asks_health else ("positive", "negative")
    else:
        yes, no = name, "abnormal" if is_plainly_healthy(name) else "normal" if name == "murmur" else f"no {name}"
    if signs := read_signs(cells, yes, no):
        return signs
    values = [value_of(cell) for cell in columns[0]]
    if not asks_health and (is_generic or key_of(name) == "murmur" or not set(values) <= YES | NO):
        return values
    blank = "" if set(values) - YES - {""} else no  # A column of ticks leaves its other cells empty.
    return [yes if value in YES else blank if not value else no if value in {*NO, "-1"} else value for value in values]


def read_signs(cells: Sequence[str], yes: str, no: str) -> list[str]:
    """Reads a column of plus and minus signs. Any other column gives an empty list."""
    if not any(_PLUS.fullmatch(cell) for cell in cells):
        return []
    return [yes if _PLUS.fullmatch(cell) else no if _MINUS.fullmatch(cell) else value_of(cell) for cell in cells]


def _marked_class(headings: Sequence[str], cells: Sequence[str], number: int) -> str:
    if odd := [cell for cell in cells if value_of(cell) not in YES | NO]:
        raise InputError(f"row {number}: a column per class holds 0 or 1, and not {odd[0]!r}")
    marked = [heading.casefold() for heading, cell in zip(headings, cells, strict=True) if cell.casefold() in YES]
    if len(marked) > 1:
        raise InputError(f"row {number}: is of {' and '.join(marked)}; give columns that overlap as --targets")
    return marked[0] if marked else ""


def read_folds(folds: Sequence[str], splits: Sequence[str], numbers: Sequence[object]) -> list[str]:
    """Returns each row's fold, or "" for one that is still to be dealt. Folds 1 to 5 become 0 to 4."""
    cells = [
        SPLITS.get(split) or re.sub(r"^fold[ _-]*", "", fold) or split
        for fold, split in zip(folds, splits, strict=True)
    ]
    first = int("5" in cells and "0" not in cells)
    known = {str(int(fold) + first): fold for fold in DEVELOPMENT_FOLDS} | SPLITS
    is_given, is_numbered = any(cells), any(cell.isdecimal() for cell in cells)
    for number, cell in zip(numbers, cells, strict=True):
        if cell and cell not in known:
            raise InputError(
                f"row {number}: the fold must be one of 0 to 4 or 1 to 5, train, test or excluded, got {cell!r}; "
                "--fold_column=none deals new folds"
            )
        if is_given and (not cell or (is_numbered and not known[cell])):
            raise InputError(f"row {number}: has no fold, although other rows do")
    return [known.get(cell, "") for cell in cells]
