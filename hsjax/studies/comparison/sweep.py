"""A list of variants of a system, and the table that compares their runs."""

import math
import re
import shlex
from pathlib import Path
from typing import Any

from hsjax.data import Task
from hsjax.errors import InputError
from hsjax.evaluation import Predictions
from hsjax.evaluation.formatting import bracketed, markdown_table, markdown_text, number, p_text
from hsjax.evaluation.metrics import headline_metric
from hsjax.evaluation.paired import Difference, estimate, holm
from hsjax.evaluation.score_files import StoredScores, read_scores, suffixes
from hsjax.io.storage import write_text
from hsjax.io.text import format_csv, read_lines
from hsjax.studies.comparison.matched_runs import line_up, mismatch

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


def write_comparison(workdir: Path, results: dict[str, Any]) -> str:
    """Writes `comparison.csv` and `comparison.md` for the variants that `results` names, and returns the Markdown.

    Each variant is set against the first by a paired interval, which is far narrower than the two that it joins.
    Each further task gets another table, and `comparison_<task>.csv`.
    """
    runs = {name: read_scores(workdir / name) for name in results}
    tasks: dict[str, dict[str, Predictions]] = {}
    for name, run in runs.items():
        for table in run.tables:
            tasks.setdefault(table.task.name, {})[name] = table
    main = next(iter(tasks))
    tasks[main] = {name: tasks[main].get(name, run.tables[0]) for name, run in runs.items()}  # Every variant has a row.
    rows = {task: _rows(tables, runs) for task, tables in tasks.items()}
    every = [row for own in rows.values() for row in own]
    for row, p_holm in zip(every, holm([row["p_value"] for row in every]), strict=True):
        row["p_holm"] = p_holm
    sections = []
    for (task, own), suffix in zip(rows.items(), suffixes(list(rows)), strict=True):
        write_text(workdir / f"comparison{suffix}.csv", format_csv([list(own[0]), *(list(r.values()) for r in own)]))
        sections += [f"## {markdown_text(task)}"] * (task != main) + [
            _markdown(own, next(iter(tasks[task].values())).task)
        ]
    sections += [
        f"**Warning:** {markdown_text(f'{n}: {w}')}" for n, r in runs.items() for w in r.metrics.get("warnings", [])
    ]
    text = "\n\n".join(sections) + "\n"
    write_text(workdir / "comparison.md", text)
    return text


def _metrics(task: Task) -> list[str]:
    others = (
        ("mae", "rmse", "correlation") if task.is_numeric else ("accuracy", "sensitivity", "specificity", "f1", "auroc")
    )
    return list(dict.fromkeys([headline_metric(task), *others]))


def _rows(tables: dict[str, Predictions], runs: dict[str, StoredScores]) -> list[dict[str, Any]]:
    """Scores each variant of one task. One whose subjects or labels are not the first's gets no difference."""
    first, reference = next(iter(tables.items()))
    (headline, *others), rows = _metrics(reference.task), []
    baseline = estimate([reference])[headline]
    for name, table in tables.items():
        own, gap = estimate([table]), Difference()
        if not mismatch(table, reference, name, first):
            gap = estimate([line_up(table, reference)])[headline].minus(baseline)
        scores = {metric: own[metric].value if metric in own else math.nan for metric in (headline, *others)}
        low, high = own[headline].interval if headline in own else (math.nan, math.nan)
        rows.append(
            {"variant": name, "folds": " ".join(runs[name].metrics["folds"]), "n": len(table.ids)}
            | {headline: scores[headline], f"{headline}_low": low, f"{headline}_high": high, **scores}
            | {"difference": gap.value, "difference_low": gap.low, "difference_high": gap.high}
            | {"task": table.task.name, "p_value": math.nan if name == first else gap.p_value}
        )
    return rows


def _markdown(rows: list[dict[str, Any]], task: Task) -> str:
    headline, *others = _metrics(task)
    lines = [
        ["Variant", "Folds", f"{headline} [95% interval]", f"Difference from {rows[0]['variant']}", *others, "p (Holm)"]
    ]
    for row in rows:
        name = row["variant"] if row["task"] == task.name else f"{row['variant']} ({row['task']})"
        score, gap = (bracketed(row[key], (row[f"{key}_low"], row[f"{key}_high"])) for key in (headline, "difference"))
        gap, p = ("", "") if row is rows[0] else (gap, p_text(row["p_holm"]))
        lines.append([name, row["folds"], score, gap, *(number(row[metric]) for metric in others), p])
    return markdown_table(lines, padded=False)
