"""Every number of a comparison, as the rows of one tidy table."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from hsjax.data import Task
from hsjax.errors import InputError
from hsjax.evaluation import Predictions
from hsjax.evaluation.metrics import headline_metric
from hsjax.evaluation.paired import AT_SPECIFICITY, Estimate, estimate, holm
from hsjax.studies.comparison.matched_runs import MatchedRuns

MEAN = "mean over tasks"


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
    value: float
    low: float
    high: float
    p_value: float = np.nan
    p_holm: float = np.nan


def comparison_rows(runs: MatchedRuns, specificity: float, metric: str, against_first: bool) -> list[Row]:
    """Scores and compares the runs on each task, and on the mean over tasks. One metric of each task is tested."""
    rows: list[Row] = []
    known: set[str] = set()
    for task, tables in runs.tasks.items():
        estimates = {run: estimate([table], specificity=specificity) for run, table in tables.items()}
        first, own = next(iter(tables.values())), next(iter(estimates.values()))
        known |= own.keys()
        tested = metric if metric in own else "mae" if first.task.is_numeric else "auroc"
        shown = ["mae", "r2"] if first.task.is_numeric else ["auroc", AT_SPECIFICITY, headline_metric(first.task)]
        rows += _scores(task, estimates, list(own))
        rows += _differences(task, estimates, list(dict.fromkeys([tested, *shown])), against_first)
        for k, name in enumerate(first.task.classes if len(first.task.classes) > 2 else ()):
            alone = {run: estimate([_against_rest(t, k)], specificity=specificity) for run, t in tables.items()}
            rows += _scores(task, alone, ["auroc", AT_SPECIFICITY, "sensitivity", "specificity"], of_class=name)
        rows += _subgroup_scores(task, runs)
    if metric and metric not in known:
        raise InputError(f"metric: these runs have no {metric!r}; choose from {', '.join(sorted(known))}")
    for default, tasks in averaged_tasks(runs).items():
        estimates = {
            run: estimate([runs.tasks[t][run] for t in tasks], specificity=specificity) for run in runs.metrics
        }
        # Errors in different units cannot be averaged.
        usable = next(iter(estimates.values())) if default == "auroc" else ["r2", "correlation"]
        names = [metric if metric in usable else default]
        rows += [*_scores(MEAN, estimates, names), *_differences(MEAN, estimates, names, against_first)]
    adjusted = holm([row.p_value for row in rows])
    return [dataclasses.replace(row, p_holm=p) for row, p in zip(rows, adjusted, strict=True)]


def averaged_tasks(runs: MatchedRuns) -> dict[str, list[str]]:
    """Returns the tasks whose AUROC, and those whose R², is averaged: two or more that every run has."""
    kinds: dict[str, list[str]] = {"auroc": [], "r2": []}
    for task, tables in runs.tasks.items():
        table = next(iter(tables.values()))
        if len(tables) == len(runs.metrics) and len(set(table.labels)) > 1:
            kinds["r2" if table.task.is_numeric else "auroc"].append(task)
    return {metric: tasks for metric, tasks in kinds.items() if len(tasks) > 1}


def _scores(
    task: str, estimates: Mapping[str, Mapping[str, Estimate]], metrics: Sequence[str], of_class: str = ""
) -> Iterator[Row]:
    for run, metric in itertools.product(estimates, metrics):
        own = estimates[run][metric]
        low, high = own.interval
        yield Row(task=task, run=run, metric=metric, of_class=of_class, n=_n(own), value=own.value, low=low, high=high)


def _differences(
    task: str, estimates: Mapping[str, Mapping[str, Estimate]], metrics: Sequence[str], against_first: bool
) -> Iterator[Row]:
    """Subtracts each run from each later one. Only the first metric keeps its p-value."""
    pairs = list(itertools.combinations(estimates, 2))
    for (earlier, run), metric in itertools.product(pairs[: len(estimates) - 1] if against_first else pairs, metrics):
        gap = estimates[run][metric].minus(estimates[earlier][metric])
        numbers = (gap if metric == metrics[0] else gap._replace(p_value=np.nan))._asdict()
        yield Row(task=task, run=run, versus=earlier, metric=metric, n=_n(estimates[run][metric]), **numbers)


def _subgroup_scores(task: str, runs: MatchedRuns) -> Iterator[Row]:
    for run, table in runs.tasks[task].items():
        for column, parts in runs.subjects.score_subgroups(table).items():
            for name, part in parts.items():
                where = {"task": task, "run": run, "subgroup": column, "subgroup_value": name, "n": part["n"]}
                for metric, (low, high) in part["intervals"].items():
                    yield Row(**where, metric=metric, value=part["pooled"][metric], low=low, high=high)


def _n(own: Estimate) -> int:
    return len({id_ for table in own.tables for id_ in table.ids})


def _against_rest(table: Predictions, k: int) -> Predictions:
    labels, predictions, p = (table.labels == k).astype(int), (table.predictions == k).astype(int), table.probabilities
    task, probabilities = Task(table.task.name, ("rest", "own"), "own"), np.column_stack([1 - p[:, k], p[:, k]])
    return dataclasses.replace(table, task=task, labels=labels, predictions=predictions, probabilities=probabilities)
