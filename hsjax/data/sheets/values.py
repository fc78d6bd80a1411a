"""The one reader of values: a column's cells as classes, numbers, covariates or folds.

Every reader takes a whole column, because a cell's meaning can depend on the others. None means missing.
"""

import collections
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from hsjax.data.records import DEVELOPMENT_FOLDS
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
from hsjax.data.sheets.cells import value_of as value_of
from hsjax.data.sheets.class_names import is_healthy
from hsjax.data.sheets.numbers import CENSORED, means_no_number, note_missing, read_numbers
from hsjax.errors import InputError

_TICKS = {"x", "✓"}
_BOXES = {"checked": "yes", "unchecked": "no", "☑": "yes", "☒": "yes", "☐": "no"}  # The words are REDCap's.
YES, NO = {"1", "true", "yes", "y", "+", *_TICKS}, {"0", "false", "no", "n", "-", ""}
SPLITS = {
    **dict.fromkeys(("train", "training", "dev", "development", "val", "valid", "validation"), ""),
    **dict.fromkeys(("test", "testing", "holdout", "hold-out", "hold out", "held out", "held-out"), "test"),
    **dict.fromkeys(("heldout", "eval", "evaluation"), "test"),
    **dict.fromkeys(("exclude", "excluded"), "excluded"),
}
_PLUS = re.compile(r"\++|\+ve|\(\+\)")
_GRADE = re.compile(r"\(?\++\)?|[1-4]\+|\+[1-4]\+|\+/?[-−]|±")
_MINUS = re.compile(r"[-−–—]|-ve|\(-\)")
_JSON = re.compile(r"""'*[\[{][\[{ ]*\"""")
_CLASS_HEADINGS = "label", "labels", "class", "target"  # Their cells name classes, and answer no question.
_LABEL_ANSWERS = ("murmur", "normal"), ("positive", "negative")
_MOST_MIXED_VALUES, _MOST_CODES, _LONG_CODE = 8, 20, 6


class AnswerNames(NamedTuple):
    """The classes that a yes and a no become. With `keeps_words`, words such as `1` and `no` name themselves."""

    yes: str
    no: str
    keeps_words: bool = False


def read_numbers_or_categories(
    column: Sequence[Cell], remarks: Remarks, *, may_mix: bool = False
) -> Sequence[str | float | None]:
    """Reads a covariate or a subgroup: as numbers if its cells are measurements, and otherwise as text in lower case.

    With `may_mix`, a column of a few different numbers and words is read as text.
    """
    if not (texts := _read_signs(column, "", "-")):
        texts = [cell.value for cell in column]
        if _holds_numbers(column, remarks, may_mix=may_mix):
            return read_numbers(column, remarks)
    return [text or None for text in _without_null_flavours(column, texts, remarks)]


def read_classes(
    column: Sequence[Cell], remarks: Remarks, label_names: AnswerNames | None = None, *, is_former: bool = False
) -> list[str | None]:
    """Reads a column of classes. If it holds only yes and no, in any spelling, it has two classes.

    Args:
        column: The cells.
        remarks: Gains a warning for each guess that the user should check.
        label_names: For a sheet's one label column, what its yes and no are called. In a target's column they are
            called after the heading, as `as` and `no as`.
        is_former: Whether checkboxes' words and HL7's codes are classes, as up to release 0.3.
    """
    if not column:
        return []
    heading, doubts = column[0].heading.lower(), remarks.doubts
    names = label_names or AnswerNames(heading, f"no {heading}")
    words, has_signs = _read_words(column, reads_boxes=not is_former)
    if not is_former:
        words = _without_null_flavours(column, words, remarks)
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


def is_answer(text: str) -> bool:
    """Tells whether a cell says yes or no, or is empty."""
    return (word := text.casefold()) in YES or word in NO or word in _BOXES


def is_yes(text: str) -> bool:
    """Tells whether a cell says yes."""
    return _BOXES.get(text.casefold(), text.casefold()) in YES


def class_of_answer(answer: str, classes: set[str]) -> str:
    """Returns which of two classes a spelling of yes or no has become, or "" if they do not stand for yes and no.

    Examples:
        >>> [class_of_answer("yes", {*classes}) for classes in [("as", "no as"), ("y", "no"), ("1", "2")]]
        ['as', 'y', '']
    """
    if answer and is_answer(answer) and len(classes) == 2:
        for yes, no in itertools.permutations(classes):
            is_box_label = answer in _BOXES and ((yes, no) in _LABEL_ANSWERS or no == "abnormal")
            if no == f"no {yes}" or (yes in YES and no in NO) or is_box_label:
                return yes if is_yes(answer) else no
    return ""


def read_one_hot(columns: Sequence[Sequence[Cell]]) -> list[str | None]:
    """Reads a 0/1 column per class. Each row's class is the heading of the column that says yes."""
    classes: list[str | None] = [None] * len(columns[0])
    for column in columns:
        for row, (cell, word) in enumerate(zip(column, _read_words(column)[0], strict=True)):
            place, name = f"{cell.sheet}, row {cell.row}", cell.heading.casefold()
            if word not in YES | NO | NULL_FLAVOURS | SHORT_NULL_FLAVOURS:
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


def _holds_numbers(column: Sequence[Cell], remarks: Remarks, *, may_mix: bool) -> bool:
    """Tells whether a column is to be read as numbers. If it has digits and is not, the user is told."""
    filled = [cell for cell in column if cell.value and not means_no_number(cell.value)]
    counts = collections.Counter(cell.value for cell in filled)
    numbers = {value for value in counts if to_number(value) is not None}
    with_digits = {value for value in counts if re.match(r"\W*\d", value) or CENSORED.fullmatch(value)}
    with_digits_anywhere = with_digits | {value for value in counts if re.search(r"\d", value)}
    if not with_digits_anywhere:
        return False
    start = f"{filled[0].sheet}, column {filled[0].heading!r}: read as {len(counts)} categories"
    if len(numbers) == len(counts):
        if are_codes := _are_codes(counts, may_be_many=may_mix):
            remarks.notes.append(f"{start}, since numbers such as {filled[0].text!r} look like codes")
        return not are_codes

    def are_most(values: set[str]) -> bool:
        return 2 * sum(counts[value] for value in values) > len(filled)

    units = {value: unit for value in with_digits if (unit := split_unit(value)[1])}
    is_few, has_unit = len(counts) <= _MOST_MIXED_VALUES, len(set(units.values())) < len(units) or len(counts) == 1
    measures = numbers | (units.keys() if has_unit else set())  # Unlike a unit, the word in `1 mild` has one number.
    is_grouped = all(re.fullmatch(r"\d{1,3}([.,]\d{3})+", value) for value in counts.keys() - numbers)
    if is_grouped or len(measures) > _MOST_MIXED_VALUES or (measures == counts.keys() and not numbers):
        return True
    if are_most(measures) and not (may_mix and is_few):
        return True
    if measures or (are_most(with_digits) and len(counts) > _MOST_CODES):
        odd = next((cell for cell in filled if cell.value not in measures), None)
        odd = odd or next(cell for cell in filled if cell.value in units)
        remarks.doubts.append(
            f"{odd.place}: {odd.text!r} is not a number, so the column is read as {len(counts)} categories; if it "
            f"holds numbers, {ADVICE}"
        )
    elif are_most(with_digits_anywhere):
        remarks.notes.append(f"{start}, such as {filled[0].text!r}")
    return False


def _are_codes(counts: collections.Counter[str], *, may_be_many: bool) -> bool:
    """Tells whether a column's numbers name things: they are long or padded with zeros, or equal only as numbers."""
    texts = [text.lstrip("'") for text in counts]
    are_few = len(counts) <= min(_MOST_CODES, counts.total() / 2)
    if not all(text.isdecimal() for text in texts):  # Such as the diagnoses 424.1 and 424.10.
        are_diagnoses = are_few and all(re.fullmatch(r"\d{3}(\.\d\d?)?", text) for text in texts)
        return are_diagnoses and len(set(map(float, texts))) < len(set(texts))
    padded = max((len(text) for text in texts if re.match(r"0\d", text)), default=0)
    lengths = set(map(len, texts))
    are_long = len(lengths) == 1 and min(lengths) >= _LONG_CODE and not all(text.endswith("00") for text in texts)
    if are_long and (may_be_many or len(counts) <= _MOST_CODES):
        return True
    return (
        padded > (2 if may_be_many else 3) or max(lengths) > 15 or (are_few and padded > 0)
    )  # A float holds 15 digits.


def _without_null_flavours(column: Sequence[Cell], words: Sequence[str], remarks: Remarks) -> list[str]:
    """Empties HL7's codes for a missing value. Beside other abbreviations, one such as `MSK` stays, with a warning."""
    nulls = NULL_FLAVOURS | SHORT_NULL_FLAVOURS
    if not nulls.intersection(words):
        return list(words)
    others = {cell.text for cell, word in zip(column, words, strict=True) if word not in nulls | YES | NO}
    if any(re.fullmatch("[A-Z]{2,4}", text) for text in others) and not NULL_FLAVOURS.intersection(words):
        cells = [cell for cell in column if cell.value in nulls and cell.text.isupper()]
        if cells:
            remarks.doubts.append(
                f"{place_of(cells)}: {cells[0].text!r} is read as a category, but is also one of HL7's codes for "
                "missing; if it is that here, declare it in --missing_codes"
            )
        return list(words)
    is_coded = set(words) - nulls <= YES | NO
    missing = [
        cell
        for cell in column
        if cell.value in NULL_FLAVOURS or (cell.value in nulls and (is_coded or cell.text.isupper()))
    ]
    note_missing(missing, remarks)
    emptied = set(missing)
    return ["" if cell in emptied else word for cell, word in zip(column, words, strict=True)]


def _read_signs(column: Sequence[Cell], yes: str, no: str) -> list[str]:
    """Reads a column that has plus signs, in which a dash means no. Any other column gives an empty list.

    If it has several grades, such as `+` and `++`, each keeps its name, and the lowest is `-`. Without a `yes`, so does
    a single grade.
    """
    texts = ["" if cell.is_unknown else re.sub(r"(?<=\+)(ve$| (?=\+))", "", cell.text.lstrip("'")) for cell in column]
    grades = {text for text in texts if _GRADE.fullmatch(text)}
    is_graded = len(grades) > 1
    if not is_graded and not any(map(_PLUS.fullmatch, grades)):
        return []
    pairs = zip(column, texts, strict=True)
    names = {grade: grade if is_graded or not yes else yes for grade in grades}
    return [names.get(t) or (("-" if is_graded else no) if _MINUS.fullmatch(t) else t and c.value) for c, t in pairs]


def _read_words(column: Sequence[Cell], *, reads_boxes: bool = True) -> tuple[list[str], bool]:
    """Returns the values with one spelling of 0 and 1, and whether signs or checkboxes became `yes` and `no`."""
    signs = _read_signs(column, "yes", "no")
    words = signs or [cell.value for cell in column]
    found = set(words) - {""}
    if has_boxes := reads_boxes and bool(found) and (found <= _BOXES.keys() or bool(found & {"unchecked", "☐"})):
        words = [_BOXES.get(word, word) for word in words]
    numbers = {word: to_number(word) for word in found}
    bits = {word: f"{number:.0f}" for word, number in numbers.items() if number in (0, 1)}
    padded = [number for word, number in numbers.items() if word.isdecimal()]
    if len(set(padded)) < len(padded) and set(padded) - {0, 1}:  # Among codes, `01` is not `001`.
        bits = {}
    return [bits.get(word, word) for word in words], has_boxes or (bool(signs) and "yes" in signs)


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
            raise InputError(f"{message}; {ADVICE}")
        doubts.append(f"{message}, so it is a class of its own; if it is not, {ADVICE}")


def _read_answers(
    column: Sequence[Cell], words: Sequence[str], names: AnswerNames, doubts: list[str]
) -> list[str | None]:
    """Reads yes and no. If no cell says no, the empty cells do, or else those that hold a dash or `NA`."""
    found, noes = set(words) - {""}, []
    if found and found <= YES:
        unmarked = [c for c, word in zip(column, words, strict=True) if not (word or c.value or c.is_unknown)]
        noes = [cell for cell in unmarked if not cell.text] or unmarked
        if noes and not (found <= _TICKS and noes[0].text in ("", "-")):
            kind = repr(noes[0].text) if noes[0].text else "empty"
            doubts.append(
                f"{noes[0].place}: no cell of this column says no, so its {kind} cells are taken to; write 0 in them"
            )
    elif "x" in found and found & YES != {"x"}:
        doubts.append(f"{column[words.index('x')].place}: 'x' is taken for yes; if it is not, {ADVICE}")
    implied = set(noes)
    return [
        names.yes if word in YES else names.no if word or cell in implied else None
        for cell, word in zip(column, words, strict=True)
    ]
