"""A list of variants of a system, and the table that compares their runs."""

import re
import shlex
from pathlib import Path
from typing import Any

from hsjax.errors import InputError
from hsjax.evaluation.formatting import number, with_interval
from hsjax.io.storage import write_text
from hsjax.io.text import format_csv, read_lines


def read_variants(path: Path) -> dict[str, list[str]]:
    """Returns the flags of each variant by name. `#` starts a comment."""
    variants: dict[str, list[str]] = {}
    for line_number, line in read_lines(path):
        try:
            words = shlex.split(line.replace("\xa0", " "), comments=True)
        except ValueError as error:
            raise InputError(f"{path}, line {line_number}: {error}") from error
        if words and (not re.fullmatch(r"\w[\w.-]*", words[0]) or words[0] in variants):
            raise InputError(f"{path}, line {line_number}: {words[0]!r} must be a new name of letters, digits and _.-")
        if words:
            variants[words[0]] = words[1:]
    if not variants:
        raise InputError(f"{path}: lists no variant")
    return variants


def write_comparison(workdir: Path, results: dict[str, Any]) -> str:
    """Writes `comparison.csv` and `comparison.md` from each variant's metrics, and returns the Markdown."""
    headline = next(iter(results.values()))["headline"]
    others = [name for name in ("accuracy", "sensitivity", "specificity", "f1", "auroc") if name != headline]
    rows = [["variant", "folds", "n", headline, f"{headline}_low", f"{headline}_high", *others]]
    lines = [["Variant", "Folds", f"{headline} [95% interval]", *others], ["---"] * (3 + len(others))]
    for name, metrics in results.items():
        pooled, folds = metrics["pooled"], " ".join(metrics["folds"])
        rows.append(
            [name, folds, metrics["n"], pooled[headline], *metrics["intervals"][headline], *(pooled[m] for m in others)]
        )
        lines.append([name, folds, with_interval(metrics, headline), *(number(pooled[m]) for m in others)])
    table = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    write_text(workdir / "comparison.csv", format_csv(rows))
    write_text(workdir / "comparison.md", table)
    return table
