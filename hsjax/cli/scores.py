"""The scores that a command prints."""

from typing import Any

from hsjax.evaluation.formatting import number, with_interval
from hsjax.io.text import format_csv


def print_scores(metrics: dict[str, Any]) -> None:
    """Prints the pooled metrics of a `metrics.json`, and the headline one by source."""
    unit = {"circor2022": "patients", "simulated": "subjects"}.get(metrics["dataset"], "recordings")
    patients = f" of {metrics['n_patients']} patients" if metrics["n_patients"] else ""
    print(f"{metrics['n']} {unit}{patients} in folds {', '.join(metrics['folds'])}; 95% intervals in brackets")
    for name in metrics["pooled"]:
        print(f"  {name:<27}{with_interval(metrics, name)}")
    if len(metrics["per_source"]) > 1:
        headline = metrics["headline"]
        parts = (f"{source} {number(scores[headline])}" for source, scores in metrics["per_source"].items())
        print(f"{headline} by source: {', '.join(parts)}; mean {number(metrics['mean_over_sources'][headline])}")


def print_rows(rows: list[dict[str, Any]]) -> None:
    """Prints a study's rows as CSV."""
    print(format_csv([list(rows[0]), *(list(row.values()) for row in rows)]), end="")
