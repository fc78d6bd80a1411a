"""Sweeps: reading a file of variants of a system, and comparing their runs with the first."""

import dataclasses
import re
import shlex
import urllib.parse
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hsjax.data import Task
from hsjax.data.records import DIAGNOSIS, MURMUR
from hsjax.errors import InputError
from hsjax.evaluation import Predictions, score, spelling
from hsjax.evaluation.formatting import bracketed, markdown_table, markdown_text, number, p_text, title_of
from hsjax.evaluation.metrics import headline_metric
from hsjax.evaluation.paired import Estimate, estimate
from hsjax.evaluation.score_files import suffixes
from hsjax.evaluation.sound_counts import METRICS, SoundCounts
from hsjax.evaluation.sound_files import Stored, read_any_scores
from hsjax.io.storage import remove
from hsjax.io.text import read_lines
from hsjax.studies.comparison.files import write_together
from hsjax.studies.comparison.matched_runs import Table, attributed, fold_warnings, line_up, mismatch
from hsjax.studies.comparison.rows import Row, difference_rows, format_table, score_rows, with_holm

_ESCAPED_SPACE = r"""("[^"]*"|'[^']*')|\\ (?=[^-#\s])"""  # Its group takes what is quoted.


def split_flags(text: str) -> list[str]:
    r"""Splits flags at spaces outside quotes. `#` starts a comment, and the backslashes of a Windows path stay.

    Examples:
        >>> print(*split_flags(r'--init_from=C:\runs\ --data_dir="D:\my data\" --x=a\ b  # Why.'), sep="|")
        --init_from=C:\runs\|--data_dir=D:\my data\|--x=a b
    """
    # As in a shell, a backslash protects a space within a word; one before the next flag ends a path.
    words = shlex.shlex(re.sub(_ESCAPED_SPACE, lambda found: found[1] or '" "', text.replace("\xa0", " ")), posix=True)
    words.whitespace_split, words.escape = True, ""
    try:
        return list(words)
    except ValueError as error:
        raise InputError(str(error)) from error


def read_variants(path: Path) -> dict[str, list[str]]:
    """Returns the flags of each variant by name. `#` starts a comment."""
    variants: dict[str, list[str]] = {}
    for line_number, line in read_lines(path):
        try:
            words = split_flags(line)
        except InputError as error:
            raise InputError(f"{path}, line {line_number}: {error}") from error
        if words and (not re.fullmatch(r"\w[\w.-]*", words[0]) or words[0] in variants):
            raise InputError(f"{path}, line {line_number}: {words[0]!r} must be a new name of letters, digits and _.-")
        if words:
            variants[words[0]] = words[1:]
    if not variants:
        raise InputError(f"{path}: lists no variant")
    return variants


def require_metric(metric: str, tasks: Iterable[Task] = (DIAGNOSIS, MURMUR, Task("number"))) -> None:
    """Refuses a metric that none of the tasks has. By default they are one of each kind."""
    known = dict.fromkeys(name for task in tasks for name in _all_metrics(task))
    if metric and metric not in known:
        raise InputError(f"--metric: there is no {metric!r} to test; choose from {', '.join(known)}")


def write_comparison(workdir: Path, variants: Iterable[str], metric: str = "") -> str:
    """Compares the variants' runs in `workdir`, writes `comparison.csv` and `comparison.md`, and returns the Markdown.

    The table has a row per variant. In the columns of `hsjax compare`, the first row is the first variant's score in
    `metric`, or else its headline score, and each other row is a paired difference from it. The variant's other scores
    stand in further columns. Each further task gets another table, and `comparison_<task>.csv`. A variant that scores
    other subjects gets no difference. Variants that differ in `training_share` also give `learning_curve.svg`.
    """
    runs = {name: read_any_scores(workdir / name) for name in variants}
    tasks: dict[str, dict[str, Table]] = {}
    for name, run in runs.items():
        for table in run.tables:
            tasks.setdefault(table.task.name, {})[name] = table
    main = next(iter(tasks))
    tasks[main] = {name: tasks[main].get(name, run.tables[0]) for name, run in runs.items()}  # Every variant has a row.
    kinds = {task: next(iter(tables.values())).task for task, tables in tasks.items()}
    require_metric(metric, kinds.values())
    shown = {task: _metrics(kind, metric) for task, kind in kinds.items()}
    warnings = attributed({name: run.metrics.get("warnings", []) for name, run in runs.items()})
    rows = [row for task, tables in tasks.items() for row in _differences(tables, shown[task][0], warnings)]
    first = next(iter(runs.values()))
    differences, spellings = iter(with_holm(rows)), spelling.of_run(first.metrics, first.flags)
    sections: list[str] = []
    files: dict[str, str | bytes] = {}
    for (task, tables), suffix in zip(tasks.items(), suffixes(list(tasks)), strict=True):
        title, metrics = spelling.spelt(task, spellings), shown[task]
        records = [
            _record(next(differences), _scores(name, table, metrics), runs[name].metrics["folds"])
            for name, table in tables.items()
        ]
        files[f"comparison{suffix}.csv"] = format_table(records, undefined="nan")
        sections += [f"## {markdown_text(title)}"] * (task != main) + [_markdown(records, metrics)]
        if curves := _learning_curves(records, metrics[0], runs):
            from hsjax.evaluation import plots, study_plots  # Matplotlib is slow to import.

            name = f"learning_curve{suffix}.svg"
            files[name] = plots.render(study_plots.learning_curve_plot(title, metrics[0], curves), "svg")
            sections.append(f"![Learning curve]({urllib.parse.quote(name)})")
    report = "\n\n".join([*sections, *(f"**Warning:** {markdown_text(w)}" for w in dict.fromkeys(warnings))]) + "\n"
    write_together(workdir, {"comparison.md": report} | files)
    for name in {f"learning_curve{suffix}.svg" for suffix in suffixes(list(tasks))} - files.keys():
        remove(workdir / name)
    return report


def _all_metrics(task: Task) -> list[str]:
    if task.is_per_frame:
        return list(METRICS)
    labels = np.arange(2)
    return list(score(task, labels, labels, np.ones((2, len(task.classes)))))


def _metrics(task: Task, tested: str) -> list[str]:
    """Returns the metrics that a sweep shows. The first is tested: the given one if the task has it."""
    others: Sequence[str] = (
        ("mae", "rmse", "correlation") if task.is_numeric else ("accuracy", "sensitivity", "specificity", "f1", "auroc")
    )
    others = METRICS if task.is_per_frame else others
    return list(dict.fromkeys([*[tested] * (tested in _all_metrics(task)), headline_metric(task), *others]))


def _learning_curves(
    records: Sequence[Mapping[str, Any]], metric: str, runs: Mapping[str, Stored]
) -> dict[str, list[list[float]]]:
    """Returns a curve for each set of variants that differ in `training_share` alone, named by its largest one."""
    families: dict[frozenset[tuple[str, str]], dict[str, list[float]]] = {}
    for record in records:
        flags = dict(runs[record["run"]].flags)
        point = [float(flags.pop("training_share", 1)), *(record[metric + end] for end in ("", "_low", "_high"))]
        families.setdefault(frozenset(flags.items()), {})[record["run"]] = point
    return {
        max(points, key=points.__getitem__): list(points.values())
        for points in families.values()
        if len({point[0] for point in points.values()}) > 1
    }


def _estimate(table: Table) -> dict[str, Estimate]:
    return table.estimate() if isinstance(table, SoundCounts) else estimate([table])


def _paired(table: Table, reference: Table) -> Table | None:
    """Lines a table up with the reference, if they have the same rows and labels."""
    if mismatch(table, reference, "", ""):
        return None
    if isinstance(table, SoundCounts) and isinstance(reference, SoundCounts):
        return line_up(table, reference)
    assert isinstance(table, Predictions) and isinstance(reference, Predictions)
    return line_up(table, reference)


def _scores(name: str, table: Table, metrics: Sequence[str]) -> list[Row]:
    """Returns a row per metric. It is NaN if the variant's task has no such metric."""
    task, estimates = table.task.name, _estimate(table)
    found = {row.metric: row for row in score_rows(task, {name: estimates}, list(estimates))}
    return [found.get(metric, Row(task=task, run=name, metric=metric, n=len(table.ids))) for metric in metrics]


def _differences(tables: Mapping[str, Table], metric: str, warnings: list[str]) -> Iterator[Row]:
    """Yields each variant's score minus the first variant's. It is NaN if their subjects or labels differ."""
    first, reference = next(iter(tables.items()))
    baseline = _estimate(reference)
    paired = {name: lined for name, table in tables.items() if (lined := _paired(table, reference))}
    warnings += fold_warnings(paired)
    for name, table in tables.items():
        row = Row(task=table.task.name, run=name, versus=first, metric=metric, n=len(table.ids))
        if name == first:
            zero = baseline[metric].minus(baseline[metric])  # It fills the row's columns, and is no test.
            yield dataclasses.replace(row, value=zero.value, low=zero.low, high=zero.high)
        elif name in paired:
            yield from difference_rows(row.task, {first: baseline, name: _estimate(paired[name])}, [metric], True)
        else:
            yield row


def _record(difference: Row, scores: Sequence[Row], folds: Sequence[str]) -> dict[str, Any]:
    """Lays out one variant's row of `comparison.csv`. The columns keep the order that earlier releases gave them."""
    headline, *others = scores
    row = headline if difference.run == difference.versus else difference
    return (
        {"variant": row.run, "folds": " ".join(folds), "n": row.n}
        | _with_interval(headline.metric, headline)
        | {score.metric: score.value for score in others}
        | _with_interval("difference", difference)
        | {"task": row.task, "p_value": row.p_value, "p_holm": row.p_holm}
        | dataclasses.asdict(row)
    )


def _with_interval(column: str, row: Row) -> dict[str, float]:
    return {column: row.value, f"{column}_low": row.low, f"{column}_high": row.high}


def _markdown(records: Sequence[Mapping[str, Any]], metrics: Sequence[str]) -> str:
    first, (headline, *others) = records[0], metrics
    headings = f"{title_of(headline)} [95% interval]", f"Difference from {first['run']}", *map(title_of, others)
    lines = [["Variant", "Folds", *headings, "p", "p (Holm)"]]
    for row in records:
        name = row["run"] if row["task"] == first["task"] else f"{row['run']} ({row['task']})"
        score, gap = (bracketed(row[key], (row[f"{key}_low"], row[f"{key}_high"])) for key in (headline, "difference"))
        gap, *tests = ("", "", "") if row is first else (gap, p_text(row["p_value"]), p_text(row["p_holm"]))
        lines.append([name, row["folds"], score, gap, *(number(row[metric]) for metric in others), *tests])
    return markdown_table(lines, padded=False)
