"""The sections of `comparison.md` on the runs and their scores."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np

from hsjax.evaluation import Predictions, clinical, folds
from hsjax.evaluation.formatting import bracketed, markdown_table, markdown_text, number, p_text, title_of
from hsjax.evaluation.metrics import AT_SPECIFICITY, headline_metric, scored_classes
from hsjax.evaluation.score_files import seed_scores
from hsjax.studies.comparison.matched_runs import MatchedRuns, Table
from hsjax.studies.comparison.rows import MEAN, NO_SOUND, Row, averaged_tasks

WORST = 5
_LOWER_IS_BETTER = "mae", "rmse"
_SIGNED = "bias", "agreement_lower", "agreement_upper"  # Neither direction is better.


def list_runs(runs: MatchedRuns) -> list[str]:
    """Lists the runs."""
    lines = [["Run", "System", "Data", "Protocol", "Folds", "Fold seeds", "Covariates"]]
    for name, m in runs.metrics.items():
        lists = m["folds"], map(str, m.get("fold_seeds", ())), map(runs.spelt, runs.covariates[name])
        lines.append([name, *(m.get(key, "") for key in ("system", "dataset", "protocol")), *map(", ".join, lists)])
    filled = [at for at in range(len(lines[0])) if any(line[at] for line in lines[1:])]
    return ["## Runs", markdown_table([[line[at] for at in filled] for line in lines])]


def scores(task: str, runs: MatchedRuns, rows: Sequence[Row], specificity: float) -> list[str]:
    """Formats a task's scores, and the paired differences."""
    overall = [row for row in rows if row.task == task and not row.subgroup and not row.of_class]
    if task == MEAN:
        parts = ["## Mean over tasks"]
        for metric, tasks in averaged_tasks(runs).items():
            kind = "classification" if metric == "auroc" else "regression"
            parts.append(f"The {kind} tasks, equally weighted, are {markdown_text(', '.join(map(runs.spelt, tasks)))}.")
        return [*parts, *score_tables("", runs, {}, overall, [row.metric for row in overall], specificity)]
    table = next(iter(runs.shown(task).values()))
    metrics = ["auroc", "auprc", AT_SPECIFICITY, "sensitivity", "specificity", headline_metric(table.task)]
    if table.task.is_numeric:
        metrics = ["mae", "rmse", "r2", "correlation", "bias", "agreement_lower", "agreement_upper"]
    tables = score_tables(_scope(table, runs.unit), runs, runs.tasks[task], overall, metrics, specificity)
    return [f"## {markdown_text(runs.spelt(task))}", *tables]


def score_tables(
    scope: str,
    runs: MatchedRuns,
    tables: Mapping[str, Table],
    overall: Sequence[Row],
    metrics: Sequence[str],
    specificity: float,
) -> list[str]:
    """Formats rows of scores and differences, below the text `scope`. A mean over tasks has no `tables`."""
    if any(table.repeats for table in tables.values()):
        scope += " A run with several splits into folds has the mean of their scores."
    parts = [scope] if scope else []
    parts.append(_pivot([r for r in overall if not r.versus], ["Run"], lambda r: (r.run,), metrics, specificity))
    if gaps := [row for row in overall if row.versus]:
        lines = [["Difference", "Metric", "Value [95% interval]", "p", "p (Holm)"]]
        for row in gaps:
            tests = ["", ""] if np.isnan(row.p_value) else [p_text(row.p_value), p_text(row.p_holm)]
            lines.append([f"{row.run} − {row.versus}", metric_title(row.metric, specificity), _cell(row), *tests])
        parts += [markdown_table(lines), *_added_by_sound(runs, gaps, specificity)]
        if tables and any(_share_one_split(tables[r.run], tables[r.versus]) for r in gaps):
            parts.append(
                "On one shared split, a test compares only the models that were fitted on it. To show that one way of "
                "training is better, train the runs with `--repeats=10`."
            )
    return parts


def seeds(task: str, runs: MatchedRuns, names: Iterable[str]) -> list[str]:
    """Formats each seed's score beside the ensemble's, for those of the named runs that have several seeds."""
    lines = [["Run", "Metric", "Ensemble", "Each seed"]]
    for name in names:
        own = runs.metrics[name].get("tasks") or [task]  # A main task may be compared under another run's name.
        for metric, (alone, together) in seed_scores(runs.metrics[name], task if task in own else own[0]).items():
            lines.append([name, title_of(metric), number(together), ", ".join(map(number, alone))])
    note = "These are each run's own scores on its first split. The other tables are of the ensembles."
    return ["### Seeds", markdown_table(lines), note] if lines[1:] else []


def diagnostic_accuracy(task: str, runs: MatchedRuns, rows: Sequence[Row]) -> list[str]:
    """Formats a classification's counts, predictive values, likelihood ratios and calibration."""
    own = [row for row in rows if row.task == task and not row.subgroup and not row.versus]
    if not (counted := [row for row in own if row.metric in clinical.COUNTS]):
        return []
    by_class = bool(counted[0].of_class)
    own, headings = [row for row in own if bool(row.of_class) == by_class], [*["Class"] * by_class, "Run"]

    def table(*metrics: str) -> str:
        return _pivot(own, headings, lambda r: (*[runs.spelt(r.of_class)] * by_class, r.run), metrics, 0)

    return [
        "### Diagnostic accuracy",
        table(*clinical.COUNTS),
        table("ppv", "npv", *clinical.RATIOS),
        "These are of each run's own decisions. The predictive values hold only at this cohort's prevalence.",
        "### Calibration",
        table(*clinical.CALIBRATION),
        "Ideally the intercept is 0 and the slope is 1. A negative intercept means that the probabilities are too "
        "high, and a slope below 1 that they are too extreme.",
    ]


def breakdowns(task: str, runs: MatchedRuns, rows: Sequence[Row], specificity: float) -> list[str]:
    """Formats a task's scores by class and by subgroup."""
    parts, table = [], next(iter(runs.tasks[task].values()))
    if by_class := [row for row in rows if row.task == task and row.of_class]:
        metrics = ["auroc", AT_SPECIFICITY, "sensitivity", "specificity"]
        pivot = _pivot(by_class, ["Class", "Run"], lambda r: (runs.spelt(r.of_class), r.run), metrics, specificity)
        parts += ["### Each class against the rest", pivot]
    metrics = ["mae", "r2", "bias"] if table.task.is_numeric else ["auroc", "sensitivity", "specificity"]
    return parts + subgroups(task, runs, rows, metrics)


def subgroups(task: str, runs: MatchedRuns, rows: Sequence[Row], metrics: Sequence[str]) -> list[str]:
    """Formats a task's scores by subgroup."""
    if not (by_subgroup := [row for row in rows if row.task == task and row.subgroup]):
        return []
    order = {key: at for at, key in enumerate(dict.fromkeys((r.subgroup, r.subgroup_value) for r in by_subgroup))}
    by_subgroup.sort(key=lambda row: order[row.subgroup, row.subgroup_value])

    def key(row: Row) -> tuple[str, ...]:
        return f"{runs.spelt(row.subgroup)}: {runs.spelt(row.subgroup_value)}", str(row.n), row.run

    return ["### Subgroups", _pivot(by_subgroup, ["Subgroup", "n", "Run"], key, metrics, 0)]


def worst_errors(task: str, runs: MatchedRuns) -> list[str]:
    """Lists each run's largest errors, or the mistakes in which it gave the true class the least probability."""
    lines, measure = [], ""
    for run, table in runs.shown(task).items():
        classes, wrong = table.task.classes, np.flatnonzero(table.predictions != table.labels)
        measure = "Probability of the true class" if classes else "Error"
        values = (
            table.probabilities[wrong, table.labels[wrong]] if classes else (table.predictions - table.labels)[wrong]
        )
        for at in np.argsort(values if classes else -np.abs(values), kind="stable")[:WORST]:
            id_, answers = table.ids[wrong[at]], (table.labels[wrong[at]], table.predictions[wrong[at]])
            texts = [classes[x] if classes else f"{x:.5g}" for x in answers]
            lines.append([run, id_, *texts, f"{values[at]:.3g}", ", ".join(runs.subjects.files.get(id_, []))])
    lines.insert(0, ["Run", "Id", "Label", "Prediction", measure, "Files"])
    width = None if any(line[-1] for line in lines[1:]) else -1
    return ["### Worst errors", markdown_table([line[:width] for line in lines]) if lines[1:] else "There are none."]


def _added_by_sound(runs: MatchedRuns, gaps: Sequence[Row], specificity: float) -> Iterator[str]:
    """Says in words how each run differs from one that reads the covariates and no sound."""
    for row in gaps:
        silent = [name for name in (row.run, row.versus) if runs.metrics[name].get("system") == NO_SOUND]
        if len(silent) != 1 or np.isnan(row.p_value) or row.metric in _SIGNED:
            continue
        base, (run, sign) = silent[0], (row.run, 1) if silent[0] == row.versus else (row.versus, -1)
        gap, names = sign * row.value, ", ".join(map(runs.spelt, runs.covariates[base])) or "not recorded"
        is_better = (gap < 0) == (row.metric in _LOWER_IS_BETTER)
        if set(runs.covariates[run]) == set(runs.covariates[base]):
            setting = f"{run} reads the sound and the covariates ({names}), and {base} reads the covariates alone."
            verdicts = (
                "These data do not show that the sound adds anything",
                "With the sound it does worse",
                "The sound adds to the covariates",
            )
        else:
            setting = (
                f"{run} does not read the same covariates as {base} ({names}), so this compares the two and does not "
                "measure what the sound adds; for that, train both with the same --covariates."
            )
            verdicts = "These data do not show that either is better", f"{base} does better", f"{run} does better"
        p = p_text(row.p_holm) if row.p_holm < 0.001 else f"= {p_text(row.p_holm)}"
        numbers = f"{bracketed(gap, sorted([sign * row.low, sign * row.high]))} (corrected p {p})"
        verdict = verdicts[0 if row.p_holm >= 0.05 else 1 + is_better]
        verdict += ", once the number of tests is allowed for" * (row.p_value < 0.05 <= row.p_holm)
        title = metric_title(row.metric, specificity)
        text = f"{setting} The difference in {title}, {run} minus {base}, is {numbers}. {verdict}."
        yield f"**What the sound adds.** {markdown_text(text)}"


def _share_one_split(ours: Table, theirs: Table) -> bool:
    return not ours.repeats and folds.is_cross_validated(ours) and bool(folds.same_splits(ours, theirs))


def _scope(table: Predictions, unit: str) -> str:
    counted, classes = f"Scores of {len(table.ids)} {unit}, with 95% intervals.", scored_classes(table.task)
    if len(classes) == 1:
        return f"{counted} The positive class is {markdown_text(table.task.classes[classes[0]])}."
    return f"{counted} All scores except the accuracy are means over the classes." if classes else counted


def _pivot(
    rows: Iterable[Row],
    headings: list[str],
    key: Callable[[Row], tuple[str, ...]],
    metrics: Sequence[str],
    specificity: float,
) -> str:
    """Makes a table with a line per key and a column per metric."""
    cells: dict[tuple[str, ...], dict[str, str]] = {}
    for row in rows:
        cells.setdefault(key(row), {})[row.metric] = _cell(row)
    titles = {metric: metric_title(metric, specificity) for metric in metrics}
    return markdown_table(
        [[*headings, *titles.values()], *([*k, *(line[m] for m in titles)] for k, line in cells.items())]
    )


def metric_title(metric: str, specificity: float) -> str:
    """Returns a metric's name for a heading."""
    return f"Sensitivity at {100 * specificity:g}% specificity" if metric == AT_SPECIFICITY else title_of(metric)


def _cell(row: Row) -> str:
    if row.metric in clinical.COUNTS:
        return f"{row.value:.1f}".removesuffix(".0")
    return bracketed(row.value, (row.low, row.high))
