"""Scores as text."""

import math
from typing import Any


def number(value: float | None) -> str:
    """Formats a metric."""
    return "n/a" if value is None or math.isnan(value) else f"{value:.3f}"


def with_interval(summary: dict[str, Any], name: str) -> str:
    """Formats a pooled metric and its interval."""
    low, high = summary["intervals"][name]
    return f"{number(summary['pooled'][name])} [{number(low)}, {number(high)}]"
