"""Drawing values on the axes of the average cycle: frequency against cardiac phase."""

from typing import TYPE_CHECKING, Any

import numpy as np

from hsjax.analysis.report.marks import CycleMark
from hsjax.transforms import CYCLE_BAND_EDGES, CYCLE_PHASES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# They differ in lightness too, for readers without colour vision.
STATES = {1: ("S1", "#74aade"), 2: ("systole", "#f9d99a"), 3: ("S2", "#9dd5ac"), 4: ("diastole", "#f1f1f1")}
STATE_EDGES = np.cumsum([0, *CYCLE_PHASES])  # In columns.
_DARKEST_DB = -15  # So that a silent diastole does not use up the colours.
_LEAST_RANGE_DB = 20  # So that a flat cycle's noise is not stretched into a pattern.
_MARK_HEIGHT = 1.15  # Of a finding's row, in bands.


def colour_range(cycle: np.ndarray) -> tuple[int, int]:
    """Returns the dB of the darkest and the brightest colour."""
    low = max(int(np.floor(cycle.min())), _DARKEST_DB)
    return low, max(int(np.ceil(cycle.max())), low + _LEAST_RANGE_DB)


def draw_cycle(axes: "Axes", cycle: np.ndarray) -> None:
    """Draws a result of `cycle_average`."""
    low, high = colour_range(cycle)
    draw_on_cycle(axes, cycle, title="Average cycle", unit="dB from the band's mean", cmap="magma", vmin=low, vmax=high)


def draw_on_cycle(axes: "Axes", values: np.ndarray, *, title: str, unit: str, **colours: Any) -> None:
    """Draws a value for each band and phase, with a colour bar beside it unless `unit` is empty."""
    image = axes.imshow(values, origin="lower", aspect="auto", extent=(0, values.shape[1], 0, len(values)), **colours)
    axes.vlines(STATE_EDGES[1:-1], 0, len(values), color="0.6", linewidth=0.8)
    axes.set_xticks((STATE_EDGES[:-1] + STATE_EDGES[1:]) / 2, [name for name, _ in STATES.values()])
    axes.set_yticks(range(len(CYCLE_BAND_EDGES)), map(str, CYCLE_BAND_EDGES))
    axes.tick_params(axis="x", length=0)
    axes.set_ylabel("Hz")
    axes.set_title(title, size="medium", parse_math=False)
    if not unit:
        return
    beside = axes.get_yaxis_transform()  # As high as the image, whatever is marked above it.
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, len(values)), transform=beside))
    bar.set_label(unit, parse_math=False)


def mark_cycle(axes: "Axes", marks: list[CycleMark], lengths: list[str]) -> None:
    """Names each finding above its place in a drawn cycle, and writes each state's length below it."""
    for middle, length in zip(axes.get_xticks(), lengths, strict=True):
        axes.annotate(length, (middle, 0), (0, -18), textcoords="offset points", ha="center", va="top", size="small")
    top = len(CYCLE_BAND_EDGES) - 1
    for row, mark in enumerate(reversed(marks)):
        height, (place, anchor) = top + _MARK_HEIGHT * row + 0.25, mark.label_place()
        if mark.spans:
            axes.hlines([height] * len(mark.spans), *np.transpose(mark.spans), color=mark.colour, linewidth=4)
        else:
            axes.plot(mark.peak, height, "v", color=mark.colour, clip_on=False)
            axes.vlines(mark.peak, top, height, color=mark.colour, linewidth=0.8)
        style: dict[str, Any] = {"color": mark.colour, "bbox": {"color": "white", "pad": 0}}
        axes.text(place, height + 0.22, mark.name, ha=("left", "center", "right")[anchor], va="bottom", **style)
    axes.set(xlim=(0, STATE_EDGES[-1]), ylim=(0, top + _MARK_HEIGHT * len(marks)))
    axes.spines["top"].set_visible(not marks)
    axes.spines[["left", "right"]].set_bounds(0, top)
