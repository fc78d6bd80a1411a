"""How releases 0.2 and 0.3 read a sheet's one label, and 0.3 a covariate. A run that began so keeps that reading."""

import re
from collections.abc import Sequence

_YES, _NO = {"1", "true", "yes", "y", "x", "+", "✓"}, {"0", "false", "no", "n", "-", ""}
_PLUS, _MINUS = re.compile(r"\++|\+ve|\(\+\)"), re.compile(r"[-−–—]|-ve|\(-\)")


def read_label_column(cells: Sequence[str], yes: str, no: str, *, keeps_words: bool, asks_health: bool) -> list[str]:
    """Returns each row's class, or "".

    Args:
        cells: The column.
        yes: The class of a cell that says yes.
        no: The class of a cell that says no.
        keeps_words: Whether words such as `1` and `no` name themselves instead.
        asks_health: Whether a yes means that nothing was found.
    """
    signs = [cell.lstrip("'") for cell in cells]
    if any(map(_PLUS.fullmatch, signs)):
        return [yes if _PLUS.fullmatch(cell) else no if _MINUS.fullmatch(cell) else _value(cell) for cell in signs]
    values = list(map(_value, cells))
    if not asks_health and (keeps_words or not set(values) <= _YES | _NO):
        return values
    blank = "" if set(values) - _YES - {""} else no
    return [yes if v in _YES else blank if not v else no if v in {*_NO, "-1"} else v for v in values]


def read_one_hot(headings: Sequence[str], columns: Sequence[Sequence[str]]) -> list[str]:
    """Returns the heading of the column that says yes in each row, or ""."""
    return [
        next((heading.casefold() for heading, cell in zip(headings, row, strict=True) if cell.casefold() in _YES), "")
        for row in zip(*columns, strict=True)
    ]


def read_categories(cells: Sequence[str]) -> list[str | None]:
    """Reads a covariate that is not mostly numbers. Units made categories, and all grades of `+` were one."""
    has_signs = any(map(_PLUS.fullmatch, cells))
    return [(category(cell) if has_signs else _value(cell)) or None for cell in cells]


def category(cell: str) -> str:
    """Returns the category that a covariate's cell was, in a column that may have signs."""
    return "+" if _PLUS.fullmatch(cell) else "-" if _MINUS.fullmatch(cell) else _value(cell)


def _value(cell: str) -> str:
    return "" if re.fullmatch(r"nan|n/?a|null|-|#[a-z/0]+[!?]|#n/a", cell.casefold()) else cell.casefold().rstrip(".")
