"""Scores as text."""

import math
from collections.abc import Sequence
from typing import Any

_TITLES = {
    "auroc": "AUROC",
    "auprc": "AUPRC",
    "macc": "MAcc",
    "f1": "F1",
    "mcc": "MCC",
    "mae": "MAE",
    "rmse": "RMSE",
    "r2": "R²",
    "agreement_lower": "Lower limit of agreement",
    "agreement_upper": "Upper limit of agreement",
}


def title_of(metric: str) -> str:
    """Names a metric as a paper would."""
    return _TITLES.get(metric, metric.replace("_", " ").capitalize())


def number(value: float | None) -> str:
    """Formats a metric."""
    return "n/a" if value is None or math.isnan(value) else f"{value:.3f}"


def bracketed(value: float | None, interval: Sequence[float | None]) -> str:
    """Formats a value and its interval."""
    low, high = map(number, interval)
    return "n/a" if number(value) == "n/a" else f"{number(value)} [{low if low == 'n/a' else f'{low}, {high}'}]"


def with_interval(summary: dict[str, Any], name: str) -> str:
    """Formats a pooled metric and its interval."""
    return bracketed(summary["pooled"][name], (summary["intervals"] | summary.get("widened_intervals", {}))[name])


def unit_of(metrics: dict[str, Any]) -> str:
    """Says in the plural what the rows of a run's predictions are, given its `metrics.json`."""
    if metrics.get("protocol") == "windows":
        return "windows"
    if metrics.get("score_by") == "patient":
        return "patients"
    return {"circor2022": "patients", "simulated": "subjects"}.get(metrics.get("dataset", ""), "recordings")
