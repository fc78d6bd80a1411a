"""Reading the cells of a sheet's columns of labels and folds."""

import re
from collections.abc import Sequence

from hsjax.data.records import DEVELOPMENT_FOLDS
from hsjax.data.sheets.class_names import is_healthy, is_plainly_healthy
from hsjax.data.sheets.columns import NO, SPLITS, YES, key_of
from hsjax.errors import InputError

_GENERIC = re.compile("labels?|class(ification)?|diagnosis|category|target|condition|result|status|finding|outcome|")
_MINUS = re.compile("[-−–—]|-ve|\\(-\\)")
_PLUS = re.compile(r"\++|\+ve|\(\+\)")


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
