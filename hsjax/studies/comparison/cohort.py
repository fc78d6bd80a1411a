"""The sections of `comparison.md` on who was studied: the flow from files to scored patients, and the cohort."""

import collections
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hsjax.data.records import MISSING, PATIENT_PREFIX
from hsjax.data.sheets.manifest import NO_FILE, REPEATED_ROW, LeftOut
from hsjax.evaluation import Predictions
from hsjax.evaluation.formatting import examples, markdown_table, markdown_text
from hsjax.evaluation.subjects import reading_order, shared_value
from hsjax.studies.comparison.matched_runs import MatchedRuns

_MOST_VALUES = 12  # Of a column that is no number.
_ROW_REASONS = {NO_FILE: "rows of the sheet with no file", REPEATED_ROW: "repeated rows of the sheet"}


def flow(runs: MatchedRuns) -> list[str]:
    """Accounts for every file and patient, from those that were found to those that each task scores."""
    left_out, files, group_of = runs.subjects.left_out, runs.subjects.files, _groups(runs)
    if left_out is None or not files.keys() >= group_of.keys() or runs.unit == "windows":
        return ["## Flow", "These runs do not record which files were left out."]
    by_reason: dict[str, list[LeftOut]] = collections.defaultdict(list)
    for entry in left_out:
        by_reason[entry.reason].append(entry)
    # A patient is lost with the last of their files.
    kept = {name.casefold().removeprefix(PATIENT_PREFIX) for pair in group_of.items() for name in pair}
    last = {entry.patient.casefold(): entry.reason for entry in left_out if entry.patient}
    lost = collections.Counter(reason for patient, reason in last.items() if patient not in kept)

    def sizes(ids: Sequence[str]) -> tuple[int, int]:
        return sum(len(files[id_]) for id_ in ids), len({group_of[id_] for id_ in ids})

    n_files, n_patients = sizes(list(group_of))
    n_lost_files = sum(entry.reason not in _ROW_REASONS for entry in left_out)
    lines: list[list[Any]] = [["Found", n_files + n_lost_files, n_patients + lost.total(), ""]]
    for reason, entries in by_reason.items():
        names = examples([entry.file or entry.patient for entry in entries])
        step = f"{_ROW_REASONS[reason]} ({len(entries)})" if reason in _ROW_REASONS else reason
        lines.append([f"Left out: {step}", 0 if reason in _ROW_REASONS else len(entries), lost[reason], names])
    lines.append(["Scored", n_files, n_patients, ""])
    for table in _references(runs):
        if unlabelled := sorted(group_of.keys() - set(table.ids.tolist())):
            lines.append(
                [f"Scored for {table.task.name}", *sizes(table.ids.tolist()), f"no label: {examples(unlabelled)}"]
            )
    kind = _kind(group_of)
    lines = [["Step", "Files", kind, "Which"], *lines]
    shown = [0, 1, *[2] * (kind == "Patients"), *[3] * any(line[3] for line in lines[1:])]
    note = (
        "Each run's `left_out.csv` lists them all. A patient counts as left out only if none of their files is scored."
    )
    table_text = markdown_table([[str(line[at]) for at in shown] for line in lines])
    return ["## Flow", table_text, note if left_out else "Nothing was left out."]


def cohort(runs: MatchedRuns) -> list[str]:
    """Counts the subjects by label, in all and in each subgroup, and then describes them by outcome."""
    group_of = _groups(runs)
    ids = np.array(list(group_of))
    columns = {"All": ids}
    for name in runs.subjects.subgroups:
        masks = runs.subjects.subgroup_masks(name, ids)
        columns |= {f"{runs.spelt(name)}: {runs.spelt(value)}": ids[rows] for value, rows in masks.items()}
    lines = [["", *columns], *_sizes(runs.unit, group_of, list(columns.values()))]
    for table in _references(runs):
        task, labels = table.task.name, [table.labels[np.isin(table.ids, subset)] for subset in columns.values()]
        if table.task.is_numeric:
            lines.append([f"{task}: mean (SD)", *map(_mean, labels)])
        for k, name in enumerate(table.task.classes):
            lines.append([f"{task}: {name}", *(_share((x == k).sum(), len(x)) for x in labels)])
        if len(table.ids) < len(ids):
            missing = (len(subset) - len(x) for subset, x in zip(columns.values(), labels, strict=True))
            lines.append([f"{task}: missing label", *map(str, missing)])
    parts = ["## Cohort", markdown_table(lines)]
    if facts := {**runs.subjects.subgroups, **runs.subjects.covariates}:
        tables = list(_references(runs))
        for table in [table for table in tables if table.task.classes] or tables[:1]:  # A number has no outcomes.
            parts += [f"### By outcome: {markdown_text(table.task.name)}", _by_outcome(table, runs, facts, group_of)]
        if len(set(group_of.values())) < len(ids) and _kind(group_of) == "Patients":
            parts.append("A patient counts once in each column, however many recordings they have.")
    return parts


def _by_outcome(
    table: Predictions, runs: MatchedRuns, facts: Mapping[str, Mapping[str, Any]], group_of: Mapping[str, str]
) -> str:
    subsets = [table.ids, *(table.ids[table.labels == k] for k in range(len(table.task.classes)))]
    lines = [["", "All", *table.task.classes], *_sizes(runs.unit, group_of, subsets)]
    by_patient = _kind(group_of) == "Patients"
    members: list[dict[str, list[str]]] = []
    for subset in subsets:
        members.append(collections.defaultdict(list))
        for id_ in subset.tolist():
            members[-1][group_of[id_] if by_patient else id_].append(id_)
    for name, values in facts.items():
        columns = [[shared_value(values.get(id_, MISSING) for id_ in ids) for ids in m.values()] for m in members]
        lines += _described(runs.spelt(name), columns, runs)
    return markdown_table(lines)


def _described(name: str, columns: Sequence[Sequence[str | float]], runs: MatchedRuns) -> Iterator[list[str]]:
    """Yields the lines on one covariate, given its values in all patients and then in each class."""
    counts = collections.Counter(columns[0])
    numbers = [np.array([x for x in column if not isinstance(x, str)]) for column in columns]
    if len(set(numbers[0])) > 2:  # Two numbers are a code, such as 0 and 1.
        yield [f"{name}: mean (SD)", *map(_mean, numbers)]
        quartiles = (
            "{:.4g} ({:.4g} to {:.4g})".format(*np.percentile(x, [50, 25, 75])) if len(x) else "n/a" for x in numbers
        )
        yield [f"{name}: median (quartiles)", *quartiles]
        counts = collections.Counter(x for x in columns[0] if isinstance(x, str))
    common = sorted((value for value, _ in counts.most_common(_MOST_VALUES)), key=lambda x: reading_order(str(x)))
    for value in common:
        title = runs.spelt(value) if isinstance(value, str) else f"{value:g}"
        yield [f"{name}: {title}", *(_share(column.count(value), len(column)) for column in columns)]
    if rare := counts.keys() - set(common):
        yield [f"{name}: {len(rare)} other values", *(_share(sum(x in rare for x in c), len(c)) for c in columns)]


def _sizes(unit: str, group_of: Mapping[str, str], subsets: Sequence[np.ndarray]) -> Iterator[list[str]]:
    yield [unit.capitalize(), *(str(len(subset)) for subset in subsets)]
    if len(set(group_of.values())) < len(group_of):
        yield [_kind(group_of), *(str(len({group_of[id_] for id_ in subset})) for subset in subsets)]


def _references(runs: MatchedRuns) -> list[Predictions]:
    return [next(iter(runs.shown(task).values())) for task in runs.tasks]


def _groups(runs: MatchedRuns) -> dict[str, str]:
    return {i: group for t in _references(runs) for i, group in zip(t.ids.tolist(), t.groups.tolist(), strict=True)}


def _kind(group_of: Mapping[str, str]) -> str:
    return "Patients" if all(group.startswith(PATIENT_PREFIX) for group in group_of.values()) else "Groups"


def _mean(values: np.ndarray) -> str:
    return f"{values.mean():.4g} ({values.std(ddof=1):.3g})" if len(values) > 1 else "n/a"


def _share(count: int, total: int) -> str:
    return f"{count} ({count / total:.0%})" if total else "0"
