"""Figures of a run, and saving any figure. They use no pyplot, so they need no display and leave no global state."""

import io
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hsjax.evaluation import fonts
from hsjax.evaluation.metrics import per_class_metrics
from hsjax.evaluation.predictions import Predictions
from hsjax.evaluation.roc import roc_points
from hsjax.io.storage import atomic


class NotebookFigure(Figure):
    """A figure that shows itself in a notebook. A plain one does so only once pyplot has started its backend."""

    def savefig(self, fname: Any, **options: Any) -> None:
        """Saves it with the fonts that its text needs. If none is installed, it says so once."""
        is_svg = str(options.get("format") or fname).endswith("svg")  # Its reader's fonts draw the text.
        if not fonts.add_fallbacks(self) and not is_svg:
            fonts.warn_once()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            super().savefig(fname, **options)

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=90)
        return picture.getvalue()


def render(figure: Figure, kind: str) -> bytes:
    """Returns a `png` or `svg` file. An SVG keeps its text as text, and the same figure gives the same bytes."""
    content = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "hsjax"}):
        figure.savefig(content, format=kind, metadata={"Date": None} if kind == "svg" else None)
    return content.getvalue()


def save(figure: Figure, path: Path) -> None:
    """Writes what `render` gives, atomically."""
    with atomic(path) as scratch:
        scratch.write_bytes(render(figure, path.suffix[1:]))


def plain(text: str) -> str:
    """Escapes a user's text, so that Matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")


def learning_curves(histories: Mapping[str, Sequence[Mapping[str, float]]], *, metric: str) -> Figure:
    """Plots each fold's losses and validation score by epoch. A run with no task has no `metric`."""
    figure = NotebookFigure(figsize=(12, 3.6), layout="constrained")
    panels = {
        "train_loss": "Training loss",
        "validation_loss": "Validation loss",
    } | ({"validation_score": f"Validation {metric}"} if metric else {})
    for axes, (key, title) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        for fold, history in histories.items():
            rows = [row for row in history if row.get(key) is not None]
            axes.plot(
                [row["epoch"] for row in rows], [row[key] for row in rows], marker=".", label=plain(f"fold {fold}")
            )
        axes.set(title=title, xlabel="Epoch")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.axes[0].legend(fontsize="small", ncols=2)
    return figure


def roc_curves(table: Predictions) -> Figure:
    """Plots the ROC curve of the positive class, or of each class against the rest."""
    figure = NotebookFigure(figsize=(4.8, 4.6), layout="constrained")
    axes = figure.subplots()
    areas = per_class_metrics(table.labels, table.predictions, table.probabilities)["auroc"]
    for k, name in enumerate(table.task.classes):
        if not np.isnan(areas[k]) and (len(areas) > 2 or table.task.positive in (name, None)):
            false, true = roc_points(table.labels == k, table.probabilities[:, k])
            axes.plot(false / false[-1], true / true[-1], label=plain(f"{name} (AUROC {areas[k]:.3f})"))
    axes.plot([0, 1], [0, 1], color="0.7", linestyle=":", label="chance")
    axes.set(xlabel="1 − specificity", ylabel="Sensitivity", title="ROC, pooled over folds", aspect="equal")
    axes.legend(loc="lower right")
    return figure


def confusion_plot(table: Predictions) -> Figure:
    """Plots the confusion matrix, shaded by the share of each true class."""
    figure = NotebookFigure(figsize=(4.8, 4.6), layout="constrained")
    axes = figure.subplots()
    counts = table.confusion()
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    for (row, column), count in np.ndenumerate(counts):
        axes.text(
            column, row, str(count), ha="center", va="center", color="white" if shares[row, column] > 0.6 else "black"
        )
    for axis in axes.xaxis, axes.yaxis:
        axis.set_ticks(range(len(counts)), table.task.classes, parse_math=False)
    axes.set(xlabel="Predicted", ylabel="True", title="Confusion matrix")
    return figure


def attention_plot(image: np.ndarray, gates: Sequence[np.ndarray], *, title: str) -> Figure:
    """Plots a map of one cardiac cycle, and beside it each module's gates, under the map's contours."""
    figure = NotebookFigure(figsize=(3.1 * (1 + len(gates)), 3.1), layout="constrained")
    panels = {title: image} | {f"module {number} gates": gate for number, gate in enumerate(gates, start=1)}
    extent = 0, 1, 0, len(image)
    for axes, (name, values) in zip(figure.subplots(1, len(panels), sharey=True), panels.items(), strict=True):
        colours = "magma" if values is image else "viridis"
        figure.colorbar(axes.imshow(values, origin="lower", aspect="auto", extent=extent, cmap=colours))
        if values is not image:
            axes.contour(image, levels=3, extent=extent, colors="white", linewidths=0.5, linestyles="solid")
        axes.set(title=name, xlabel="Phase from S1 onset")
    figure.axes[0].set_ylabel("Band, or cycle")
    return figure
