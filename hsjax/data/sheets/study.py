"""The columns that a study names, and each recording's values in them."""

import collections
import dataclasses
import difflib
import functools
import shlex
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from hsjax.compat import labels as former_labels
from hsjax.data.records import RecordInfo, Task, number_names
from hsjax.data.sheets.cells import Cell, ReadColumns, Remarks, is_one_of, place_of, to_number
from hsjax.data.sheets.class_names import likely_typos, positive_of
from hsjax.data.sheets.columns import find_column
from hsjax.data.sheets.numbers import note_missing, read_numbers
from hsjax.data.sheets.outliers import find_outliers, looks_like_a_code
from hsjax.data.sheets.values import class_of_answer, read_classes, read_numbers_or_categories
from hsjax.errors import InputError
from hsjax.io.tables import tidy

Names = str | Iterable[str]
Codes = str | float | Iterable[str | float] | Mapping[str, Any]

LABEL = ""  # The name of the cells of a sheet's one label. They hold its classes, already read.
LABEL_TASK = "label"
_MOST_NUMBERED_CLASSES = 10


@dataclasses.dataclass(frozen=True)
class Study:
    """The names of a study's columns, in lower case, and whether it scores patients.

    With `has_former_labels`, sheets are read as up to release 0.3, for a run that began so. Each of the
    `missing_codes` holds for all columns, as `999`, or for one, as `Age:999`. `is_unlabelled` says that there
    is nothing to predict, where a study without targets otherwise has the one label.
    """

    targets: tuple[str, ...] = ()
    numeric_targets: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    subgroups: tuple[str, ...] = ()
    by_patient: bool = False
    has_former_labels: bool = False
    missing_codes: tuple[str, ...] = ()
    is_unlabelled: bool = False

    def __post_init__(self) -> None:
        for kind, names in self.kinds.items():
            object.__setattr__(self, kind, tuple(tidy(name).lower() for name in names))
        counts = collections.Counter((*self.all_targets, *self.covariates))
        if twice := [name for name, count in counts.items() if count > 1]:
            raise InputError(f"the column {twice[0]!r} is named twice among the targets and covariates")

    @property
    def kinds(self) -> dict[str, tuple[str, ...]]:
        """The names, by the flag that gives them."""
        return {kind: getattr(self, kind) for kind in ("targets", "numeric_targets", "covariates", "subgroups")}

    @property
    def all_targets(self) -> tuple[str, ...]:
        """The names of the classification targets, and then of the numeric ones."""
        return self.targets + self.numeric_targets

    @property
    def names(self) -> tuple[str, ...]:
        """Every name, once."""
        return tuple(dict.fromkeys(name for names in self.kinds.values() for name in names))

    def with_missing_codes(self, cells: Sequence[Cell]) -> Sequence[Cell]:
        """Gives each cell its column's codes for a missing value, and marks it as unknown if it holds one."""
        if not self.missing_codes:
            return cells
        codes = (_codes_of(self.missing_codes, cell.name or LABEL_TASK, cell.heading) for cell in cells)
        return [
            cell._replace(missing_codes=own, is_unknown=cell.is_unknown or is_one_of(cell.text, own))
            for cell, own in zip(cells, codes, strict=True)
        ]

    def absent(self, name: str, headings: Mapping[str, Sequence[str]], advice: str = "") -> InputError:
        """Returns the error for a column that is nowhere, given the headings by where they are."""
        flag = next(kind for kind, names in self.kinds.items() if name in names)
        known = {heading.lower(): heading for row in headings.values() for heading in row if heading}
        close = "".join(f" Did you mean {known[found]!r}?" for found in difflib.get_close_matches(name, known, 1, 0.7))
        places = "; ".join(f"{place} has {[h for h in row if h]}" for place, row in headings.items())
        return InputError(
            f"--{flag} names the column {name!r}, which is absent: {places or 'no sheet is given'}.{close or advice}"
        )


@functools.lru_cache
def _codes_of(declared: tuple[str, ...], name: str, heading: str) -> tuple[str, ...]:
    pairs = (entry.rpartition(":")[::2] for entry in declared)
    return tuple(
        tidy(code)
        for column, code in pairs
        if not column or find_column([name], column) or find_column([heading], column)
    )


def make_study(
    targets: Names,
    numeric_targets: Names,
    covariates: Names,
    subgroups: Names,
    score_by: str,
    missing_codes: Codes = (),
    *,
    is_unlabelled: bool = False,
) -> Study:
    """Makes a study from the options as a user gives them."""
    if score_by not in ("recording", "patient"):
        raise InputError(f"score_by must be 'recording' or 'patient', got {score_by!r}")
    return Study(
        as_names(targets),
        as_names(numeric_targets),
        as_names(covariates),
        as_names(subgroups),
        score_by == "patient",
        missing_codes=as_codes(missing_codes),
        is_unlabelled=is_unlabelled,
    )


def as_names(given: Names) -> tuple[str, ...]:
    """Returns the names in a sequence, or in one text with commas."""
    return tuple(name for name in (given.split(",") if isinstance(given, str) else given) if name != "")


def as_codes(given: Codes) -> tuple[str, ...]:
    """Returns codes for a missing value as `--missing_codes` lists them. A mapping gives them by column.

    Examples:
        >>> as_codes("999,Age:-1"), as_codes({"Age": [888, 999], "Grade": 9})
        (('999', 'Age:-1'), ('Age:888', 'Age:999', 'Grade:9'))
    """
    if isinstance(given, Mapping):
        return tuple(f"{column}:{code}" for column, own in given.items() for code in as_codes(own))
    codes = as_names(map(str, given) if isinstance(given, Iterable) and not isinstance(given, str) else str(given))
    if empty := [entry for entry in codes if not entry.rpartition(":")[2].strip()]:
        raise InputError(f"missing_codes must each be a code such as 999 or Age:999, got {empty[0]!r}")
    return codes


class Values(NamedTuple):
    """Each recording's labels and columns, whether each task is numeric, what looks wrong, and how they were read."""

    labels: list[dict[str, Any]]
    columns: list[ReadColumns]
    is_numeric: dict[str, bool]
    doubts: list[str]
    notes: list[str]


def read_values(
    cells: Sequence[Sequence[Cell]], units: Sequence[str], study: Study, *, must_vary: bool = True
) -> Values:
    """Reads the study's columns, and returns each recording's values.

    Args:
        cells: By recording. A column may have several, from several rows or sheets.
        units: Each recording's name, or its patient's. A unit's cells must agree, and one fills in for an empty one.
        study: What the columns are for.
        must_vary: Whether to refuse a constant column, and one that no row fills.
    """
    values = Values([{} for _ in cells], [ReadColumns() for _ in cells], {}, [], [])
    remarks = Remarks(values.notes, values.doubts)
    by_name: dict[str, list[tuple[str, Cell]]] = collections.defaultdict(list)
    for unit, row in zip(units, cells, strict=True):
        for cell in study.with_missing_codes(row):
            by_name[cell.name].append((unit, cell))

    def store(name: str, key: str, read: Callable[[list[Cell]], Sequence[Any]], into: Sequence[dict[str, Any]]) -> None:
        column = sorted(dict.fromkeys(cell for _, cell in by_name[name]), key=_position)
        note_missing([cell for cell in column if cell.is_unknown and is_one_of(cell.text, cell.missing_codes)], remarks)
        found = dict(zip(column, read(column), strict=True))
        chosen = _agreed(by_name[name], found)
        if must_vary and name != LABEL and len({found[cell] for cell in chosen.values()} - {None}) < 2:
            raise _constant_error(name, column, any(value is not None for value in found.values()))
        values.doubts.extend(_suspect_numbers(found, chosen.values()))
        for unit, by_key in zip(units, into, strict=True):
            if unit in chosen and found[chosen[unit]] is not None:
                by_key[key] = found[chosen[unit]]
            if unit in chosen and isinstance(by_key, ReadColumns):
                by_key.cells[key] = chosen[unit]

    def read_target(column: list[Cell]) -> Sequence[Any]:
        if column and column[0].name in study.numeric_targets:
            return read_numbers(column, remarks)
        return read_classes(column, remarks, is_former=study.has_former_labels)

    def read_covariate(column: list[Cell]) -> Sequence[Any]:
        numbers = [to_number(cell.value) is not None for cell in column if cell.value]
        was_text = 2 * sum(numbers) <= len(numbers)
        if study.has_former_labels:
            texts = [cell.text for cell in column]
            return former_labels.read_categories(texts) if was_text else read_numbers(column, remarks)
        try:
            return read_numbers_or_categories(column, remarks)
        except InputError:
            if must_vary or not was_text:
                raise
            return [cell.value or None for cell in column]  # The trained run may know them as categories.

    if LABEL in by_name:
        values.is_numeric[LABEL_TASK] = False
        store(
            LABEL, LABEL_TASK, lambda column: [None if c.is_unknown else c.text or None for c in column], values.labels
        )
    for name in study.all_targets:
        task = by_name[name][0][1].heading.lower() if by_name[name] else name
        if task in values.is_numeric:
            raise InputError(f"the column {task!r} is named twice among the targets")
        values.is_numeric[task] = name in study.numeric_targets
        store(name, task, read_target, values.labels)
    answers = {(cell.sheet, cell.heading) for name in (LABEL, *study.all_targets) for _, cell in by_name.get(name, ())}
    for name in study.covariates:
        if leaked := [cell for _, cell in by_name[name] if (cell.sheet, cell.heading) in answers]:
            raise InputError(
                f"{leaked[0].sheet}: the column {leaked[0].heading!r} is a target, so it cannot be a covariate"
            )
        store(name, name, read_covariate, values.columns)
    for name in (name for name in study.subgroups if name not in study.covariates):
        store(name, name, lambda column: read_numbers_or_categories(column, remarks, may_mix=True), values.columns)
    headings = {(name or LABEL_TASK, cell.heading) for name, column in by_name.items() for _, cell in column}
    values.doubts.extend(
        f"--missing_codes={entry} has no effect, since it names no target, covariate or subgroup"
        for entry in study.missing_codes
        if not any(_codes_of((entry,), *names) for names in headings)
    )
    for task in (task for task, is_numeric in values.is_numeric.items() if not is_numeric):
        values.doubts.extend(
            likely_typos(labels[task] for labels in values.labels if task in labels and labels[task] != f"no {task}")
        )
    return values


def _position(cell: Cell) -> tuple[bool, int]:
    return cell.is_carried, cell.row if isinstance(cell.row, int) else 0


def _agreed(cells: Sequence[tuple[str, Cell]], values: Mapping[Cell, Any]) -> dict[str, Cell]:
    """Returns the cell that gives each unit's one value in a column, and refuses cells that disagree."""
    firsts: dict[str, Cell] = {}
    for unit, cell in sorted(cells, key=lambda pair: _position(pair[1])):
        if values[cell] is not None and values[first := firsts.setdefault(unit, cell)] != values[cell]:
            other = f"row {first.row}" + (f" of {first.sheet}" if first.sheet != cell.sheet else "")
            raise InputError(
                f"{cell.place}: {unit} has {cell.text!r} here and {first.text!r} in {other}; they must agree"
            )
    return dict(sorted(cells, key=lambda pair: bool(pair[1].text))) | firsts


def _suspect_numbers(values: Mapping[Cell, Any], counted: Iterable[Cell]) -> list[str]:
    """Returns a warning for each likely code for "missing" in a column, and one for measurements far from the rest."""
    numbers = {cell: to_number(value) if isinstance(value, str) else value for cell, value in values.items()}
    rows = {(cell.sheet, cell.row): number for cell in counted if (number := numbers[cell]) is not None}
    codes, far = find_outliers(rows.values())
    distinct = set(rows.values())
    if not codes and any(value and numbers[cell] is None for cell, value in values.items()):  # Among words.
        codes = sorted(distinct) if all(looks_like_a_code(n) and abs(n) >= 9 for n in distinct) else []
    doubts = []
    for code, name in number_names(codes).items():
        cells = [cell for cell, number in numbers.items() if number == code]
        declared = f"{cells[0].name or LABEL_TASK}:{name}"
        doubts.append(
            f"{place_of(cells)}: {name} looks like a code for missing, and is used as a value; if it is a code, give "
            f"--missing_codes={name}, or --missing_codes={shlex.quote(declared)} for this column alone"
        )
    if cells := [cell for cell, value in values.items() if not isinstance(value, str) and value in far]:
        doubts.append(
            f"{place_of(cells)}: far from the other numbers: {', '.join(number_names(far[:10]).values())}; check the "
            "unit, and declare any code for missing in --missing_codes"
        )
    return doubts


def _constant_error(name: str, column: Sequence[Cell], is_filled: bool) -> InputError:
    if not column:
        return InputError(f"the column {name!r} has no row for any labelled recording")
    first, rows = max(column, key=lambda cell: len(cell.text)), [cell.row for cell in column]
    span = f"rows {min(rows)} to {max(rows)}" if isinstance(rows[0], int) else f"rows {rows[0]} to {rows[-1]}"
    problem = (
        f"it is constant, with {first.text!r} for every recording that has a value" if is_filled else "it is empty"
    )
    return InputError(f"{first.sheet}, {span}, column {first.heading!r}: {problem}, so it tells nothing; leave it out")


def make_tasks(
    is_numeric: Mapping[str, bool], infos: Sequence[RecordInfo], positive_class: str = ""
) -> tuple[Task, ...]:
    """Makes each task with the classes that occur, the positive one last.

    `positive_class` applies to the tasks that have that class. If none has, it may be a spelling of yes or no, such as
    the sheet's `Checked`. The other tasks go by the names of their classes.
    """
    chosen, tasks = tidy(positive_class).casefold(), []
    found = {
        name: set() if numeric else {info.labels[name] for info in infos if name in info.labels}
        for name, numeric in is_numeric.items()
    }
    known = sorted(set().union(*found.values()))
    named = {name: chosen if chosen in known else class_of_answer(chosen, classes) for name, classes in found.items()}
    if chosen and not any(named.values()):
        if not found:
            raise InputError(f"positive_class is {chosen!r}, but the recordings have no labels")
        raise InputError(f"positive_class must be one of {', '.join(known)}, got {chosen!r}")
    for name, classes in found.items():
        positive = named[name] if named[name] in classes else positive_of(classes)
        ordered = tuple(sorted(classes, key=lambda label: (label == positive, label)))
        tasks.append(Task(name, ordered, positive or None, is_primary=True))
    return tuple(tasks)


def numbers_as_classes(task: Task) -> str:
    """Returns a message if a task's classes look like measurements, and not like a few grades."""
    numbers = [number for name in task.classes if (number := to_number(name)) is not None]
    if len(numbers) < max(0.8 * len(task.classes), 5):
        return ""
    are_grades = all(number.is_integer() for number in numbers) and max(numbers) - min(numbers) < 2 * len(numbers)
    if are_grades and len(numbers) <= _MOST_NUMBERED_CLASSES:
        return ""
    return (
        f"the task {task.name!r} has {len(task.classes)} classes that are numbers, from {min(numbers):g} to "
        f"{max(numbers):g}; to predict a number, name its column in --numeric_targets"
    )


def require_few_classes(tasks: Sequence[Task]) -> None:
    """Refuses measurements that were taken for classes."""
    for message in filter(None, map(numbers_as_classes, tasks)):
        raise InputError(message)
