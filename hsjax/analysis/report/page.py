"""The page's text: its totals, its table and what they mean."""

import collections
import datetime
import itertools
import json
import string
from pathlib import Path
from typing import TYPE_CHECKING

import hsjax
from hsjax.analysis.model.bundle import Bundle
from hsjax.analysis.report import packing
from hsjax.analysis.report.cycle_picture import STATE_EDGES, STATES
from hsjax.analysis.report.marks import MURMUR_COLOUR, NO_MURMUR_COLOUR
from hsjax.analysis.report.rows import COLUMNS, SORTED_COLUMNS, Row, escaped, row_of
from hsjax.analysis.screening.refusals import SURE_ABOVE
from hsjax.analysis.screening.usable import USABLE_ABOVE
from hsjax.errors import InputError
from hsjax.segmentation import FRAME_RATE
from hsjax.transforms import CYCLE_BAND_EDGES
from hsjax.transforms.contrast import SAMPLE_RATE

if TYPE_CHECKING:
    from hsjax.analysis.analyzer import Analysis

_TOTALS = {
    "present": "present",
    "absent": "absent",
    "unknown": "unknown",
    "partial": "with a partial murmur",
    "found": "with findings",
    "warned": "with warnings",
    "error": "unread",
}
_SCRIPTS = "sound.js", "draw.js", "details.js", "player.js", "search.js", "table.js"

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
        self._rows: list[Row] = []
        self._recordings: list[str] = []
        self._has_findings = False

    def add(self, path: Path, result: "Analysis | InputError") -> None:
        """Adds a file's row."""
        if not isinstance(result, InputError):
            packed = json.dumps(packing.pack(result, self._seconds), separators=(",", ":"))
            self._recordings.append(f'<script type="application/json" id="r{len(self._rows)}">{packed}</script>')
            self._has_findings |= bool(result.findings)
        self._rows.append(row_of(path, result, self._model.present_above))

    def render(self) -> str:
        """Returns the page."""
        columns = [column for column in COLUMNS if column != "findings" or self._has_findings]
        sortable = [SORTED_COLUMNS[column] for column in columns if column in SORTED_COLUMNS]
        keys = (f'<span><i style="background:{colour}"></i>{name}</span>' for name, colour in STATES.values())
        folder = _common_folder([row.path for row in self._rows])
        return string.Template(_read("page.html")).substitute(
            style=_read("style.css"),
            script="\n".join([f"const SETTINGS = {_settings()};", *map(_read, _SCRIPTS)]),
            version=hsjax.__version__,
            date=datetime.date.today().isoformat(),
            model=self._model_name(),
            positive="an audible murmur" if self._model.is_shipped else escaped(self._model.task["positive"] or ""),
            present_above=f"{self._model.present_above:.2f}",
            usable_above=USABLE_ABOVE,
            sure_above=SURE_ABOVE,
            excerpt_seconds=f"{self._seconds:.0f}",
            if_findings="" if self._has_findings else " hidden",
            totals=self._totals(),
            options="".join(f'<option value="{at}">{name}</option>' for at, name in enumerate(sortable)),
            headings="".join(map(_heading, columns)),
            n_columns=len(columns),
            keys="".join(keys),
            cycle_axes=_cycle_axes(),
            folder=f'<p id="folder">The files are in {escaped(str(folder))}</p>' if folder.parts else "",
            rows="\n".join(row.render(number, columns, folder) for number, row in enumerate(self._rows)),
            recordings="\n".join(self._recordings),
        )

    def _totals(self) -> str:
        counts = collections.Counter(kind for row in self._rows for kind in row.kinds)
        is_shown = {"partial": counts["partial"] > 0, "found": self._has_findings}
        totals = [("", len(self._rows), "files"), *((k, counts[k], text) for k, text in _TOTALS.items())]
        button = '<button data-kind="{0}" class="{0}"><b>{1}</b> {2}</button>'
        return "".join(button.format(*total) for total in totals if is_shown.get(total[0], True))

    def _model_name(self) -> str:
        source = (
            f"the shipped {self._model.name} model"
            if self._model.is_shipped
            else f"the run {escaped(self._checkpoint)}"
        )
        return f"{source} (weights {self._model.digest[:8]})"


def excerpt_seconds(n_files: int) -> float:
    """Returns the seconds of sound that the page holds for each file.

    A hundred files then take at most 24 MB, and thousands about 100 MB.

    Examples:
        >>> [excerpt_seconds(n) for n in (1, 100, 1000, 10_000)]
        [120, 75, 30, 5]
    """
    return min(120, max(7500 // max(n_files, 1), min(30, 30_000 // max(n_files, 1)), 5))


def _read(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")


def _settings() -> str:
    """Returns the constants that the page's script shares with Python, as JSON."""
    sound = {"rate": SAMPLE_RATE, "frameRate": FRAME_RATE, "mu": packing.MU, "headroom": packing.HEADROOM}
    marks = {"murmurColour": MURMUR_COLOUR, "noMurmurColour": NO_MURMUR_COLOUR}
    colours = {state: colour for state, (_, colour) in STATES.items()}
    return json.dumps(sound | marks | {"colours": colours, "phases": int(STATE_EDGES[-1]), "phaseWidth": _PHASE_WIDTH})


def _common_folder(paths: list[Path]) -> Path:
    columns = zip(*(path.parent.parts for path in paths), strict=False)
    return Path(*(names[0] for names in itertools.takewhile(lambda names: len(set(names)) == 1, columns)))


def _heading(column: str) -> str:
    name = f"<button>{COLUMNS[column]}</button>" if column in SORTED_COLUMNS else COLUMNS[column]
    return f'<th scope="col" class="{column}">{name}</th>'


def _cycle_axes() -> str:
    """Returns the axes of the player's average cycle, as SVG. The page's script fills in the rest."""
    width, height = _PHASE_WIDTH * STATE_EDGES[-1], _BAND_HEIGHT * (len(CYCLE_BAND_EDGES) - 1)
    parts = [f'<image width="{width}" height="{height}" preserveAspectRatio="none"/>']
    for row, hertz in enumerate(CYCLE_BAND_EDGES):
        parts.append(f'<text x="-4" y="{height - _BAND_HEIGHT * row + 4}" text-anchor="end">{hertz} Hz</text>')
    edges = _PHASE_WIDTH * STATE_EDGES
    for left, right, (name, colour) in zip(edges[:-1], edges[1:], STATES.values(), strict=True):
        parts.append(f'<rect x="{left}" y="{height}" width="{right - left}" height="18" fill="{colour}"/>')
        parts.append(f'<text x="{(left + right) / 2}" y="{height + 13}" text-anchor="middle">{name}</text>')
        parts.append(f'<text x="{(left + right) / 2}" y="{height + 30}" text-anchor="middle" class="lasts"/>')
        parts.append(f'<path d="M{left} 0v{height}" stroke="#999"/>')
    box, label = f"-48 -8 {width + 48} {height + 42}", "The average cycle: power by frequency and cardiac phase"
    return f'<svg viewBox="{box}" role="img" aria-label="{label}">{"".join(parts)}</svg>'
