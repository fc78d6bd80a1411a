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
from matplotlib.transforms import ScaledTranslation

from hsjax.data import Task
from hsjax.evaluation import clinical, intervals, paired
from hsjax.evaluation.formatting import title_of
from hsjax.evaluation.metrics import scored_classes
from hsjax.evaluation.plots import NotebookFigure, plain
from hsjax.evaluation.predictions import Predictions
from hsjax.evaluation.roc import roc_points

Runs = Mapping[str, Predictions]
Styles = Mapping[str, dict[str, Any]]
# By run, and then by a subgroup's column, value and size: a score and the ends of its interval.
SubgroupScores = Mapping[str, Mapping[tuple[str, str, int], Sequence[float]]]

_COLUMN, _PAGE = 3.5, 7.2  # Inches: 89 and 183 mm.
_COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"  # Okabe and Ito's.
_GUIDE: dict[str, Any] = {"color": "0.6", "linestyle": ":", "linewidth": 0.8, "zorder": 0}
_journal_style = matplotlib.rc_context(
    {
        "font.size": 8,
        "axes.titlesize": 7.5,
        "legend.fontsize": 7,
        "legend.frameon": False,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "lines.linewidth": 1.2,
        "lines.markersize": 3.5,
    }
)


def run_styles() -> Iterator[dict[str, Any]]:
    """Gives each run a colour, and a line and a marker that tell it apart in grey too."""
    cycles = map(itertools.cycle, (_COLOURS, ("-", "--", "-.", (0, (1, 1))), "os^Dv"))
    return (dict(zip(("color", "linestyle", "marker"), style, strict=True)) for style in zip(*cycles, strict=True))


@_journal_style
def roc_plot(runs: Runs, styles: Styles, specificity: float) -> Figure:
    """Overlays the runs' ROC curves with their pointwise 95% bands, and marks a specificity. Splits are averaged."""
    figure, panels = _class_panels(runs)
    for k, axes in panels.items():
        entries = []
        for name, table in runs.items():
            false, true = roc_points(table.labels == k, table.probabilities[:, k])
            if false[-1] and true[-1]:
                x, y = _mean_curve(table, k) if table.repeats else (false / false[-1], true / true[-1])
                alpha = min(0.15, 0.4 / len(runs))
                axes.fill_between(*roc_band(table, k), color=styles[name]["color"], alpha=alpha, lw=0)
                (line,) = axes.plot(x, y, **styles[name], markersize=0)
                curves = (roc_points(split.labels == k, split.probabilities[:, k]) for split in table.splits)
                area = np.mean([np.trapezoid(*curve[::-1]) for curve in curves]) / false[-1] / true[-1]
                entries.append((line, f"{_text(name, 24)} (AUROC {area:.3f})"))
        axes.axvline(1 - specificity, **_GUIDE)
        axes.set(xlabel="1 − specificity", ylabel="Sensitivity")
        _legend_below(axes, entries)
    return figure


@_journal_style
def calibration_plot(runs: Runs, styles: Styles) -> Figure:
    """Plots the observed share of a class against its predicted probability, with 95% intervals."""
    figure, panels = _class_panels(runs)
    for k, axes in panels.items():
        entries = []
        for name, table in runs.items():
            predicted, observed, low, high = calibration_points(table, k)
            axes.vlines(predicted, low, high, color=styles[name]["color"], linewidth=0.7, alpha=0.5)
            (line,) = axes.plot(predicted, observed, **styles[name], clip_on=False)
            brier = np.mean([(split.probabilities[:, k] - (table.labels == k)) ** 2 for split in table.splits])
            entries.append((line, f"{_text(name, 24)} (Brier {brier:.3f})"))
        axes.set(xlabel="Predicted probability", ylabel="Observed share")
        _legend_below(axes, entries)
    return figure


@_journal_style
def decision_plot(runs: Runs, styles: Styles) -> Figure:
    """Plots the net benefit of acting from each probability, beside acting on all subjects or on none."""
    figure, panels = _class_panels(runs, has_diagonal=False)
    thresholds, labels = np.linspace(0, 0.99, 100), next(iter(runs.values())).labels
    top = max(np.mean(labels == k) for k in panels) or 1
    for k, axes in panels.items():
        entries, prevalence = [], np.mean(labels == k)
        for name, table in runs.items():
            (line,) = axes.plot(thresholds, clinical.net_benefit(table, k, thresholds), **styles[name], markersize=0)
            entries.append((line, _text(name, 24)))
        everyone = prevalence - (1 - prevalence) * thresholds / (1 - thresholds)
        entries.append((axes.plot(thresholds, everyone, color="0.6", linewidth=0.8, zorder=0)[0], "Refer all"))
        entries.append((axes.axhline(0, **_GUIDE), "Refer none"))
        axes.set(xlabel="Threshold probability", ylabel="Net benefit", ylim=(-0.2 * top, 1.05 * top))
        _legend_below(axes, entries)
    return figure


@_journal_style
def learning_curve_plot(title: str, metric: str, curves: Mapping[str, Sequence[Sequence[float]]]) -> Figure:
    """Plots a score against the share of training patients. A curve has rows of share, score and interval's ends."""
    figure = NotebookFigure(figsize=(_COLUMN, 2.8 + 0.16 * len(curves)), dpi=200, layout="constrained")
    axes, handles = figure.subplots(), []
    for points, style in zip(curves.values(), run_styles(), strict=False):
        shares, values, lows, highs = np.transpose(sorted(map(tuple, points)))
        axes.vlines(100 * shares, lows, highs, color=style["color"], linewidth=0.8, alpha=0.6)
        handles += axes.plot(100 * shares, values, **style)
    axes.set(title=_text(title), xlim=(0, 104), xlabel="Training patients used (%)")
    axes.set_ylabel(f"{title_of(metric)} (95% interval)")
    if len(curves) > 1:
        figure.legend(handles, [_text(name, 50) for name in curves], loc="outside lower center")
    return figure


@_journal_style
def predicted_plot(runs: Runs, styles: Styles) -> Figure:
    """Plots a regression's predictions against its labels, with a panel per run."""
    figure, panels = _panels(len(runs))
    for axes, (name, table) in zip(panels, runs.items(), strict=True):
        scores, target = table.mean_score(), _text(table.task.name)
        axes.scatter(table.labels, table.predictions, s=8, alpha=0.5, linewidths=0, color=styles[name]["color"])
        axes.axline((table.labels[0],) * 2, slope=1, **_GUIDE)
        axes.text(0.04, 0.97, f"R² {scores['r2']:.2f}\nMAE {scores['mae']:.3g}", transform=axes.transAxes, va="top")
        axes.set(title=_text(name, 30), xlabel=f"True {target}", ylabel=f"Predicted {target}")
    limits = np.array([panels[0].get_xlim(), panels[0].get_ylim()])
    panels[0].set(xlim=(limits.min(), limits.max()), ylim=(limits.min(), limits.max()))
    return figure


@_journal_style
def bland_altman_plot(runs: Runs, styles: Styles) -> Figure:
    """Plots a regression's errors against the mean of prediction and label, with the bias and limits of agreement."""
    figure, panels = _panels(len(runs))
    for axes, (name, table) in zip(panels, runs.items(), strict=True):
        scores = table.mean_score()
        means, errors = (table.predictions + table.labels) / 2, table.predictions - table.labels
        axes.scatter(means, errors, s=8, alpha=0.5, linewidths=0, color=styles[name]["color"])
        bias, lower, upper = (scores[metric] for metric in ("bias", "agreement_lower", "agreement_upper"))
        for level, linestyle in (bias, "-"), (lower, "--"), (upper, "--"):
            axes.axhline(level, color="0.2", linewidth=0.8, linestyle=linestyle)
        levels = f"Bias {bias:.3g}; limits {lower:.3g} to {upper:.3g}".replace("-", "−")
        xlabel = _text(f"Mean of predicted and true {table.task.name}", 50 if len(runs) < 3 else 26)
        axes.set(title=f"{_text(name, 30)}\n{levels}".strip(), xlabel=xlabel, ylabel="Predicted − true")
    return figure


def subgroup_metric(task: Task) -> str:
    """Names the metric of `subgroup_plot`. R² would mostly show how varied each subgroup is."""
    return "f1" if task.is_per_frame else "mae" if task.is_numeric else "auroc"


@_journal_style
def subgroup_plot(task: Task, runs: SubgroupScores, styles: Styles) -> Figure:
    """Draws a forest plot. The row of all subjects has no column or value."""
    rows, scores = list(next(iter(runs.values()))), np.array([list(run.values()) for run in runs.values()], float)
    labels = [f"{_text(f'{column}: {value}' if column else 'All', 24)} (n={n})" for column, value, n in rows]
    row_height = max(0.12 + 0.08 * len(runs), *(0.12 * len(label.splitlines()) for label in labels))
    height = 0.8 + len(rows) * row_height + 0.16 * len(runs) * (len(runs) > 1)
    figure = NotebookFigure(figsize=(_COLUMN, min(height, 100)), dpi=200, layout="constrained")
    axes, handles = figure.subplots(), []
    for number, (name, (values, lows, highs)) in enumerate(zip(runs, scores.transpose(0, 2, 1), strict=True)):
        places = np.arange(len(rows)) + 0.7 * ((number + 0.5) / len(runs) - 0.5)
        axes.hlines(places, lows, highs, color=styles[name]["color"], linewidth=1)
        markers: dict[str, Any] = styles[name] | {"linestyle": "none"}
        handles += axes.plot(values, places, **markers, clip_on=False)
    for place in range(1, len(rows), 2):
        axes.axhspan(place - 0.5, place + 0.5, color="0.95", linewidth=0, zorder=-1)
    for row in np.flatnonzero(np.isnan(scores[..., 0]).all(axis=0)).tolist():
        axes.text(0.02, row, "n/a", transform=axes.get_yaxis_transform(), va="center", color="0.4", size=7)
    axes.set_yticks(range(len(rows)), labels, size=7)
    axes.set(
        ylim=(len(rows) - 0.5, -0.5), xlabel=f"{title_of(subgroup_metric(task))} (95% interval)", title=_text(task.name)
    )
    axes.tick_params(axis="y", length=0)
    if task.is_numeric:
        axes.set_xlim(left=0)
    elif task.is_per_frame:
        axes.set_xlim(max(0, axes.get_xlim()[0]), min(1, axes.get_xlim()[1]))
    else:
        axes.axvline(0.5, **_GUIDE)
        axes.set_xlim(max(0, min(0.45, axes.get_xlim()[0])), 1)
    if len(runs) > 1:
        figure.legend(handles, [_text(name, 50) for name in runs], loc="outside lower center")
    return figure


def roc_band(table: Predictions, k: int) -> np.ndarray:
    """Returns false positive rates, and the low and high ends of the 95% interval of the sensitivity at each."""
    rates = np.linspace(0, 1, 101)
    _, low, high = paired.roc_band(table, k, rates)
    return np.array([rates, np.minimum.accumulate(low[::-1])[::-1], np.maximum.accumulate(high)])  # As a curve rises.


def calibration_points(table: Predictions, k: int) -> np.ndarray:
    """Bins subjects by their probability of class `k`, in 3 to 10 bins of equal size.

    Returns:
        Each bin's mean probability, its observed share, and the low and high ends of that share's exact 95% interval,
        with as many trials as the bin has groups.
    """
    scores, n_bins = table.probabilities[:, k], np.clip(len(set(table.groups)) // 20, 3, 10)
    bins = np.searchsorted(np.quantile(scores, np.arange(1, n_bins) / n_bins), scores)
    points = []
    for rows in (bins == number for number in np.unique(bins)):
        share = np.mean(table.labels[rows] == k)
        points.append([scores[rows].mean(), share, *intervals.exact_interval(share, len(set(table.groups[rows])))])
    return np.transpose(points)


def _mean_curve(table: Predictions, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Averages the splits' sensitivities at each false positive rate."""
    rates, curves = np.linspace(0, 1, 501), (roc_points(s.labels == k, s.probabilities[:, k]) for s in table.splits)
    mean = np.mean([np.interp(rates, false / false[-1], true / true[-1]) for false, true in curves], axis=0)
    return np.append(0, rates), np.append(0, mean)


def _class_panels(runs: Runs, *, has_diagonal: bool = True) -> tuple[Figure, dict[int, Axes]]:
    """Makes a square panel for each scored class, with room for a legend below it."""
    task = next(iter(runs.values())).task
    classes = scored_classes(task)
    n_lines = sum(len(_text(name, 24).splitlines()) for name in runs) + (0 if has_diagonal else 2)
    figure, panels = _panels(len(classes), extra_height=0.15 * n_lines)
    for k, axes in zip(classes, panels, strict=True):
        title = (
            task.name
            if len(classes) == 1 and not task.classes[k].startswith("no ")
            else f"{task.name}: {task.classes[k]}"
        )
        if has_diagonal:
            axes.plot([0, 1], [0, 1], **_GUIDE)
        axes.set(title=_text(title), xlim=(-0.01, 1.01), ylim=(-0.01, 1.01), box_aspect=1, anchor="N")
    return figure, dict(zip(classes, panels, strict=True))


def _legend_below(axes: Axes, entries: Sequence[tuple[Any, str]]) -> None:
    if entries:
        below = axes.transAxes + ScaledTranslation(0, -0.4, axes.figure.dpi_scale_trans)
        axes.legend(
            *zip(*entries, strict=True),
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=below,
            borderaxespad=0,
        )
    else:
        axes.text(0.7, 0.3, "n/a", color="0.4")


def _panels(count: int, *, extra_height: float = 0.0) -> tuple[Figure, Sequence[Axes]]:
    columns = 2 if count == 4 else min(count, 3)
    rows, width = math.ceil(count / columns), _COLUMN if count == 1 else _PAGE
    size = width, rows * (width / columns + 0.15 + extra_height)
    figure = NotebookFigure(figsize=size, dpi=200, layout="constrained")
    first = figure.add_subplot(rows, columns, 1)
    return figure, [
        first,
        *(figure.add_subplot(rows, columns, n + 1, sharex=first, sharey=first) for n in range(1, count)),
    ]


def _text(text: str, width: int = 36) -> str:
    """Wraps a user's text, and drops the characters that XML cannot hold."""
    return plain(textwrap.fill(re.sub(r"[\x00-\x1f]", " ", text), width, max_lines=3, placeholder="…"))
