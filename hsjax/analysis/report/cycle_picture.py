"""Drawing values on the axes of the average cycle: frequency against cardiac phase."""

from typing import TYPE_CHECKING, Any

import numpy as np

from hsjax.transforms import CYCLE_BAND_EDGES, CYCLE_PHASES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

STATES = {1: ("S1", "#9ecae9"), 2: ("systole", "#fde9c4"), 3: ("S2", "#a8ddb5"), 4: ("diastole", "#f1f1f1")}
STATE_EDGES = np.cumsum([0, *CYCLE_PHASES])  # In columns.
_DARKEST_DB = -15  # So that a silent diastole does not use up the colours.
_LEAST_RANGE_DB = 20  # So that a flat cycle's noise is not stretched into a pattern.


def colour_range(cycle: np.ndarray) -> tuple[int, int]:
    """Returns the dB of the darkest and the brightest colour."""
    low = max(int(np.floor(cycle.min())), _DARKEST_DB)
    return low, max(int(np.ceil(cycle.max())), low + _LEAST_RANGE_DB)


def draw_cycle(axes: "Axes", cycle: np.ndarray) -> None:
    """Draws a result of `cycle_average`."""
    low, high = colour_range(cycle)
    draw_on_cycle(axes, cycle, title="Average cycle", unit="dB from the band's mean", cmap="magma", vmin=low, vmax=high)


def draw_on_cycle(axes: "Axes", values: np.ndarray, *, title: str, unit: str, **colours: Any) -> None:
    """Draws a value for each band and phase, with a colour bar beside it."""
    image = axes.imshow(values, origin="lower", aspect="auto", extent=(0, values.shape[1], 0, len(values)), **colours)
    axes.vlines(STATE_EDGES[1:-1], 0, len(values), color="0.6", linewidth=0.8)
    axes.set_xticks((STATE_EDGES[:-1] + STATE_EDGES[1:]) / 2, [name for name, _ in STATES.values()])
    axes.set_yticks(range(len(CYCLE_BAND_EDGES)), map(str, CYCLE_BAND_EDGES))
    axes.tick_params(axis="x", length=0)
    axes.set_ylabel("Hz")
    axes.set_title(title, size="medium", parse_math=False)
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    bar.set_label(unit, parse_math=False)
