"""Reading another model's predictions from a plain table of `id` and `p_<class>`, or of counts, as if it were a run."""

import collections
import dataclasses
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from hsjax.data import Task
from hsjax.data.sheets.class_names import positive_of
from hsjax.data.sheets.values import NO, YES, Cell, read_numbers, value_of
from hsjax.errors import InputError
from hsjax.evaluation import Predictions
from hsjax.evaluation.formatting import examples
from hsjax.evaluation.score_files import StoredScores
from hsjax.evaluation.sound_counts import COUNTS, SoundCounts
from hsjax.evaluation.sound_files import StoredSounds
from hsjax.evaluation.subjects import Subjects
from hsjax.io.tables import read_tables, tidy, unguarded

SYSTEM = "outside table"
Columns = Mapping[str, Sequence[Cell]]  # By heading, in lower case.

_ID_HEADINGS = "id", "file", "patient"
_ROUNDING = 0.021  # Of a row's sum, when its probabilities have two decimals.


def read_table(path: Path, runs: Sequence[StoredScores]) -> StoredScores:
    """Reads a table of predictions. The runs give its tasks, subjects, labels and patients.

    Without a run, the table must have a `label` column, and each row counts as another patient.
    """
    columns, warnings = _read_columns(path)
    known = {table.task.name: table for run in reversed(runs) for table in run.tables}
    if not runs:
        known = {"label": _own_reference(path, columns)}
        warnings.append("no run says which rows are of one patient, so every row counts as independent")
    if not (references := _predicted_tasks(columns, list(known.values()))):
        wanted = (" and ".join(f"p_{c}" for c in t.task.classes) or f"prediction_{name}" for name, t in known.items())
        raise InputError(f"{path}: has the columns {', '.join(columns)}, but needs {', or '.join(wanted)}")
    if unused := [h for h in columns if h.startswith("p_") and all(h not in _headings(t.task) for t in references)]:
        raise InputError(f"{path}: the column {unused[0]!r} is of no class that the runs score")
    rows = _rows_by_id(path, columns["id"], [id_ for t in references for id_ in t.ids.tolist()], warnings)
    if len(references) > 1:  # These two could be of any task.
        columns = {heading: column for heading, column in columns.items() if heading not in ("label", "prediction")}
    tables = [
        _predictions({heading: [column[rows[id_]] for id_ in t.ids] for heading, column in columns.items()}, t)
        for t in references
    ]
    facts = {name: fact for run in runs[:1] for name, fact in run.metrics.items() if name in ("dataset", "score_by")}
    facts |= _facts(tables[0].folds, warnings)
    facts["has_decisions"] = any(heading.startswith("prediction") for heading in columns)
    return StoredScores(facts, tables, Subjects())


def holds_counts(path: Path) -> bool:
    """Tells a segmenter's table from one of predictions."""
    return not _has_predictions(_read_columns(path)[0])


def read_counts(path: Path, runs: Sequence[StoredSounds]) -> StoredSounds:
    """Reads a segmenter's table of `id`, `found`, `false` and `missed`. The first run says which rows to score."""
    columns, warnings = _read_columns(path)
    if not runs and (unnamed := [cell for cell in columns["id"] if not cell.text]):
        raise InputError(f"{path}, row {unnamed[0].row}: has no id")
    ids = runs[0].tables[0].ids.tolist() if runs else [cell.text for cell in columns["id"]]
    rows = _rows_by_id(path, columns["id"], ids, warnings)
    columns = {heading: [column[rows[id_]] for id_ in ids] for heading, column in columns.items()}
    counts = np.column_stack([_numbers(columns[name]) for name in COUNTS])
    for row, k in np.argwhere((counts < 0) | (counts % 1 != 0) | (counts >= 1e9)).tolist():
        cell = columns[COUNTS[k]][row]
        raise InputError(f"{cell.place}: {cell.text!r} is not a whole number of sounds")
    known = {id_: cell.text for id_, cell in zip(ids, columns.get("group", ()), strict=False) if cell.text}
    # The prefix keeps a group's name apart from the id of a recording that has none.
    groups, blank = np.array([f"group {known[id_]}" if id_ in known else id_ for id_ in ids]), np.full(len(ids), "")
    folds = np.array([cell.text for cell in columns["fold"]]) if "fold" in columns else blank
    table = SoundCounts(np.array(ids), folds, groups, blank, counts.astype(int))
    facts = _facts(folds, warnings) | {"headline": "f1"}
    return StoredSounds(facts, [table], Subjects(known))


def _facts(of_rows: np.ndarray, warnings: list[str]) -> dict[str, Any]:
    folds = sorted(set(of_rows.tolist()) - {""})
    return {"system": SYSTEM, "folds": folds, "warnings": warnings} | ({"protocol": "its own"} if folds else {})


def _has_predictions(headings: Iterable[str]) -> bool:
    return any(heading.startswith(("p_", "prediction")) for heading in headings)


def _read_columns(path: Path) -> tuple[dict[str, list[Cell]], list[str]]:
    tables = read_tables(path)
    for table in tables.tables:
        for at, (_, header) in enumerate(table):
            headings = [re.sub(r"^p[ _]+", "p_", _key(heading)) for heading in header]
            ids = [heading for heading in _ID_HEADINGS if heading in headings]
            if not ids or not (_has_predictions(headings) or set(COUNTS) <= set(headings)):
                continue
            headings[headings.index(ids[0])] = "id"
            if twice := [heading for heading, n in collections.Counter(headings).items() if heading and n > 1]:
                raise InputError(f"{path}: has the column {twice[0]!r} twice")
            body = [(n, cells + [""] * (len(header) - len(cells))) for n, cells in table[at + 1 :]]
            if not body:
                raise InputError(f"{path}: has no row below its headings")
            if long := [n for n, cells in body if any(cells[len(header) :])]:
                raise InputError(f"{path}, row {long[0]}: has more cells than there are headings")
            return {
                heading: [Cell(heading, unguarded(cells[k]), str(path), header[k], n) for n, cells in body]
                for k, heading in enumerate(headings)
                if heading
            }, [warning.removeprefix(f"{path}: ") for warning in tables.warnings]
    raise InputError(
        f"{path}: is neither a run folder nor a table with the columns id and p_<class>, or for a segmenter id, found, "
        "false and missed"
    )


def _key(text: str) -> str:
    return tidy(text).casefold()


def _headings(task: Task) -> list[str]:
    return [f"p_{_key(name)}" for name in task.classes]


def _predicted_tasks(columns: Columns, known: Sequence[Predictions]) -> list[Predictions]:
    """Returns the runs' tables whose tasks the columns predict. Of two classes, one column is enough."""
    found = [t for t in known if t.task.is_numeric and f"prediction_{_key(t.task.name)}" in columns]
    for table in (table for table in known if not table.task.is_numeric):
        headings = _headings(table.task)
        if sum(heading not in columns for heading in headings) <= (len(headings) == 2):
            found.append(table)
    has_classes = any(heading.startswith("p_") for heading in columns)
    found = found or [table for table in known if table.task.is_numeric and "prediction" in columns and not has_classes]
    for at, table in enumerate(found):
        own = set(_headings(table.task) or [f"prediction_{_key(table.task.name)}"]) & set(columns)
        rivals = [t for t in found[:at] if own & set(_headings(t.task)) or not own]
        if rivals and not np.array_equal(rivals[0].labels, table.labels):
            names = f"{rivals[0].task.name} or of {table.task.name}"
            raise InputError(f"{columns['id'][0].sheet}: its columns could be of {names}; compare a run of one of them")
    return found


def _own_reference(path: Path, columns: Columns) -> Predictions:
    """Makes the task, the subjects and the labels from the table itself."""
    if "label" not in columns:
        raise InputError(f"{path}: has no column 'label'; add one, or give a run on the same subjects too")
    classes = [heading[2:] for heading in columns if heading.startswith("p_")]
    if len(classes) == 1:
        others = {_key(cell.text) for cell in columns["label"]} - {*classes, *YES, *NO}
        classes.insert(0, min(others, default=f"no {classes[0]}"))
        task = Task("label", tuple(classes), classes[1])
    else:
        task = Task("label", tuple(classes), positive_of(set(classes)) or None)
    ids, labels = np.array([cell.text for cell in columns["id"]]), _answers(columns["label"], task)
    blank = np.full(len(ids), "")
    return Predictions(task, ids, blank, ids, blank, labels, labels, np.zeros((len(ids), len(classes))))


def _rows_by_id(path: Path, cells: Sequence[Cell], scored: Sequence[str], warnings: list[str]) -> dict[str, int]:
    """Finds each subject's row. An id may differ in case, leading zeros, folders or suffix, if it stays unique."""

    def stem(id_: str) -> str:
        return re.sub(r"\.[a-z]\w{1,3}$", "", PurePosixPath(_key(id_).replace("\\", "/")).name)

    wanted = list(dict.fromkeys(scored))
    rows: dict[str, list[int]] = collections.defaultdict(list)
    left = list(range(len(cells)))
    spellings: tuple[Callable[[str], str], ...] = tidy, _key, stem, lambda id_: stem(id_).lstrip("0")
    for spelling in spellings:
        owners = collections.defaultdict(list)
        for id_ in wanted:
            owners[spelling(id_)].append(id_)
        taken, found = set(rows), {row: owners[spelling(cells[row].text)] for row in left if cells[row].text}
        matched = {row: ids[0] for row, ids in found.items() if len(ids) == 1 and ids[0] not in taken}
        for row, id_ in matched.items():
            rows[id_].append(row)
        left = [row for row in left if row not in matched]
    extra = [f"{cells[row].text or 'no id'} (row {cells[row].row})" for row in left]
    twice = [f"{id_} (rows {', '.join(str(cells[r].row) for r in at)})" for id_, at in rows.items() if len(at) > 1]
    faults = {"it has no row for": [id_ for id_ in wanted if id_ not in rows], "it repeats": twice}
    if any(faults.values()):
        faults["the runs do not score"] = extra
        raise InputError(f"{path}: " + "; ".join(f"{fault} {examples(ids)}" for fault, ids in faults.items() if ids))
    if extra:
        warnings.append(f"the runs do not score these of its rows, which are left out: {examples(extra)}")
    return {id_: at[0] for id_, at in rows.items()}


def _predictions(columns: Columns, reference: Predictions) -> Predictions:
    task, decided = reference.task, columns.get(f"prediction_{_key(reference.task.name)}") or columns.get("prediction")
    probabilities = reference.probabilities if task.is_numeric else _probabilities(columns, task)
    return dataclasses.replace(
        reference,
        folds=np.array([cell.text for cell in columns["fold"]] if "fold" in columns else [""] * len(reference.ids)),
        labels=_answers(columns["label"], task) if "label" in columns else reference.labels,
        predictions=_answers(decided, task) if decided else probabilities.argmax(axis=1),
        probabilities=probabilities,
        repeats=(),
    )


def _probabilities(columns: Columns, task: Task) -> np.ndarray:
    given = {heading: _numbers(columns[heading]) for heading in _headings(task) if heading in columns}
    for heading, values in given.items():
        for row in np.flatnonzero((values < -1e-6) | (values > 1 + 1e-6)).tolist():
            cell = columns[heading][row]
            raise InputError(f"{cell.place}: {cell.text!r} is no probability from 0 to 1")
    rest = 1 - np.sum(list(given.values()), axis=0)
    if len(given) == len(task.classes):
        for row in np.flatnonzero(np.abs(rest) > _ROUNDING).tolist():
            cell = columns["id"][row]
            raise InputError(
                f"{cell.sheet}, row {cell.row}: its probabilities add up to {1 - rest[row]:.3g}, and not 1"
            )
    return np.column_stack([given.get(heading, rest) for heading in _headings(task)])


def _numbers(column: Sequence[Cell]) -> np.ndarray:
    try:
        values = read_numbers(column)
    except InputError as error:  # Its advice on unknown values is for a sheet of labels.
        raise InputError(str(error).partition("; correct it")[0]) from error
    if None in values:
        raise InputError(f"{column[values.index(None)].place}: has no value, and every scored subject needs one")
    return np.array(values, float)


def _answers(column: Sequence[Cell], task: Task) -> np.ndarray:
    """Reads labels or predictions: numbers, the classes' names, or yes and no for the positive one of two."""
    if task.is_numeric:
        return _numbers(column)
    places = {_key(name): k for k, name in enumerate(task.classes)}
    if len(task.classes) == 2 and task.positive:
        k = task.classes.index(task.positive)
        # A column such as Normal has the positive class "no normal", which its 1 does not mean.
        k = 1 - k if task.positive == f"no {task.classes[1 - k]}" else k
        places = dict.fromkeys(YES, k) | dict.fromkeys(NO - {""}, 1 - k) | places
    found = [places.get(_key(cell.text), places.get(value_of(cell.text))) for cell in column]
    if None in found:
        cell = column[found.index(None)]
        raise InputError(f"{cell.place}: {cell.text!r} is none of the classes {', '.join(task.classes)}")
    return np.array(found)
