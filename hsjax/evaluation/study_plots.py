"""Figures for a paper, each of one or more runs by name. They are one or two journal columns wide."""

import itertools
import math
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hsjax.data import Task
from hsjax.evaluation.figures import NotebookFigure, plain
from hsjax.evaluation.formatting import title_of
from hsjax.evaluation.predictions import Predictions

Runs = Mapping[str, Predictions]

_COLUMN, _PAGE = 3.5, 7.2  # Inches: 89 and 183 mm.
_COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"  # Okabe and Ito's.
_GUIDE: dict[str, Any] = {"color": "0.6", "linestyle": ":", "linewidth": 0.8, "zorder": 0}
_journal_style = matplotlib.rc_context(
    {
        "font.size": 8,
        "axes.titlesize": 8,
        "legend.fontsize": 7,
        "legend.frameon": False,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "lines.linewidth": 1.2,
        "lines.markersize": 3.5,
    }
)


@_journal_style
def predicted_plot(runs: Runs) -> Figure:
    """Plots a regression's predictions against its labels, with a panel per run."""
    figure, panels = _panels(len(runs))
    for axes, (name, table), style in zip(panels, runs.items(), _styles(), strict=False):
        scores, target = table.score(), _text(table.task.name)
        axes.scatter(table.labels, table.predictions, s=8, alpha=0.5, linewidths=0, color=style["color"])
        axes.axline((table.labels[0],) * 2, slope=1, **_GUIDE)
        axes.text(0.04, 0.97, f"R² {scores['r2']:.2f}\nMAE {scores['mae']:.3g}", transform=axes.transAxes, va="top")
        axes.set(title=_text(name), xlabel=f"True {target}", ylabel=f"Predicted {target}")
    limits = np.array([panels[0].get_xlim(), panels[0].get_ylim()])
    panels[0].set(xlim=(limits.min(), limits.max()), ylim=(limits.min(), limits.max()))
    return figure


@_journal_style
def bland_altman_plot(runs: Runs) -> Figure:
    """Plots a regression's errors against the mean of prediction and label, with the bias and limits of agreement."""
    figure, panels = _panels(len(runs))
    for axes, (name, table), style in zip(panels, runs.items(), _styles(), strict=False):
        scores, target = table.score(), _text(table.task.name)
        means, errors = (table.predictions + table.labels) / 2, table.predictions - table.labels
        axes.scatter(means, errors, s=8, alpha=0.5, linewidths=0, color=style["color"])
        for metric, label in {"agreement_upper": "+1.96 SD", "bias": "Bias", "agreement_lower": "−1.96 SD"}.items():
            if np.isfinite(level := scores[metric]):
                axes.axhline(level, color="0.2", linewidth=0.8, linestyle="-" if metric == "bias" else "--")
                words = f"{label}: {level:.3g}".replace("-", "−")
                axes.annotate(
                    words, (1, level), (0, 2), axes.get_yaxis_transform(), "offset points", ha="right", size=7
                )
        axes.set(title=_text(name), xlabel=f"Mean of predicted and true {target}", ylabel="Predicted − true")
        axes.margins(y=0.1)
    return figure


@_journal_style
def subgroup_plot(task: Task, summaries: Mapping[str, Mapping[str, Any]]) -> Figure:
    """Draws a forest plot of AUROC, or of a regression's MAE, from each run's summary with its `per_subgroup`."""
    metric = "mae" if task.is_numeric else "auroc"
    rows = [[("All", summary), *_subgroup_rows(summary)] for summary in summaries.values()]
    height = 0.8 + len(rows[0]) * (0.12 + 0.08 * len(rows)) + 0.16 * len(rows) * (len(rows) > 1)
    figure = NotebookFigure(figsize=(_COLUMN, min(height, 100)), dpi=200, layout="constrained")
    axes, handles = figure.subplots(), []
    for number, (own, style) in enumerate(zip(rows, _styles(), strict=False)):
        places = np.arange(len(own)) + 0.7 * ((number + 0.5) / len(rows) - 0.5)
        values = np.array([part["pooled"][metric] for _, part in own], float)
        bounds = np.array([(p["intervals"] | p.get("widened_intervals", {}))[metric] for _, p in own], float)
        axes.hlines(places, *bounds.T, color=style["color"], linewidth=1)
        handles += axes.plot(values, places, **style | {"linestyle": "none"}, clip_on=False)
    for place, parts in enumerate(zip(*rows, strict=True)):
        if place % 2:
            axes.axhspan(place - 0.5, place + 0.5, color="0.95", linewidth=0, zorder=-1)
        if all(np.isnan(part["pooled"][metric]) for _, part in parts):
            axes.text(0.02, place, "n/a", transform=axes.get_yaxis_transform(), va="center", color="0.4", size=7)
    axes.set_yticks(range(len(rows[0])), [f"{_text(name, 24)} (n={part['n']})" for name, part in rows[0]], size=7)
    axes.set(ylim=(len(rows[0]) - 0.5, -0.5), xlabel=f"{title_of(metric)} (95% interval)", title=_text(task.name))
    axes.tick_params(axis="y", length=0)
    if task.is_numeric:
        axes.set_xlim(left=0)
    else:
        axes.axvline(0.5, **_GUIDE)
        axes.set_xlim(max(0, axes.get_xlim()[0]), 1)
    if len(rows) > 1:
        figure.legend(handles, [_text(name, 50) for name in summaries], loc="outside lower center")
    return figure


def _subgroup_rows(summary: Mapping[str, Any]) -> list[tuple[str, Any]]:
    return [(f"{name}: {value}", part) for name, own in summary["per_subgroup"].items() for value, part in own.items()]


def _panels(count: int, *, extra_height: float = 0.0) -> tuple[Figure, Sequence[Axes]]:
    columns = 2 if count == 4 else min(count, 3)
    rows, width = math.ceil(count / columns), _COLUMN if count == 1 else _PAGE
    size = width, rows * (0.9 * width / columns + 0.2 + extra_height)
    figure = NotebookFigure(figsize=size, dpi=200, layout="constrained")
    first = figure.add_subplot(rows, columns, 1)
    return figure, [
        first,
        *(figure.add_subplot(rows, columns, n + 1, sharex=first, sharey=first) for n in range(1, count)),
    ]


def _styles() -> Iterator[dict[str, Any]]:
    """Gives each run a colour, and a line and a marker that tell it apart in grey too."""
    cycles = map(itertools.cycle, (_COLOURS, ("-", "--", "-.", (0, (1, 1))), "os^Dv"))
    return (dict(zip(("color", "linestyle", "marker"), style, strict=True)) for style in zip(*cycles, strict=True))


def _text(text: str, width: int = 36) -> str:
    """Wraps a user's text, and drops the characters that XML cannot hold."""
    return plain(textwrap.fill(re.sub(r"[\x00-\x1f]", " ", text), width, max_lines=3, placeholder="…"))
