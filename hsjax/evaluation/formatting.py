"""Scores as text."""

import math
import re
from collections.abc import Sequence
from typing import Any

_TITLES = {
    "auroc": "AUROC",
    "auprc": "AUPRC",
    "macc": "MAcc",
    "f1": "F1",
    "mcc": "MCC",
    "ppv": "PPV",
    "npv": "NPV",
    "positive_likelihood_ratio": "LR+",
    "negative_likelihood_ratio": "LR−",
    "mae": "MAE",
    "rmse": "RMSE",
    "r2": "R²",
    "agreement_lower": "Lower limit of agreement",
    "agreement_upper": "Upper limit of agreement",
}


def title_of(metric: str) -> str:
    """Returns a metric's name for a heading, such as AUROC."""
    return _TITLES.get(metric, metric.replace("_", " ").capitalize())


def number(value: float | None) -> str:
    """Formats a metric."""
    return "n/a" if value is None or math.isnan(value) else f"{value:.3f}".replace("inf", "∞")


def bracketed(value: float | None, interval: Sequence[float | None]) -> str:
    """Formats a value and its interval."""
    low, high = map(number, interval)
    return "n/a" if number(value) == "n/a" else f"{number(value)} [{low if low == 'n/a' else f'{low}, {high}'}]"


def interval_of(summary: dict[str, Any], name: str) -> Sequence[float]:
    """Returns the interval to report for a pooled metric. Some files in `results/` keep the widened ones apart."""
    return (summary["intervals"] | summary.get("widened_intervals", {}))[name]


def with_interval(summary: dict[str, Any], name: str) -> str:
    """Formats a pooled metric and its interval."""
    return bracketed(summary["pooled"][name], interval_of(summary, name))


def scores_sounds(metrics: dict[str, Any]) -> bool:
    """Tells whether a `metrics.json` scores a segmenter's heart sounds."""
    return metrics.get("headline") == "f1" and "classes" not in metrics


def unit_of(metrics: dict[str, Any]) -> str:
    """Returns what a run scores, such as "patients" or "recordings", from its `metrics.json`."""
    if metrics.get("protocol") == "windows":
        return "windows"
    if scores_sounds(metrics):
        return "recordings"
    if metrics.get("score_by") == "patient":
        return "patients"
    return {"circor2022": "patients", "simulated": "subjects"}.get(metrics.get("dataset", ""), "recordings")


def examples(names: Sequence[str]) -> str:
    """Lists the first few names, and counts the rest."""
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


def drag_warning(task: str, metric: str, pooled: float, within: float) -> str:
    """Returns the warning for a score that `folds.dragged_score` found."""
    return (
        f"the folds' predictions of {task} are offset from each other, which drags the pooled "
        f"{'AUROC' if metric == 'auroc' else metric} down to {pooled:.3f}; within folds it is {within:.3f}"
    )


def p_text(p: float) -> str:
    """Formats a p-value."""
    return "< 0.001" if p < 0.001 else "0.049" if 0.049 < p < 0.05 else number(p)  # Never rounded up to 0.050.


def markdown_text(text: str) -> str:
    r"""Escapes a user's text, so that Markdown does not read it as markup.

    Examples:
        >>> print(markdown_text("a_b | <i>*c*</i> [0.1, 0.2] [x](y)"))
        a_b \| &lt;i>\*c\*&lt;/i> [0.1, 0.2] [x\]\(y)
    """
    text = re.sub(r"[\\`*|~$]|(?<![^\W_])_|_(?![^\W_])|\](?=[(\[:])|(?<=\])\(", r"\\\g<0>", " ".join(text.split()))
    return re.sub(r"<(?![\s\d=])", "&lt;", re.sub(r"&(?=[\w#]+;)", "&amp;", text))


def markdown_table(rows: Sequence[Sequence[str]], *, padded: bool = True) -> str:
    """Formats rows of text under their headings. Padding lines up the columns for a terminal."""
    cells = [[markdown_text(cell) for cell in row] for row in rows]
    widths = [min(max(3, *map(len, column)), 60) if padded else 0 for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * max(3, width) for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)
