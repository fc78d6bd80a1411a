"""The columns that a study names, and each recording's values in them."""

import collections
import dataclasses
import difflib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from hsjax.data.records import RecordInfo, Task
from hsjax.data.sheets.class_names import likely_typos, positive_of
from hsjax.data.sheets.values import Cell, read_classes, read_numbers, read_numbers_or_categories, to_number
from hsjax.errors import InputError
from hsjax.io.tables import tidy

Names = str | Iterable[str]

LABEL = ""  # The name of the cells of a sheet's one label. They hold its classes, already read.
LABEL_TASK = "label"
_MOST_NUMBERED_CLASSES = 10


@dataclasses.dataclass(frozen=True)
class Study:
    """The names of a study's columns, in lower case, and whether it scores patients.

    With `has_former_labels`, a sheet's one label is read as up to release 0.3, for a run that began so.
    """

    targets: tuple[str, ...] = ()
    numeric_targets: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    subgroups: tuple[str, ...] = ()
    by_patient: bool = False
    has_former_labels: bool = False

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

    def absent(self, name: str, headings: Mapping[str, Sequence[str]], advice: str = "") -> InputError:
        """Returns the error for a column that is nowhere, given the headings by where they are."""
        flag = next(kind for kind, names in self.kinds.items() if name in names)
        known = {heading.lower(): heading for row in headings.values() for heading in row if heading}
        close = "".join(f" Did you mean {known[found]!r}?" for found in difflib.get_close_matches(name, known, 1, 0.7))
        places = "; ".join(f"{place} has {[h for h in row if h]}" for place, row in headings.items())
        return InputError(
            f"--{flag} names the column {name!r}, which is absent: {places or 'no sheet is given'}.{close or advice}"
        )


def make_study(targets: Names, numeric_targets: Names, covariates: Names, subgroups: Names, score_by: str) -> Study:
    """Makes a study from the options as a user gives them."""
    if score_by not in ("recording", "patient"):
        raise InputError(f"score_by must be 'recording' or 'patient', got {score_by!r}")
    return Study(
        as_names(targets), as_names(numeric_targets), as_names(covariates), as_names(subgroups), score_by == "patient"
    )


def as_names(given: Names) -> tuple[str, ...]:
    """Returns the names in a sequence, or in one text with commas."""
    return tuple(name for name in (given.split(",") if isinstance(given, str) else given) if name != "")


class Values(NamedTuple):
    """Each recording's labels and columns, whether each task is numeric, and what looks wrong."""

    labels: list[dict[str, Any]]
    columns: list[dict[str, Any]]
    is_numeric: dict[str, bool]
    doubts: list[str]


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
    values = Values([{} for _ in cells], [{} for _ in cells], {}, [])
    by_name: dict[str, list[tuple[str, Cell]]] = collections.defaultdict(list)
    for unit, row in zip(units, cells, strict=True):
        for cell in row:
            by_name[cell.name].append((unit, cell))

    def store(name: str, key: str, read: Callable[[list[Cell]], Sequence[Any]], into: list[dict[str, Any]]) -> None:
        column = list(dict.fromkeys(cell for _, cell in by_name[name]))
        found = _agreed(by_name[name], dict(zip(column, read(column), strict=True)))
        if must_vary and name != LABEL and len(set(found.values())) < 2:
            raise _constant_error(name, column, bool(found))
        for unit, by_key in zip(units, into, strict=True):
            if unit in found:
                by_key[key] = found[unit]

    if LABEL in by_name:
        values.is_numeric[LABEL_TASK] = False
        store(LABEL, LABEL_TASK, lambda column: [cell.text or None for cell in column], values.labels)
    for name in study.all_targets:
        task = by_name[name][0][1].heading.lower() if by_name[name] else name
        if task in values.is_numeric:
            raise InputError(f"the column {task!r} is named twice among the targets")
        values.is_numeric[task] = name in study.numeric_targets
        read = read_numbers if name in study.numeric_targets else lambda column: read_classes(column, values.doubts)
        store(name, task, read, values.labels)
    answers = {(cell.sheet, cell.heading) for name in (LABEL, *study.all_targets) for _, cell in by_name.get(name, ())}
    for name in study.covariates:
        if leaked := [cell for _, cell in by_name[name] if (cell.sheet, cell.heading) in answers]:
            raise InputError(
                f"{leaked[0].sheet}: the column {leaked[0].heading!r} is a target, so it cannot be a covariate"
            )
        store(name, name, read_numbers_or_categories, values.columns)
    for name in (name for name in study.subgroups if name not in study.covariates):
        store(name, name, lambda column: read_numbers_or_categories(column, may_mix=True), values.columns)
    for task in (task for task, is_numeric in values.is_numeric.items() if not is_numeric):
        values.doubts.extend(
            likely_typos(labels[task] for labels in values.labels if task in labels and labels[task] != f"no {task}")
        )
    return values


def _agreed(cells: Sequence[tuple[str, Cell]], values: Mapping[Cell, Any]) -> dict[str, Any]:
    """Returns each unit's one value in a column, and refuses cells that disagree."""
    firsts: dict[str, Cell] = {}
    for unit, cell in sorted(cells, key=lambda pair: pair[1].row if isinstance(pair[1].row, int) else 0):
        if values[cell] is not None and values[first := firsts.setdefault(unit, cell)] != values[cell]:
            other = f"row {first.row}" + (f" of {first.sheet}" if first.sheet != cell.sheet else "")
            raise InputError(
                f"{cell.place}: {unit} has {cell.text!r} here and {first.text!r} in {other}; they must agree"
            )
    return {unit: values[cell] for unit, cell in firsts.items()}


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

    `positive_class` applies to the tasks that have that class. The others go by the names of their classes.
    """
    chosen, tasks = tidy(positive_class).casefold(), []
    for name, numeric in is_numeric.items():
        classes = set() if numeric else {info.labels[name] for info in infos if name in info.labels}
        positive = chosen if chosen in classes else positive_of(classes)
        ordered = tuple(sorted(classes, key=lambda label: (label == positive, label)))
        tasks.append(Task(name, ordered, positive or None, is_primary=True))
    if chosen and chosen not in (known := sorted({name for task in tasks for name in task.classes})):
        raise InputError(f"positive_class must be one of {', '.join(known)}, got {chosen!r}")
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
