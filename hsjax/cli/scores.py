"""The scores that a command prints and writes."""

import logging
from collections.abc import Sequence
from typing import Any

from hsjax.evaluation import Predictions
from hsjax.evaluation.formatting import drag_warning, number, scores_sounds, unit_of, with_interval
from hsjax.evaluation.score_files import seed_scores, summarize_tasks, task_summaries, write_predictions
from hsjax.evaluation.sound_counts import METRICS
from hsjax.evaluation.subjects import Subjects
from hsjax.io.storage import local_path
from hsjax.io.text import format_csv
from hsjax.io.versioned import write_json

_log = logging.getLogger(__name__)


def report_scores(
    tables: Predictions | Sequence[Predictions],
    facts: dict[str, Any],
    out_dir: str,
    *,
    subjects: Subjects | None = None,
) -> None:
    """Prints the scores of one or more tasks. With `out_dir`, it also writes their CSV files and `metrics.json`."""
    tables = [tables] if isinstance(tables, Predictions) else tables
    folds = sorted({fold for table in tables for fold in table.folds.tolist()})
    metrics = {**facts, "folds": folds, **summarize_tasks(tables, subjects)}
    if out_dir:
        write_predictions(local_path(out_dir), tables, subjects)
        write_json(local_path(out_dir) / "metrics.json", metrics)
    print_scores(metrics)


def print_scores(metrics: dict[str, Any]) -> None:
    """Prints a `metrics.json`: each task's scores, pooled and by source and subgroup, and any challenge cost.

    A run with no task has only its validation losses.
    """
    if metrics.get("tasks") == []:
        _print_losses(metrics["training"])
        return
    unit, summaries = unit_of(metrics), task_summaries(metrics)
    patients = f" of {metrics['n_patients']} patients" if metrics.get("n_patients") and unit != "patients" else ""
    splits = f"; means over {n} splits" if (n := len(metrics.get("fold_seeds", ()))) > 1 else ""
    print(f"{metrics['n']} {unit}{patients} in folds {', '.join(metrics['folds'])}{splits}; 95% intervals in brackets")
    for task, summary in summaries.items():
        headline = summary["headline"]
        if len(summaries) > 1:
            print(f"{task or 'main task'} ({summary['n']} {unit})")
        if are_sounds := scores_sounds(summary):
            print("S1 and S2, each found if it is within 60 ms of a labelled one")
            brief = shown = list(METRICS)
        else:
            brief = ["auroc", headline, "sensitivity", "specificity"] if summary["classes"] else ["mae", headline]
            shown = brief if summary["classes"] and len(summaries) > 2 else summary["pooled"]
        for name in shown:
            print(f"  {name:<27}{with_interval(summary, name)}")
        if "per_split" in summary:
            print(f"{brief[0]} by split: {', '.join(number(scores[brief[0]]) for scores in summary['per_split'])}")
        for name, (alone, together) in seed_scores(metrics, task).items():
            scope = ", on the first split" * ("per_split" in summary)
            print(f"{name} by seed{scope}: {', '.join(map(number, alone))}; ensemble {number(together)}")
        for name, within in summary.get("within_folds", {}).items():
            if "protocol" in metrics:  # Otherwise one model scored all folds.
                _log.warning("warning: %s", drag_warning(task, name, summary["pooled"][name], within))
        if len(summary["per_source"]) > 1 and not are_sounds:
            parts = (f"{source} {number(scores[headline])}" for source, scores in summary["per_source"].items())
            print(f"{headline} by source: {', '.join(parts)}; mean {number(summary['mean_over_sources'][headline])}")
        sources = {"source": summary["per_source"]} if are_sounds and len(summary["per_source"]) > 1 else {}
        for column, values in (sources | summary.get("per_subgroup", {})).items():
            for value, part in values.items():
                scores = "  ".join(f"{name} {with_interval(part, name):<20}" for name in brief[:2])
                label = f"{column}: {value} (n={part['n']})"
                print(f"    {label:<30} {scores}".rstrip())
    if "challenge" in metrics:
        print(f"outcome cost {metrics['challenge']['outcome']['cost']:.0f}")


def _print_losses(training: dict[str, dict[str, Any]]) -> None:
    print("The run has no task, so it has no predictions to score.")
    for fold, first in training.items():
        seeds = [first, *first.get("further_seeds", ())]
        for at, facts in enumerate(seeds):
            names = sorted((n for n in facts if n.startswith("validation_")), key=lambda n: n != "validation_loss")
            # A score that needs a task is null.
            known = [n for n in names if n == "validation_loss" or number(facts[n]) != "n/a"]
            terms = (
                f"{n.removeprefix('validation_')} {'n/a' if facts[n] is None else f'{facts[n]:.4g}'}" for n in known
            )
            seed = f", seed {at + 1} of {len(seeds)}" * (len(seeds) > 1)
            print(f"fold {fold}{seed}: {'validation ' + ', '.join(terms) if known else 'no validation'}")


def print_rows(rows: list[dict[str, Any]]) -> None:
    """Prints a study's rows as CSV."""
    print(format_csv([list(rows[0]), *(list(row.values()) for row in rows)]), end="")
