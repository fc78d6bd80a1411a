"""One figure for a paper: each group's average cycle, and the differences of the measures from the first group."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure, SubFigure

from hsjax.analysis.report.cycle_picture import colour_range, draw_on_cycle
from hsjax.evaluation.formatting import p_text
from hsjax.evaluation.plots import NotebookFigure, plain
from hsjax.studies.groups.differences import ALPHA
from hsjax.studies.groups.text import difference_text, title_of_measure

_WIDTH, _CYCLE_HEIGHT, _ROW_HEIGHT, _FOREST_MARGINS = 7.2, 2.0, 0.155, 1.0  # Inches.
_CYCLES_PER_ROW, _MOST_WITH_NUMBERS = 4, 2
_LEAST_DIFFERENCE_DB = 3  # So that two like groups do not look different.
_COLOUR = "#0072B2"


@matplotlib.rc_context({"font.size": 7, "axes.titlesize": 7.5, "axes.linewidth": 0.6})
def group_figure(
    column: str, cycles: Mapping[str, Sequence[np.ndarray]], groups: pd.DataFrame, differences: pd.DataFrame
) -> Figure:
    """Draws one column, given the cycle of each patient by group, and the column's rows of both tables."""
    shown = differences[differences["versus"] == next(iter(differences["versus"]), None)]
    panels = len(cycles) + (len(cycles) == 2)
    shape = math.ceil(panels / _CYCLES_PER_ROW), math.ceil(panels / math.ceil(panels / _CYCLES_PER_ROW))
    heights = [_CYCLE_HEIGHT * shape[0] + 0.2]
    heights += [_ROW_HEIGHT * shown["measure"].nunique() + _FOREST_MARGINS] * (not shown.empty)
    figure = NotebookFigure(figsize=(_WIDTH, sum(heights)), layout="constrained")
    parts = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    _draw_cycles(parts[0], cycles, shape)
    titles = [f"a   Average cycle by {column}"]
    if not shown.empty:
        _draw_differences(parts[1], groups, shown)
        titles.append(
            "b   Differences of the means" + f", corrected for {len(differences)} tests" * (len(differences) > 1)
        )
    for part, title in zip(parts, titles, strict=True):
        part.suptitle(plain(title), x=0.01, ha="left", weight="bold", size=8)
    return figure


def _draw_cycles(part: SubFigure, cycles: Mapping[str, Sequence[np.ndarray]], shape: tuple[int, int]) -> None:
    means = {name: np.mean(each, axis=0) for name, each in cycles.items()}
    low, high = colour_range(np.array(list(means.values())))
    grid, width = part.add_gridspec(*shape), shape[1]
    for at, (name, mean) in enumerate(means.items()):
        has_bar = at == min(len(means), width) - 1
        title, unit = f"{_wrapped(name)} (n = {len(cycles[name])})", "dB from the band's mean" * has_bar
        draw_on_cycle(part.add_subplot(grid[at]), mean, title=title, unit=unit, cmap="magma", vmin=low, vmax=high)
    if len(means) == 2:
        first, second = means
        gap = means[second] - means[first]
        reach, title = max(np.abs(gap).max(), _LEAST_DIFFERENCE_DB), _wrapped(f"{second} minus {first}")
        draw_on_cycle(part.add_subplot(grid[2]), gap, title=title, unit="dB", cmap="RdBu_r", vmin=-reach, vmax=reach)
    for at, axes in enumerate(part.axes):
        axes.tick_params(labelsize=6, labelleft=at % width == 0)
        axes.set_ylabel("" if at % width else "Frequency (Hz)")


def _draw_differences(part: SubFigure, groups: pd.DataFrame, differences: pd.DataFrame) -> None:
    """Draws a panel per group. The measures share an axis, on which each is divided by its pooled deviation."""
    measures = [name for name in groups["measure"].unique() if name in set(differences["measure"])]
    known = groups[groups["n"] > 1]
    squares = ((known["n"] - 1) * known["sd"] ** 2).groupby(known["measure"]).sum()
    deviations = np.sqrt(squares / (known["n"] - 1).groupby(known["measure"]).sum())
    pairs = differences.groupby(["group", "versus"], sort=False)
    panels = part.subplots(1, len(pairs), sharex=True, sharey=True, squeeze=False)[0]
    ends = differences[["low_corrected", "high_corrected"]].abs().max(axis=1) / differences["measure"].map(deviations)
    centres = differences["difference"].abs() / differences["measure"].map(deviations)
    reach = 1.1 * max(min(ends.max(), 2 * ends.median()), centres.max())  # A few patients give a very long interval.
    for axes, ((group, versus), rows) in zip(panels, pairs, strict=True):
        for row in rows.itertuples():
            y, scale, is_clear = measures.index(row.measure), deviations[row.measure], row.p_corrected < ALPHA
            span = np.array([row.low_corrected, row.high_corrected]) / scale
            axes.plot(span.clip(-reach, reach), [y, y], color=_COLOUR, linewidth=1)
            for end in span[np.abs(span) > reach]:
                axes.plot(np.sign(end) * reach, y, "<>"[int(end > 0)], color=_COLOUR, markersize=2.5, clip_on=False)
            axes.plot(row.difference / scale, y, "o", color=_COLOUR, mfc=_COLOUR if is_clear else "w", markersize=3.5)
            if len(pairs) <= _MOST_WITH_NUMBERS:
                cells = difference_text(row), p_text(row.p_corrected), f"{row.n}, {row.n_versus}"
                _write_beside(axes, y, cells[: 3 if len(pairs) == 1 else 1], weight="bold" if is_clear else "normal")
        if len(pairs) <= _MOST_WITH_NUMBERS:
            headings = "Difference [95% CI]", "p", "Patients"
            _write_beside(axes, -0.6, headings[: 3 if len(pairs) == 1 else 1], rise=8, style="italic")
        axes.axvline(0, color="0.6", linewidth=0.6, zorder=0)
        axes.set_title(_wrapped(f"{group} minus {versus}", 44 // len(pairs) + 6), parse_math=False)
        axes.set(xlim=(-reach, reach), ylim=(len(measures) - 0.4, -0.6))
        axes.spines[["top", "right", "left"]].set_visible(False)
        axes.tick_params(axis="y", length=0)
    panels[0].set_yticks(range(len(measures)), map(title_of_measure, measures))
    part.supxlabel(
        "Difference in pooled standard deviations, with its corrected 95% interval. Filled: corrected p < 0.05.", size=7
    )


def _write_beside(axes: Any, y: float, cells: Sequence[str], rise: float = 0, **style: Any) -> None:
    for cell, points in zip(cells, (8, 110, 150), strict=False):
        place = {"xycoords": axes.get_yaxis_transform(), "textcoords": "offset points", "annotation_clip": False}
        axes.annotate(cell, (1, y), (points, rise), va="center", size=6.5, **place, **style)


def _wrapped(text: str, width: int = 22) -> str:
    return textwrap.fill(text, width, max_lines=3, placeholder="…")
