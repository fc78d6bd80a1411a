"""Matplotlib figures that need no pyplot, and their files."""

import io
import warnings
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from hsjax.io.storage import atomic


class NotebookFigure(Figure):
    """Shows itself in a notebook, where a plain figure does so only once pyplot has started its backend."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=90)
        return picture.getvalue()


def save(figure: Figure, path: Path) -> None:
    """Writes a PNG or SVG file atomically. An SVG keeps its text as text, and the same figure gives the same bytes."""
    kind = path.suffix[1:]
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "hsjax"}), warnings.catch_warnings():
        if kind == "svg":  # Its reader's fonts draw the text.
            warnings.filterwarnings("ignore", "Glyph .* missing from")
        with atomic(path) as scratch:
            figure.savefig(scratch, format=kind, metadata={"Date": None} if kind == "svg" else None)


def plain(text: str) -> str:
    """Keeps Matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")
