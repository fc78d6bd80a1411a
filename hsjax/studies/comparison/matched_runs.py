"""Aligning several runs' predictions subject by subject, with an error that says why if they cannot be aligned."""

import dataclasses
import itertools
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from hsjax.data.sheets.manifest import REPEATED_ROW
from hsjax.errors import InputError
from hsjax.evaluation import Predictions, folds, spelling
from hsjax.evaluation.formatting import drag_warning, examples, unit_of
from hsjax.evaluation.score_files import StoredScores, unknown_groups
from hsjax.evaluation.sound_counts import SoundCounts
from hsjax.evaluation.sound_files import Stored
from hsjax.evaluation.subjects import Subjects
from hsjax.studies.comparison.outside_tables import SYSTEM

Table = Predictions | SoundCounts
_Table = TypeVar("_Table", Predictions, SoundCounts)


@dataclasses.dataclass(frozen=True)
class MatchedRuns:
    """Runs on the same subjects.

    Attributes:
        metrics: Each run's `metrics.json`, by its name.
        tasks: By task and then by run, tables with the same rows, labels and groups. Segmenters have none here.
        subjects: What any of the runs knows of them.
        warnings: What a reader of their comparison must know.
        flags: Each run's flags, as far as it has them.
        covariates: The columns that each run reads.
        spellings: The user's spelling of names. The first run that has one decides.
    """

    metrics: dict[str, dict[str, Any]]
    tasks: dict[str, dict[str, Predictions]]
    subjects: Subjects
    warnings: list[str]
    flags: dict[str, Mapping[str, str]]
    covariates: dict[str, list[str]]
    spellings: spelling.Spellings

    @property
    def unit(self) -> str:
        """What a row stands for, such as "patients"."""
        return unit_of(next(iter(self.metrics.values())))

    def spelt(self, name: str) -> str:
        """Returns a task's, a class's or a column's name as the user spells it."""
        return spelling.spelt(name, self.spellings)

    def shown(self, task: str) -> dict[str, Predictions]:
        """Returns a task's tables with the user's spelling."""
        return {run: spelling.respelt(table, self.spellings) for run, table in self.tasks[task].items()}


def name_runs(folders: Sequence[Path]) -> dict[str, Path]:
    """Names each folder by as many of the last parts of its path as tell it from the others."""
    paths, named = [Path(os.path.abspath(folder)).parts for folder in folders], {}
    for folder, parts in zip(folders, paths, strict=True):
        rivals = [other for other in paths if other != parts]
        depth = next(n for n in range(1, len(parts) + 1) if all(other[-n:] != parts[-n:] for other in rivals))
        name = Path(*parts[-depth:]).as_posix()
        while name in named:
            name += " again"
        named[name] = folder
    return named


def match_runs(runs: Mapping[str, StoredScores]) -> MatchedRuns:
    """Aligns each task's predictions over the runs that have it. Runs on other subjects or other labels are refused."""
    groups, tasks = merged_groups(runs.values()), _by_task(runs)
    warnings, spellings = run_warnings(runs, groups), _merged_spellings(runs)
    for task, tables in tasks.items():
        first, reference = next(iter(tables.items()))
        reference = dataclasses.replace(reference, groups=np.array([groups[id_] for id_ in reference.ids]))
        for name, table in tables.items():
            require_match(runs, name, first, mismatch(table, reference, name, first))
            if table.task.positive != reference.task.positive:
                warnings.append(
                    f"{name}: {task} is scored with the positive class of {first}, which differs from this run's"
                )
            tables[name] = line_up(table, reference)
            if "protocol" not in runs[name].metrics:  # Its folds are the data's, and trained nothing.
                tables[name] = dataclasses.replace(tables[name], folds=np.full(len(table.ids), ""))
        shown = {name: spelling.respelt(table, spellings) for name, table in tables.items()}
        warnings += [warning for warning in fold_warnings(shown) if warning not in warnings]
        if absent := [name for name in runs if name not in tables]:
            warnings.append(f"{task} is not a task of {', '.join(absent)}, so it is scored for the other runs only")
    return describe_runs(runs, tasks, warnings)


def describe_runs(
    runs: Mapping[str, Stored], tasks: dict[str, dict[str, Predictions]], warnings: list[str]
) -> MatchedRuns:
    """Adds what the runs record of themselves and of their subjects to their aligned tables."""
    subjects = _merged_subjects(runs, warnings)
    metrics, flags = {name: run.metrics for name, run in runs.items()}, {name: run.flags for name, run in runs.items()}
    covariates = {
        name: list(run.subjects.covariates or filter(None, run.flags.get("covariates", "").lower().split(",")))
        for name, run in runs.items()
    }
    return MatchedRuns(metrics, tasks, subjects, warnings, flags, covariates, _merged_spellings(runs))


def require_match(runs: Mapping[str, Stored], name: str, first: str, reason: str) -> None:
    """Refuses two runs if `mismatch` gave a reason, and adds its likely cause."""
    if reason:
        raise InputError(f"{name} cannot be compared with {first}: {_hint(runs, name, first)}{reason}")


def run_warnings(runs: Mapping[str, Stored], groups: Mapping[str, str]) -> list[str]:
    """Returns the runs' own warnings, and those about their groups."""
    return attributed({name: _run_warnings(run, groups) for name, run in runs.items()})


def attributed(warnings: Mapping[str, Sequence[str]]) -> list[str]:
    """Returns each warning once, after the names of the runs that have it.

    Examples:
        >>> attributed({"a": ["odd sheet", "leak"], "b": ["odd sheet"]})
        ['a, b: odd sheet', 'a: leak']
    """
    texts = dict.fromkeys(text for own in warnings.values() for text in own)
    return [f"{', '.join(run for run, own in warnings.items() if text in own)}: {text}" for text in texts]


def fold_warnings(tables: Mapping[str, Table]) -> Iterator[str]:
    """Warns of folds that are offset from each other, and of runs on different splits. The rows must be lined up."""
    for name, table in tables.items():
        if isinstance(table, Predictions):
            for metric, within in folds.dragged_score(table).items():
                yield f"{name}: {drag_warning(table.task.name, metric, table.mean_score()[metric], within)}"
    crossed = {name: table for name, table in tables.items() if folds.is_cross_validated(table)}
    pairs = [(a, b) for a, b in itertools.combinations(crossed, 2) if not folds.same_splits(crossed[a], crossed[b])]
    if pairs:
        are_single = any(not crossed[a].repeats and not crossed[b].repeats for a, b in pairs)
        yield (
            f"{examples([f'{a} and {b}' for a, b in pairs])} use different {'single ' * are_single}splits into folds. "
            "The split alone can move a score, so their test allows for that, and may miss a real difference; train "
            "each with the same --protocol and with --fold_seed=0 --repeats=10"
        )


def mismatch(table: Table, reference: Table, name: str, reference_name: str) -> str:
    """Returns the reason why two tables cannot be paired, or an empty string if they can."""
    task, sides = reference.task.name, [(name, table, reference), (reference_name, reference, table)]
    if extras := {
        run: sorted(set(ours.ids) - set(theirs.ids)) for run, ours, theirs in sides if _has_more(ours, theirs)
    }:
        only = (f"only {run} has {examples(ids)}" for run, ids in extras.items())
        rows_of = "recordings" if reference.task.is_per_frame else f"subjects for {task}"
        return f"they score different {rows_of}: {'; '.join(only)}"
    if isinstance(table, SoundCounts) or isinstance(reference, SoundCounts):
        return _other_sounds(table, reference, name, reference_name)
    if set(table.task.classes) != set(reference.task.classes):
        kinds = (f"{', '.join(ours.task.classes) or 'numbers'} in {run}" for run, ours, _ in sides)
        return f"the labels of {task} are {', but '.join(kinds)}"
    ours, theirs = _reordered(table, reference).labels, reference.labels
    if len(rows := np.flatnonzero(~np.isclose(ours, theirs, rtol=1e-6, atol=1e-9))):
        label, other = (
            reference.task.classes[x[rows[0]]] if table.task.classes else x[rows[0]] for x in (ours, theirs)
        )
        return (
            f"the labels of {task} differ for {examples(reference.ids[rows].tolist())}; "
            f"{reference.ids[rows[0]]} is {label} in {name} and {other} in {reference_name}"
        )
    return ""


def line_up(table: _Table, reference: _Table) -> _Table:
    """Returns the table in the reference's order of rows and classes, and with the reference's groups."""
    if isinstance(table, SoundCounts):
        return table.ordered(reference.ids).with_groups(reference.groups)
    first, *repeats = (
        dataclasses.replace(_reordered(split, reference), labels=reference.labels, groups=reference.groups)
        for split in table.splits
    )
    return dataclasses.replace(first, repeats=tuple(repeats))


def _other_sounds(table: Table, reference: Table, name: str, reference_name: str) -> str:
    if not isinstance(table, SoundCounts) or not isinstance(reference, SoundCounts):
        return "only one of them is a segmenter"
    ours, theirs = table.ordered(reference.ids).labels, reference.labels
    if not len(rows := np.flatnonzero(ours != theirs)):
        return ""
    return (
        f"the labelled sounds (found + missed) differ for {examples(reference.ids[rows].tolist())}; "
        f"{reference.ids[rows[0]]} has {ours[rows[0]]} in {name} and {theirs[rows[0]]} in {reference_name}"
    )


def _reordered(table: Predictions, reference: Predictions) -> Predictions:
    rows = {id_: row for row, id_ in enumerate(table.ids)}
    ordered = table.select(np.array([rows[i] for i in reference.ids]))
    table = dataclasses.replace(ordered, task=reference.task)
    if table.task.is_numeric:
        return table
    place = np.array([reference.task.classes.index(name) for name in ordered.task.classes])
    probabilities = ordered.probabilities[:, np.argsort(place)]
    return dataclasses.replace(
        table, labels=place[ordered.labels], predictions=place[ordered.predictions], probabilities=probabilities
    )


def _has_more(table: Table, other: Table) -> bool:
    return not set(table.ids) <= set(other.ids)


def _hint(runs: Mapping[str, Stored], *names: str) -> str:
    """Names the likely cause of two runs' different subjects."""
    ours, theirs = (runs[name].metrics for name in names)
    if SYSTEM in (ours.get("system"), theirs.get("system")):
        return ""
    if ours.get("dataset") != theirs.get("dataset"):
        return f"their data sets are {ours.get('dataset')} and {theirs.get('dataset')}, and "
    if unit_of(ours) != unit_of(theirs):
        return f"it scores {unit_of(ours)} and {names[1]} scores {unit_of(theirs)} (see --score_by and --protocol), so "
    if ours.get("protocol") != theirs.get("protocol"):
        return f"their protocols are {ours.get('protocol', 'none')} and {theirs.get('protocol', 'none')}, and "
    for name, metrics, other in (names[0], ours, theirs), (names[1], theirs, ours):
        if unfinished := [fold for fold in other["folds"] if fold not in metrics["folds"]]:
            return f"{name} has not finished fold{'s' * (len(unfinished) > 1)} {', '.join(unfinished)}, so "
    return ""


def _by_task(runs: Mapping[str, StoredScores]) -> dict[str, dict[str, Predictions]]:
    """Matches tasks by name. A run that shares no name is matched by the labels of its main task."""
    tasks: dict[str, dict[str, Predictions]] = {}
    for name, run in runs.items():
        by_name = {table.task.name: table for table in run.tables}
        alike = [task for task, tables in tasks.items() if not mismatch(run.tables[0], [*tables.values()][0], "", "")]
        if len(alike) == 1 and not by_name.keys() & tasks.keys():
            by_name = {alike[0] if table is run.tables[0] else task: table for task, table in by_name.items()}
        for task, table in by_name.items():
            tasks.setdefault(task, {})[name] = table
    for name, run in runs.items():
        if len(runs) > 1 and not any(name in tables and len(tables) > 1 for tables in tasks.values()):
            ours = ", ".join(table.task.name for table in run.tables)
            theirs = ", ".join(task for task, tables in tasks.items() if name not in tables)
            raise InputError(f"{name} shares no task with the other runs: it has {ours}, and they have {theirs}")
    return tasks


def merged_groups(runs: Iterable[Stored]) -> dict[str, str]:
    """Puts subjects in one group if any run does. The groups are named as in the run that has the fewest."""
    links = DisjointSet()
    for rank, run in enumerate(sorted(runs, key=lambda run: len(set(run.tables[0].groups)))):
        for table in run.tables:
            for id_, group in zip(table.ids, table.groups, strict=True):
                links.add(id_)
                links.add((rank, group))
                links.merge(id_, (rank, group))
    groups: dict[str, Any] = {}
    for linked in links.subsets():
        rank, name = min(key for key in linked if isinstance(key, tuple))
        groups |= {key: f"{name} ({rank})" if rank else name for key in linked if isinstance(key, str)}
    return groups


def _merged_spellings(runs: Mapping[str, Stored]) -> dict[str, str]:
    return {k: v for run in [*runs.values()][::-1] for k, v in spelling.of_run(run.metrics, run.flags).items()}


def _run_warnings(run: Stored, groups: Mapping[str, str]) -> list[str]:
    table, warnings = run.tables[0], [str(text) for text in run.metrics.get("warnings", [])]
    row_groups = [groups[id_] for id_ in table.ids]
    if len(set(row_groups)) > run.metrics.get("n_groups", np.inf):
        warnings.append(unknown_groups(run.metrics))
    if len(set(zip(row_groups, table.folds, strict=True))) > len(set(row_groups)) and "protocol" in run.metrics:
        warnings.append("its folds split some patients or groups, so its scores may be too high")
    return warnings


def _merged_subjects(runs: Mapping[str, Stored], warnings: list[str]) -> Subjects:
    files: dict[str, Sequence[str]] = {}
    subgroups: dict[str, dict[str, str]] = {}
    for name, run in runs.items():
        files = dict(run.subjects.files) | files
        for column, values in run.subjects.subgroups.items():
            subgroups[column] = dict(values) | subgroups.get(column, {})
            if not values.items() <= subgroups[column].items():
                warnings.append(f"{name}: its values of {column} differ from an earlier run's, which are used instead")
    known = [run.subjects for run in runs.values()]
    covariates = {column: values for one in reversed(known) for column, values in one.covariates.items()}
    # The run that scores the most subjects has left out the fewest.
    recorded = [one for one in known if one.left_out is not None]
    left_out = max(recorded, key=lambda one: len(one.groups)).left_out if recorded else None
    if left_out:
        scored = {file for names in files.values() for file in names}
        left_out = [entry for entry in left_out if entry.file not in scored or entry.reason == REPEATED_ROW]
    return Subjects(files=files, subgroups=subgroups, covariates=covariates, left_out=left_out)
