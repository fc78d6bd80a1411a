"""The page's text: its totals, its table and what they mean."""

import collections
import datetime
import html
import itertools
import json
import os
import string
from pathlib import Path
from typing import TYPE_CHECKING

import hsjax
from hsjax.analysis.model.bundle import Bundle
from hsjax.analysis.report import packing
from hsjax.analysis.report.cycle_picture import STATE_EDGES, STATES
from hsjax.analysis.report.picture import MURMUR_COLOUR, NO_MURMUR_COLOUR
from hsjax.analysis.screening.refusals import NO_HEART_BELOW, SURE_ABOVE
from hsjax.analysis.screening.usable import USABLE_ABOVE
from hsjax.errors import InputError
from hsjax.segmentation import FRAME_RATE
from hsjax.transforms import CYCLE_BAND_EDGES
from hsjax.transforms.contrast import SAMPLE_RATE

if TYPE_CHECKING:
    from hsjax.analysis.analyzer import Analysis

_COLUMNS = "File", "Murmur", "Probability", "Heart rate", "Quality", "Length"
_TOTALS = {"present": "present", "absent": "absent", "unknown": "unknown", "warned": "with warnings", "error": "unread"}
_SCRIPTS = "sound.js", "draw.js", "player.js", "table.js"
_ORDER = {"present": 3, "unknown": 2, "absent": 1}

_PHASE_WIDTH, _BAND_HEIGHT = 12, 22  # Of a cell of the average cycle, in the units of the SVG.


class Report:
    """Gathers analyses, keeping only what the page shows of each.

    Args:
        model: The model that made them.
        checkpoint: Its path, which the page shows unless it is the shipped model.
        n_files: How many will be added. The more, the shorter the excerpt of each.
    """

    def __init__(self, model: Bundle, checkpoint: str, *, n_files: int) -> None:
        self._model, self._checkpoint, self._seconds = model, checkpoint, excerpt_seconds(n_files)
        self._rows: list[tuple[Path, list[str], str]] = []  # Each file, the totals that count it, and its cells.
        self._recordings: list[str] = []
        self._counts: collections.Counter[str] = collections.Counter()

    def add(self, path: Path, result: "Analysis | InputError") -> None:
        """Adds a file's row."""
        if isinstance(result, InputError):
            cause = _text(str(result).removeprefix(f"{path}: "))
            kinds, cells = ["error"], f'<td colspan="7" class="error">{cause}</td>'
        else:
            kinds, cells = [result.murmur, *["warned"] * bool(result.warnings)], _cells(result)
            packed = json.dumps(packing.pack(result, self._seconds), separators=(",", ":"))
            self._recordings.append(f'<script type="application/json" id="r{len(self._rows)}">{packed}</script>')
        self._counts.update(kinds)
        self._rows.append((path, kinds, cells))

    def render(self) -> str:
        """Returns the page."""
        totals = [("", len(self._rows), "files"), *((k, self._counts[k], text) for k, text in _TOTALS.items())]
        keys = (f'<span><i style="background:{colour}"></i>{name}</span>' for name, colour in STATES.values())
        settings = {"rate": SAMPLE_RATE, "frameRate": FRAME_RATE, "mu": packing.MU, "headroom": packing.HEADROOM}
        colours = {state: colour for state, (_, colour) in STATES.items()}
        marks = {"murmurColour": MURMUR_COLOUR, "noMurmurColour": NO_MURMUR_COLOUR}
        settings_text = json.dumps(settings | marks | {"colours": colours, "phases": int(STATE_EDGES[-1])})
        folder = _common_folder([path for path, _, _ in self._rows])
        return string.Template(_read("page.html")).substitute(
            style=_read("style.css"),
            script="\n".join([f"const SETTINGS = {settings_text};", *map(_read, _SCRIPTS)]),
            version=hsjax.__version__,
            date=datetime.date.today().isoformat(),
            model=self._model_name(),
            positive="an audible murmur" if self._model.is_shipped else _text(self._model.task["positive"] or ""),
            present_above=f"{self._model.present_above:.2f}",
            usable_above=USABLE_ABOVE,
            sure_above=SURE_ABOVE,
            no_heart_below=NO_HEART_BELOW,
            excerpt_seconds=f"{self._seconds:.0f}",
            totals="".join(f'<button data-kind="{k}" class="{k}"><b>{n}</b> {text}</button>' for k, n, text in totals),
            options="".join(f'<option value="{at}">{name}</option>' for at, name in enumerate(_COLUMNS)),
            headings="".join(f'<th scope="col"><button>{name}</button></th>' for name in _COLUMNS),
            keys="".join(keys),
            cycle_axes=_cycle_axes(),
            folder=f'<p id="folder">The files are in {_text(str(folder))}</p>' if folder.parts else "",
            rows="\n".join(_row(number, *row, folder) for number, row in enumerate(self._rows)),
            recordings="\n".join(self._recordings),
        )

    def _model_name(self) -> str:
        source = "the shipped murmur model" if self._model.is_shipped else f"the run {_text(self._checkpoint)}"
        return f"{source} (weights {self._model.digest[:8]})"


def excerpt_seconds(n_files: int) -> float:
    """Returns the seconds of sound that the page holds for each file.

    A hundred files then take at most 22 MB, and thousands about 100 MB.

    Examples:
        >>> [excerpt_seconds(n) for n in (1, 100, 1000, 10_000)]
        [120, 75, 30, 5]
    """
    return min(120, max(7500 // max(n_files, 1), min(30, 30_000 // max(n_files, 1)), 5))


def _read(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")


def _text(text: str) -> str:
    return html.escape(os.fsencode(text).decode(errors="replace"))


def _common_folder(paths: list[Path]) -> Path:
    columns = zip(*(path.parent.parts for path in paths), strict=False)
    return Path(*(names[0] for names in itertools.takewhile(lambda names: len(set(names)) == 1, columns)))


def _row(number: int, path: Path, kinds: list[str], cells: str, folder: Path) -> str:
    """Returns a file's table row, whose path leaves out the folder that all files share."""
    below = path.parent.parts[len(folder.parts) :]
    name = (f"<small>{_text(os.path.join(*below, ''))}</small>" if below else "") + _text(path.name)
    name = name if "error" in kinds else f'<button aria-expanded="false">{name}</button>'
    heading = f'<th scope="row" title="{_text(str(path))}">{name}</th>'
    return f'<tr data-number="{number}" data-kinds="{" ".join(kinds)}">{heading}{cells}</tr>'


def _cells(result: "Analysis") -> str:
    def cell(label: str, value: float | None, pattern: str, remark: str = "") -> str:
        text = ("–" if value is None else pattern.format(value)) + (f"<small>{remark}</small>" if remark else "")
        return f'<td data-label="{label}" data-value="{"" if value is None else value}">{text}</td>'

    detail = ", ".join(filter(None, [result.murmur_grade, result.murmur_timing, result.note]))
    verdict = f'<b class="{"warned" if result.warnings else result.murmur}">{result.murmur}</b>'
    notes = "".join(f'<small class="warned">⚠ {_text(warning)}</small>' for warning in result.warnings)
    rhythm = "<b>irregular</b>" if result.rhythm == "irregular" else result.rhythm or ""
    is_partly_usable = 0 < result.usable_s < result.duration_s - 0.1
    rank = _ORDER[result.murmur] + (result.murmur_probability or 0) / 2
    return "".join(
        [
            f'<td class="verdict" data-value="{rank}">{verdict}{f", {detail}" if detail else ""}{notes}</td>',
            cell("Probability", result.murmur_probability, "{:.2f}"),
            cell("Heart rate", result.heart_rate_bpm, "{:.0f} bpm", rhythm),
            cell("Quality", result.quality, "{:.2f}"),
            cell("Length", result.duration_s, "{:.1f} s", f"{result.usable_s:.1f} s usable" * is_partly_usable),
            '<td class="cycle"><canvas role="img" aria-label="The average cycle"></canvas></td>',
            '<td class="overview"><canvas role="img" aria-label="The whole recording"></canvas></td>',
        ]
    )


def _cycle_axes() -> str:
    """Returns the axes of the player's average cycle, as SVG. The page's script fills in the image."""
    width, height = _PHASE_WIDTH * STATE_EDGES[-1], _BAND_HEIGHT * (len(CYCLE_BAND_EDGES) - 1)
    parts = [f'<image width="{width}" height="{height}" preserveAspectRatio="none"/>']
    for row, hertz in enumerate(CYCLE_BAND_EDGES):
        parts.append(f'<text x="-4" y="{height - _BAND_HEIGHT * row + 4}" text-anchor="end">{hertz} Hz</text>')
    edges = _PHASE_WIDTH * STATE_EDGES
    for left, right, (name, colour) in zip(edges[:-1], edges[1:], STATES.values(), strict=True):
        parts.append(f'<rect x="{left}" y="{height}" width="{right - left}" height="18" fill="{colour}"/>')
        parts.append(f'<text x="{(left + right) / 2}" y="{height + 13}" text-anchor="middle">{name}</text>')
        parts.append(f'<path d="M{left} 0v{height}" stroke="#999"/>')
    box, label = f"-48 -8 {width + 48} {height + 26}", "The average cycle: power by frequency and cardiac phase"
    return f'<svg viewBox="{box}" role="img" aria-label="{label}">{"".join(parts)}</svg>'
