"""The one reader of values: a column's cells as classes, numbers, covariates or folds.

Every reader takes a whole column, because a cell's meaning can depend on the others. None means missing.
"""

import collections
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from hsjax.data.records import DEVELOPMENT_FOLDS
from hsjax.data.sheets.class_names import is_healthy
from hsjax.errors import InputError

_TICKS = {"x", "✓"}
YES, NO = {"1", "true", "yes", "y", "+", *_TICKS}, {"0", "false", "no", "n", "-", ""}
SPLITS = {
    **dict.fromkeys(("train", "training", "dev", "development", "val", "valid", "validation"), ""),
    **dict.fromkeys(("test", "testing", "holdout", "hold-out", "hold out", "held out", "held-out"), "test"),
    **dict.fromkeys(("heldout", "eval", "evaluation"), "test"),
    **dict.fromkeys(("exclude", "excluded"), "excluded"),
}
_MISSING = re.compile(r"nan|n/?a|null|-|#[a-z/0]+[!?]|#n/a")  # As pandas, R and Excel write it.
_PLUS = re.compile(r"\++|\+ve|\(\+\)")
_MINUS = re.compile(r"[-−–—]|-ve|\(-\)")
_JSON = re.compile(r"""'*[\[{][\[{ ]*\"""")
_GROUPED = r"[+-]?[1-9]\d{{0,2}}({0}\d{{3}})+({1}\d*)?"  # With a mark between thousands, and a decimal one.
_CLASS_HEADINGS = "label", "labels", "class", "target"  # Their cells name classes, and answer no question.
_MOST_MIXED_VALUES = 8
_ADVICE = "correct it, or empty the cell if it is unknown"


class Cell(NamedTuple):
    """A cell's text and its place.

    Attributes:
        name: What the study calls the column.
        text: The content, with its spacing tidied.
        sheet: The file or table that holds it.
        heading: The column's heading, as written.
        row: The row's number, or its name in a table that has no numbers.
        is_unknown: Whether Python gave None or NaN, which never means no.
    """

    name: str
    text: str
    sheet: str
    heading: str
    row: Any
    is_unknown: bool = False

    @property
    def place(self) -> str:
        """The sheet, row and column, with which a message about the cell begins."""
        return f"{self.sheet}, row {self.row}, column {self.heading!r}"


class AnswerNames(NamedTuple):
    """The classes that a yes and a no become. With `keeps_words`, words such as `1` and `no` name themselves."""

    yes: str
    no: str
    keeps_words: bool = False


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


def read_numbers(column: Sequence[Cell]) -> list[float | None]:
    """Reads a column of numbers. `1,234` is refused unless other cells show that the comma is decimal."""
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


def read_numbers_or_categories(column: Sequence[Cell], *, may_mix: bool = False) -> Sequence[str | float | None]:
    """Reads a covariate or a subgroup: as numbers if most cells are numbers, and otherwise as text in lower case.

    With `may_mix`, a column of a few different numbers and words is read as text.
    """
    texts = _read_signs([cell.text for cell in column], "+", "-") or [value_of(cell.text) for cell in column]
    are_numbers = [to_number(text) is not None for text in texts if text]
    is_mixed = may_mix and not all(are_numbers) and len(set(texts)) <= _MOST_MIXED_VALUES
    if 2 * sum(are_numbers) > len(are_numbers) and not is_mixed:
        return read_numbers(column)
    return [text or None for text in texts]


def read_classes(column: Sequence[Cell], doubts: list[str], label_names: AnswerNames | None = None) -> list[str | None]:
    """Reads a column of classes. If it holds only yes and no, in any spelling, it has two classes.

    Args:
        column: The cells.
        doubts: Gains a warning for each guess that the user should check.
        label_names: For a sheet's one label column, what its yes and no are called. In a target's column they are
            called after the heading, as `as` and `no as`.
    """
    if not column:
        return []
    heading = column[0].heading.lower()
    names = label_names or AnswerNames(heading, f"no {heading}")
    words, has_signs = _read_words(column)
    _check_classes(column, words, doubts, is_label=bool(label_names))
    if set(words) <= YES | NO and heading not in _CLASS_HEADINGS:
        if not names.keeps_words or has_signs:
            return _read_answers(column, words, names, doubts)
        spellings = [word for word, _ in collections.Counter(sorted(filter(None, words))).most_common()]
        yes, no = ([word for word in spellings if word in answer] for answer in (YES, NO))
        if yes and no:
            return _read_answers(column, words, AnswerNames(yes[0], no[0]), doubts)
        if len(yes) == 1 and not all(words):  # Two, such as `x` and `y`, are the names of classes.
            return _read_answers(column, words, names, doubts)
    elif is_healthy(heading):  # Left as it is, a yes would pass for the disease.
        return [names.yes if w in YES else names.no if w and w in {*NO, "-1"} else w or None for w in words]
    if has_signs and label_names:
        words = [{"yes": names.yes, "no": names.no}.get(word, word) for word in words]
    return [word or None for word in words]


def read_one_hot(columns: Sequence[Sequence[Cell]]) -> list[str | None]:
    """Reads a 0/1 column per class. Each row's class is the heading of the column that says yes."""
    classes: list[str | None] = [None] * len(columns[0])
    for column in columns:
        for row, (cell, word) in enumerate(zip(column, _read_words(column)[0], strict=True)):
            place, name = f"{cell.sheet}, row {cell.row}", cell.heading.casefold()
            if word not in YES | NO:
                raise InputError(f"{place}: a column per class holds 0 or 1, and not {cell.text!r}")
            if word in YES:
                if classes[row]:
                    raise InputError(f"{place}: is of {classes[row]} and {name}; give overlapping columns as --targets")
                classes[row] = name
    return classes


def read_folds(folds: Sequence[str], places: Sequence[str], splits: Sequence[str] = ()) -> list[str]:
    """Returns each row's fold, or "" if hsjax is to choose it. Folds 1 to 5 become 0 to 4.

    Args:
        folds: Each row's fold or split, in lower case.
        places: What a message calls each row.
        splits: A second column, such as `train` and `test`. A row that it holds out has no numbered fold.
    """
    cells = [
        SPLITS.get(split) or re.sub(r"^fold[ _-]*", "", fold) or split
        for fold, split in zip(folds, splits or [""] * len(folds), strict=True)
    ]
    first = int("5" in cells and "0" not in cells)
    known = {str(int(fold) + first): fold for fold in DEVELOPMENT_FOLDS} | SPLITS
    is_given, is_numbered = any(cells), any(cell.isdecimal() for cell in cells)
    for place, cell in zip(places, cells, strict=True):
        if cell and cell not in known:
            raise InputError(
                f"{place}: the fold must be one of 0 to 4 or 1 to 5, train, test or excluded, got {cell!r}; "
                "--fold_column=none makes new folds"
            )
        if is_given and (not cell or (is_numbered and not known[cell])):
            raise InputError(f"{place}: has no fold, although other rows do")
    return [known.get(cell, "") for cell in cells]


def _read_signs(texts: Sequence[str], yes: str, no: str) -> list[str]:
    """Reads a column that has plus signs, in which a dash means no. Any other column gives an empty list."""
    if not any(_PLUS.fullmatch(text) for text in texts):
        return []
    return [yes if _PLUS.fullmatch(text) else no if _MINUS.fullmatch(text) else value_of(text) for text in texts]


def _read_words(column: Sequence[Cell]) -> tuple[list[str], bool]:
    """Returns the values with signs as `yes` and `no` and one spelling of 0 and 1, and whether there are signs."""
    signs = _read_signs([cell.text.lstrip("'") for cell in column], "yes", "no")
    words = signs or [value_of(cell.text) for cell in column]
    bits = {word: f"{number:.0f}" for word in set(words) if (number := to_number(word)) in (0, 1)}
    return [bits.get(word, word) for word in words], bool(signs)


def _check_classes(column: Sequence[Cell], words: Sequence[str], doubts: list[str], *, is_label: bool) -> None:
    """Names the first cell that holds JSON, and the first of a few stray cells among yes and no.

    Each fault stops only the kind of column in which it always has. In the other kind it is a warning, because a
    stored run may have that cell as a class, and must still load its data.
    """
    if exported := next((cell for cell in column if _JSON.match(cell.text)), None):
        place = f"{exported.sheet}, row {exported.row}"
        message = f"{place}: the column {exported.heading!r} holds JSON; give each row one plain class"
        if is_label:
            raise InputError(message)
        doubts.append(message)
    filled = [word for word in words if word]
    strays = [cell for cell, word in zip(column, words, strict=True) if word not in YES and word not in NO]
    found = set(filled)
    is_binary = found & YES and found & NO and not any(to_number(cell.text) for cell in strays)
    if is_binary and 0 < len(strays) <= len(filled) / (3 if {"0", "1"} <= found else 10):
        message = f"{strays[0].place}: {strays[0].text!r} is neither yes nor no"
        if not is_label:
            raise InputError(f"{message}; {_ADVICE}")
        doubts.append(f"{message}, so it is a class of its own; if it is not, {_ADVICE}")


def _read_answers(
    column: Sequence[Cell], words: Sequence[str], names: AnswerNames, doubts: list[str]
) -> list[str | None]:
    """Reads yes and no. If no cell says no, the empty cells do, or else those that hold a dash or `NA`."""
    found, noes = set(words) - {""}, []
    if found and found <= YES:
        unmarked = [cell for cell, word in zip(column, words, strict=True) if not word and not cell.is_unknown]
        noes = [cell for cell in unmarked if not cell.text] or unmarked
        if noes and not (found <= _TICKS and noes[0].text in ("", "-")):
            kind = repr(noes[0].text) if noes[0].text else "empty"
            doubts.append(
                f"{noes[0].place}: no cell of this column says no, so its {kind} cells are taken to; write 0 in them"
            )
    elif "x" in found and found & YES != {"x"}:
        doubts.append(f"{column[words.index('x')].place}: 'x' is taken for yes; if it is not, {_ADVICE}")
    implied = set(noes)
    return [
        names.yes if word in YES else names.no if word or cell in implied else None
        for cell, word in zip(column, words, strict=True)
    ]
