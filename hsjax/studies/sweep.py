"""A list of variants of a system, and the table that compares their runs."""

import re
import shlex
from pathlib import Path
from typing import Any

from hsjax.errors import InputError
from hsjax.evaluation.formatting import number, with_interval
from hsjax.io.storage import write_text
from hsjax.io.text import format_csv, read_lines
from hsjax.training.run_folder import read_predictions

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
    """Writes `comparison.csv` and `comparison.md` from each variant's metrics, and returns the Markdown.

    Each variant is set against the first by a paired interval, which is far narrower than the two that it joins.
    """
    tables = {name: read_predictions(workdir / name, metrics["folds"]) for name, metrics in results.items()}
    first, headline = next(iter(results)), next(iter(results.values()))["headline"]
    others = [name for name in ("accuracy", "sensitivity", "specificity", "f1", "auroc") if name != headline]
    paired = "difference", "difference_low", "difference_high"
    rows = [["variant", "folds", "n", headline, f"{headline}_low", f"{headline}_high", *others, *paired]]
    lines = [
        ["Variant", "Folds", f"{headline} [95% interval]", f"Less {first}'s", *others],
        ["---"] * (4 + len(others)),
    ]
    for name, metrics in results.items():
        pooled, folds = metrics["pooled"], " ".join(metrics["folds"])
        gap, low, high = tables[name].difference_from(tables[first], headline)
        scores = pooled[headline], *metrics["intervals"][headline], *(pooled[m] for m in others)
        rows.append([name, folds, metrics["n"], *scores, gap, low, high])
        against = "" if name == first else f"{number(gap)} [{number(low)}, {number(high)}]"
        lines.append([name, folds, with_interval(metrics, headline), against, *(number(pooled[m]) for m in others)])
    table = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    write_text(workdir / "comparison.csv", format_csv(rows))
    write_text(workdir / "comparison.md", table)
    return table
