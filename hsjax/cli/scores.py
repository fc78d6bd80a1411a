"""The scores that a command prints and writes."""

from typing import Any

from hsjax.evaluation import Predictions
from hsjax.evaluation.formatting import number, with_interval
from hsjax.io.storage import local_path, write_text
from hsjax.io.text import format_csv
from hsjax.io.versioned import write_json


def report_scores(table: Predictions, facts: dict[str, Any], out_dir: str) -> None:
    """Prints a table's scores. With `out_dir`, it also writes `predictions.csv`, and `metrics.json` with the facts."""
    metrics = {**facts, "folds": sorted(set(table.folds.tolist())), **table.summarize()}
    if out_dir:
        write_text(local_path(out_dir) / "predictions.csv", table.to_csv())
        write_json(local_path(out_dir) / "metrics.json", metrics)
    print_scores(metrics)


def print_scores(metrics: dict[str, Any]) -> None:
    """Prints the pooled metrics of a `metrics.json`, the headline one by source, and any challenge cost."""
    unit = {"circor2022": "patients", "simulated": "subjects"}.get(metrics["dataset"], "recordings")
    patients = f" of {metrics['n_patients']} patients" if metrics["n_patients"] else ""
    print(f"{metrics['n']} {unit}{patients} in folds {', '.join(metrics['folds'])}; 95% intervals in brackets")
    for name in metrics["pooled"]:
        print(f"  {name:<27}{with_interval(metrics, name)}")
    if len(metrics["per_source"]) > 1:
        headline = metrics["headline"]
        parts = (f"{source} {number(scores[headline])}" for source, scores in metrics["per_source"].items())
        print(f"{headline} by source: {', '.join(parts)}; mean {number(metrics['mean_over_sources'][headline])}")
    if "challenge" in metrics:
        print(f"outcome cost {metrics['challenge']['outcome']['cost']:.0f}")


def print_rows(rows: list[dict[str, Any]]) -> None:
    """Prints a study's rows as CSV."""
    print(format_csv([list(rows[0]), *(list(row.values()) for row in rows)]), end="")
