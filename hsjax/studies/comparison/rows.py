"""The table of a comparison, with a row per score or paired difference, and `comparison.csv`, which stores it."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hsjax.data import Task
from hsjax.errors import InputError
from hsjax.evaluation import Predictions, clinical
from hsjax.evaluation.metrics import AT_SPECIFICITY, headline_metric, scored_classes
from hsjax.evaluation.paired import Estimate, estimate, holm
from hsjax.evaluation.subjects import Subjects
from hsjax.io.text import format_csv
from hsjax.studies.comparison.matched_runs import MatchedRuns, Table

MEAN = "mean over tasks"
NO_SOUND = "covariates"  # The system that reads no sound.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Row:
    """A score, or with `versus`, that score minus another run's. The fields are the columns of `comparison.csv`."""

    task: str
    run: str
    versus: str = ""
    metric: str
    of_class: str = ""
    subgroup: str = ""
    subgroup_value: str = ""
    n: int
    value: float = np.nan
    low: float = np.nan
    high: float = np.nan
    p_value: float = np.nan
    p_holm: float = np.nan


def comparison_rows(runs: MatchedRuns, specificity: float, metric: str, against_first: bool) -> list[Row]:
    """Scores and compares the runs on each task, and on the mean over tasks. One metric of each task is tested."""
    rows: list[Row] = []
    known: set[str] = set()
    silent = [run for run, metrics in runs.metrics.items() if metrics.get("system") == NO_SOUND]
    for task, tables in runs.tasks.items():
        estimates = {run: estimate([table], specificity=specificity) for run, table in tables.items()}
        first, metrics = next(iter(tables.values())), next(iter(estimates.values()))
        known |= metrics.keys()
        tested = metric if metric in metrics else "mae" if first.task.is_numeric else "auroc"
        shown = ["mae", "r2"] if first.task.is_numeric else ["auroc", AT_SPECIFICITY, headline_metric(first.task)]
        rows += score_rows(task, estimates, list(metrics))
        rows += difference_rows(task, estimates, list(dict.fromkeys([tested, *shown])), against_first, silent)
        if len(classes := scored_classes(first.task)) == 1:
            rows += _clinical_rows(task, estimates, classes[0])
        for k in classes if len(classes) > 1 else ():
            alone = {run: estimate([_against_rest(t, k)], specificity=specificity) for run, t in tables.items()}
            names = ["auroc", AT_SPECIFICITY, "sensitivity", "specificity", "ppv", "npv"]
            rows += score_rows(task, alone, names, of_class=first.task.classes[k])
            rows += _clinical_rows(task, alone, 1, of_class=first.task.classes[k])
        rows += subgroup_rows(task, tables, runs.subjects)
    if metric and metric not in known:
        raise InputError(f"metric: these runs have no {metric!r}; choose from {', '.join(sorted(known))}")
    for default, tasks in averaged_tasks(runs).items():
        estimates = {
            run: estimate([runs.tasks[t][run] for t in tasks], specificity=specificity) for run in runs.metrics
        }
        # Errors in different units cannot be averaged.
        usable = next(iter(estimates.values())) if default == "auroc" else ["r2", "correlation"]
        names = [metric if metric in usable else default]
        rows += [*score_rows(MEAN, estimates, names), *difference_rows(MEAN, estimates, names, against_first, silent)]
    return with_holm(rows)


def with_holm(rows: Sequence[Row]) -> list[Row]:
    """Fills in `p_holm`, which corrects each p-value for the number of tests among the rows."""
    adjusted = holm([row.p_value for row in rows])
    return [dataclasses.replace(row, p_holm=p) for row, p in zip(rows, adjusted, strict=True)]


def format_table(records: Sequence[Mapping[Any, Any]], *, undefined: str = "") -> str:
    """Formats a `comparison.csv`. Each record has the fields of a `Row`, and may have further columns.

    Args:
        records: A row each, by column name.
        undefined: The text of a number that is NaN.
    """
    cells = ([undefined if isinstance(x, float) and math.isnan(x) else x for x in row.values()] for row in records)
    return format_csv([list(records[0]), *cells])


def averaged_tasks(runs: MatchedRuns) -> dict[str, list[str]]:
    """Returns the tasks whose AUROC, and those whose R², is averaged: two or more that every run has."""
    kinds: dict[str, list[str]] = {"auroc": [], "r2": []}
    for task, tables in runs.tasks.items():
        table = next(iter(tables.values()))
        if len(tables) == len(runs.metrics) and len(set(table.labels)) > 1:
            kinds["r2" if table.task.is_numeric else "auroc"].append(task)
    return {metric: tasks for metric, tasks in kinds.items() if len(tasks) > 1}


def score_rows(
    task: str, estimates: Mapping[str, Mapping[str, Estimate]], metrics: Sequence[str], of_class: str = ""
) -> Iterator[Row]:
    """Yields each run's score in each metric. `estimates` goes by run and then by metric."""
    for run, metric in itertools.product(estimates, metrics):
        score = estimates[run][metric]
        (low, high), n = score.interval, score.n_subjects
        yield Row(task=task, run=run, metric=metric, of_class=of_class, n=n, value=score.value, low=low, high=high)


def difference_rows(
    task: str,
    estimates: Mapping[str, Mapping[str, Estimate]],
    metrics: Sequence[str],
    against_first: bool,
    always: Sequence[str] = (),
) -> Iterator[Row]:
    """Yields each run's scores minus those of each earlier run. Only the first metric gets a p-value.

    With `against_first`, a pair must have the first run, or one of `always`.
    """
    needed = {next(iter(estimates)), *always} if against_first else set(estimates)
    pairs = [pair for pair in itertools.combinations(estimates, 2) if needed.intersection(pair)]
    for (earlier, run), metric in itertools.product(pairs, metrics):
        gap = estimates[run][metric].minus(estimates[earlier][metric])
        numbers = (gap if metric == metrics[0] else gap._replace(p_value=np.nan))._asdict()
        yield Row(task=task, run=run, versus=earlier, metric=metric, n=estimates[run][metric].n_subjects, **numbers)


def _clinical_rows(
    task: str, estimates: Mapping[str, Mapping[str, Estimate]], k: int, of_class: str = ""
) -> Iterator[Row]:
    for run, scores in estimates.items():
        (table,) = scores["auroc"].tables
        found = {name: (count, np.nan, np.nan) for name, count in clinical.counts(table, k).items()}
        found |= clinical.likelihood_ratios(scores) | clinical.calibration_line(table, k)
        for name, (value, low, high) in found.items():
            yield Row(
                task=task, run=run, metric=name, of_class=of_class, n=len(table.ids), value=value, low=low, high=high
            )


def subgroup_rows(task: str, tables: Mapping[str, Table], subjects: Subjects) -> Iterator[Row]:
    """Yields each run's scores in each subgroup."""
    for run, table in tables.items():
        for column, parts in subjects.score_subgroups(table).items():
            for name, part in parts.items():
                where = {"task": task, "run": run, "subgroup": column, "subgroup_value": name, "n": part["n"]}
                for metric, (low, high) in part["intervals"].items():
                    yield Row(**where, metric=metric, value=part["pooled"][metric], low=low, high=high)


def _against_rest(table: Predictions, k: int) -> Predictions:
    """Turns a table into one of two classes: class `k`, and all the others."""
    labels, predictions, p = (table.labels == k).astype(int), (table.predictions == k).astype(int), table.probabilities
    task, probabilities = Task(table.task.name, ("rest", "class"), "class"), np.column_stack([1 - p[:, k], p[:, k]])
    repeats = tuple(_against_rest(repeat, k) for repeat in table.repeats)
    return dataclasses.replace(
        table, task=task, labels=labels, predictions=predictions, probabilities=probabilities, repeats=repeats
    )
