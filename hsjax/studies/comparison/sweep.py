"""Sweeps: reading a file of variants of a system, and comparing their runs with the first."""

import dataclasses
import re
import shlex
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from hsjax.data import Task
from hsjax.errors import InputError
from hsjax.evaluation import Predictions
from hsjax.evaluation.formatting import bracketed, markdown_table, markdown_text, number, p_text, title_of
from hsjax.evaluation.metrics import headline_metric
from hsjax.evaluation.paired import estimate
from hsjax.evaluation.score_files import read_scores, suffixes
from hsjax.io.storage import write_text
from hsjax.io.text import read_lines
from hsjax.studies.comparison.matched_runs import line_up, mismatch
from hsjax.studies.comparison.rows import Row, difference_rows, score_rows, with_holm, write_table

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


def write_comparison(workdir: Path, variants: Iterable[str]) -> str:
    """Compares the variants' runs in `workdir`, writes `comparison.csv` and `comparison.md`, and returns the Markdown.

    The table has a row per variant. In the columns of `hsjax compare`, the first row is the first variant's headline
    score, and each other row is a paired difference from it. The variant's other scores stand in further columns.
    Each further task gets another table, and `comparison_<task>.csv`. A variant that scores other subjects gets no
    difference.
    """
    runs = {name: read_scores(workdir / name) for name in variants}
    tasks: dict[str, dict[str, Predictions]] = {}
    for name, run in runs.items():
        for table in run.tables:
            tasks.setdefault(table.task.name, {})[name] = table
    main = next(iter(tasks))
    tasks[main] = {name: tasks[main].get(name, run.tables[0]) for name, run in runs.items()}  # Every variant has a row.
    differences = iter(with_holm([row for tables in tasks.values() for row in _differences(tables)]))
    sections = []
    for (task, tables), suffix in zip(tasks.items(), suffixes(list(tasks)), strict=True):
        metrics = _metrics(next(iter(tables.values())).task)
        records = [
            _record(next(differences), _scores(name, table, metrics), runs[name].metrics["folds"])
            for name, table in tables.items()
        ]
        write_table(workdir / f"comparison{suffix}.csv", records, undefined="nan")
        sections += [f"## {markdown_text(task)}"] * (task != main) + [_markdown(records, metrics)]
    for name, run in runs.items():
        sections += [f"**Warning:** {markdown_text(f'{name}: {text}')}" for text in run.metrics.get("warnings", [])]
    report = "\n\n".join(sections) + "\n"
    write_text(workdir / "comparison.md", report)
    return report


def _metrics(task: Task) -> list[str]:
    """Returns the metrics that a sweep shows, the headline one first."""
    others = (
        ("mae", "rmse", "correlation") if task.is_numeric else ("accuracy", "sensitivity", "specificity", "f1", "auroc")
    )
    return list(dict.fromkeys([headline_metric(task), *others]))


def _scores(name: str, table: Predictions, metrics: Sequence[str]) -> list[Row]:
    """Returns a row per metric. It is NaN if the variant's task has no such metric."""
    task, estimates = table.task.name, estimate([table])
    found = {row.metric: row for row in score_rows(task, {name: estimates}, list(estimates))}
    return [found.get(metric, Row(task=task, run=name, metric=metric, n=len(table.ids))) for metric in metrics]


def _differences(tables: Mapping[str, Predictions]) -> Iterator[Row]:
    """Yields each variant's headline score minus the first variant's. It is NaN if their subjects or labels differ."""
    first, reference = next(iter(tables.items()))
    headline, baseline = headline_metric(reference.task), estimate([reference])
    for name, table in tables.items():
        row = Row(task=table.task.name, run=name, versus=first, metric=headline, n=len(table.ids))
        if name == first:
            zero = baseline[headline].minus(baseline[headline])  # It fills the row's columns, and is no test.
            yield dataclasses.replace(row, value=zero.value, low=zero.low, high=zero.high)
        elif mismatch(table, reference, name, first):
            yield row
        else:
            pair = {first: baseline, name: estimate([line_up(table, reference)])}
            yield from difference_rows(row.task, pair, [headline], against_first=True)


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
    lines = [["Variant", "Folds", *headings, "p (Holm)"]]
    for row in records:
        name = row["run"] if row["task"] == first["task"] else f"{row['run']} ({row['task']})"
        score, gap = (bracketed(row[key], (row[f"{key}_low"], row[f"{key}_high"])) for key in (headline, "difference"))
        gap, p = ("", "") if row is first else (gap, p_text(row["p_holm"]))
        lines.append([name, row["folds"], score, gap, *(number(row[metric]) for metric in others), p])
    return markdown_table(lines, padded=False)
