"""Filling in what the `metrics.json` of an earlier release lacks."""

from pathlib import Path
from typing import Any

from hsjax.io.versioned import read_json

UNRECORDED_START = (
    "the run started from one that does not record what it was trained on; if that included any of the scored "
    "recordings, the scores leak"
)


def has_unrecorded_start(description: dict[str, Any]) -> bool:
    """Tells from a run's description whether it started from a run that kept no record of its recordings."""
    ancestors = description.get("ancestors", [{"is_recorded": "initial_weights" not in description}])
    return not all(ancestor["is_recorded"] for ancestor in ancestors)


def with_warnings(metrics: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Adds the warnings of a run of release 0.1, which stored none."""
    if "warnings" in metrics or not (folder / "run.json").exists():
        return metrics
    return metrics | {"warnings": [UNRECORDED_START] * has_unrecorded_start(read_json(folder / "run.json"))}


def task_names(metrics: dict[str, Any]) -> list[str]:
    """Returns the tasks of a file that does not list them: an unnamed main task, and perhaps CirCor's outcome."""
    return ["", "outcome"] if "outcome" in metrics else [""]


def positive_class(summary: dict[str, Any], usual: str | None) -> str | None:
    """Finds the positive class, which release 0.1 did not store. Of two, it is the one whose scores were pooled."""
    pooled = [name for name, scores in summary["per_class"].items() if scores.items() <= summary["pooled"].items()]
    return pooled[-1] if len(summary["classes"]) == 2 and pooled and usual not in pooled else usual
