"""The sections of `comparison.md`."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

import hsjax
from hsjax.data.records import PATIENT_PREFIX
from hsjax.evaluation import Predictions
from hsjax.evaluation.formatting import bracketed, markdown_table, markdown_text, p_text, title_of, unit_of
from hsjax.evaluation.metrics import headline_metric, scored_classes
from hsjax.evaluation.paired import AT_SPECIFICITY
from hsjax.studies.comparison.matched_runs import MatchedRuns
from hsjax.studies.comparison.rows import MEAN, Row, averaged_tasks

_WORST = 5


def cohort(runs: MatchedRuns) -> list[str]:
    """Lists the runs, and counts the subjects by label, in all and in each subgroup."""
    facts = [
        [name, m.get("system", ""), m.get("dataset", ""), m.get("protocol", ""), ", ".join(m["folds"])]
        for name, m in runs.metrics.items()
    ]
    tables = [next(iter(by_run.values())) for by_run in runs.tasks.values()]
    group_of = {id_: group for table in tables for id_, group in zip(table.ids, table.groups, strict=True)}
    ids, unit = np.array(list(group_of)), unit_of(next(iter(runs.metrics.values())))
    columns = {"All": ids}
    for name in runs.subjects.subgroups:
        columns |= {f"{name}: {value}": ids[rows] for value, rows in runs.subjects.subgroup_masks(name, ids).items()}
    lines = [["", *columns], [unit.capitalize(), *(str(len(subset)) for subset in columns.values())]]
    if len(set(group_of.values())) < len(ids):
        kind = "Patients" if all(group.startswith(PATIENT_PREFIX) for group in group_of.values()) else "Groups"
        lines.append([kind, *(str(len({group_of[id_] for id_ in subset})) for subset in columns.values())])
    for task, table in zip(runs.tasks, tables, strict=True):
        labels = [table.labels[np.isin(table.ids, subset)] for subset in columns.values()]
        if table.task.is_numeric:
            spreads = (f"{x.mean():.4g} ({x.std(ddof=1):.3g})" if len(x) > 1 else "n/a" for x in labels)
            lines.append([f"{task}: mean (SD)", *spreads])
        for k, name in enumerate(table.task.classes):
            lines.append(
                [f"{task}: {name}", *(f"{(x == k).sum()} ({np.mean(x == k):.0%})" if len(x) else "0" for x in labels)]
            )
        if len(table.ids) < len(ids):
            missing = (len(subset) - len(x) for subset, x in zip(columns.values(), labels, strict=True))
            lines.append([f"{task}: missing label", *map(str, missing)])
    return [
        "## Cohort",
        markdown_table(lines),
        markdown_table([["Run", "System", "Data", "Protocol", "Folds"], *facts]),
    ]


def scores(task: str, runs: MatchedRuns, rows: Sequence[Row], specificity: float) -> list[str]:
    """Formats a task's scores, and the paired differences."""
    overall = [row for row in rows if row.task == task and not row.subgroup and not row.of_class]
    if task == MEAN:
        parts = ["## Mean over tasks"]
        for metric, tasks in averaged_tasks(runs).items():
            kind = "classification" if metric == "auroc" else "regression"
            parts.append(f"The {kind} tasks, equally weighted, are {markdown_text(', '.join(tasks))}.")
        metrics = [row.metric for row in overall]
    else:
        table = next(iter(runs.tasks[task].values()))
        parts = [f"## {markdown_text(task)}", _scope(table, unit_of(runs.metrics[next(iter(runs.tasks[task]))]))]
        metrics = ["auroc", "auprc", AT_SPECIFICITY, "sensitivity", "specificity", headline_metric(table.task)]
        if table.task.is_numeric:
            metrics = ["mae", "rmse", "r2", "correlation", "bias", "agreement_lower", "agreement_upper"]
    parts.append(_pivot([r for r in overall if not r.versus], ["Run"], lambda r: (r.run,), metrics, specificity))
    if gaps := [row for row in overall if row.versus]:
        lines = [["Difference", "Metric", "Value [95% interval]", "p", "p (Holm)"]]
        for row in gaps:
            tests = ["", ""] if np.isnan(row.p_value) else [p_text(row.p_value), p_text(row.p_holm)]
            lines.append([f"{row.run} − {row.versus}", _title(row.metric, specificity), _cell(row), *tests])
        parts.append(markdown_table(lines))
    return parts


def breakdowns(task: str, runs: MatchedRuns, rows: Sequence[Row], specificity: float) -> list[str]:
    """Formats a task's scores by class and by subgroup."""
    parts, table = [], next(iter(runs.tasks[task].values()))
    if by_class := [row for row in rows if row.task == task and row.of_class]:
        pivot = _pivot(
            by_class, ["Class", "Run"], lambda r: (r.of_class, r.run), [r.metric for r in by_class], specificity
        )
        parts += ["### Each class against the rest", pivot]
    if by_subgroup := [row for row in rows if row.task == task and row.subgroup]:
        order = list(dict.fromkeys((row.subgroup, row.subgroup_value) for row in by_subgroup))
        by_subgroup.sort(key=lambda row: order.index((row.subgroup, row.subgroup_value)))
        metrics = ["mae", "r2", "bias"] if table.task.is_numeric else ["auroc", "sensitivity", "specificity"]
        headings = ["Subgroup", "n", "Run"]
        pivot = _pivot(
            by_subgroup, headings, lambda r: (f"{r.subgroup}: {r.subgroup_value}", str(r.n), r.run), metrics, 0
        )
        parts += ["### Subgroups", pivot]
    return parts


def worst_errors(task: str, runs: MatchedRuns) -> list[str]:
    """Lists each run's largest errors, or the mistakes in which it gave the true class the least probability."""
    lines, measure = [], ""
    for run, table in runs.tasks[task].items():
        classes, wrong = table.task.classes, np.flatnonzero(table.predictions != table.labels)
        measure = "Probability of the true class" if classes else "Error"
        values = (
            table.probabilities[wrong, table.labels[wrong]] if classes else (table.predictions - table.labels)[wrong]
        )
        for at in np.argsort(values if classes else -np.abs(values), kind="stable")[:_WORST]:
            id_, answers = table.ids[wrong[at]], (table.labels[wrong[at]], table.predictions[wrong[at]])
            texts = [classes[x] if classes else f"{x:.5g}" for x in answers]
            lines.append([run, id_, *texts, f"{values[at]:.3g}", ", ".join(runs.subjects.files.get(id_, []))])
    lines.insert(0, ["Run", "Id", "Label", "Prediction", measure, "Files"])
    width = None if any(line[-1] for line in lines[1:]) else -1
    return ["### Worst errors", markdown_table([line[:width] for line in lines]) if lines[1:] else "There are none."]


def methods(rows: Sequence[Row], specificity: float) -> list[str]:
    """Returns a methods paragraph that describes the statistics."""
    tests, metrics = [row for row in rows if not np.isnan(row.p_value)], {row.metric for row in rows}
    sentences = [
        f"Scores were computed with hsjax {hsjax.__version__} on each run's stored predictions, "
        "pooled over folds. The 95% intervals are percentiles of 1,000 bootstrap resamples of whole groups (patients, "
        "where they are known). They reflect the sampling of subjects, and not the randomness of training."
    ]
    if "auroc" in metrics:
        sentences.append(
            "Where a classification score depends on few groups, or its interval reaches a bound, the interval was "
            "extended to the Clopper-Pearson interval for that number of groups. Sensitivity at "
            f"{100 * specificity:g}% specificity was read from the pooled ROC curve; the other sensitivities and "
            "specificities are those of each run's own decisions. ROC bands are pointwise."
        )
    if "mae" in metrics:
        sentences.append("The limits of agreement lie 1.96 standard deviations from the mean error (the bias).")
    if tests:
        tested = ", ".join(dict.fromkeys(_title(row.metric, specificity) for row in tests))
        sentences.append(
            f"Paired differences used the same resamples for both runs. One metric of each task was tested ({tested}), "
            "with a two-sided t-test of the difference divided by its bootstrap standard error. Holm's method "
            f"corrected the p-values for the number of tests in this report, which is {len(tests)}. The intervals are "
            "not corrected."
        )
    return ["## Methods", " ".join(sentences)]


def _scope(table: Predictions, unit: str) -> str:
    counted, classes = f"Scores of {len(table.ids)} {unit}, with 95% intervals.", scored_classes(table.task)
    if len(classes) == 1:
        return f"{counted} The positive class is {markdown_text(table.task.classes[classes[0]])}."
    return f"{counted} All scores except the accuracy are means over the classes." if classes else counted


def _pivot(
    rows: Iterable[Row],
    headings: list[str],
    key: Callable[[Row], tuple[str, ...]],
    metrics: list[str],
    specificity: float,
) -> str:
    """Makes a table with a line per key and a column per metric."""
    cells: dict[tuple[str, ...], dict[str, str]] = {}
    for row in rows:
        cells.setdefault(key(row), {})[row.metric] = _cell(row)
    titles = {metric: _title(metric, specificity) for metric in metrics}
    return markdown_table(
        [[*headings, *titles.values()], *([*k, *(line[m] for m in titles)] for k, line in cells.items())]
    )


def _title(metric: str, specificity: float) -> str:
    return f"Sensitivity at {100 * specificity:g}% specificity" if metric == AT_SPECIFICITY else title_of(metric)


def _cell(row: Row) -> str:
    return bracketed(row.value, (row.low, row.high))
