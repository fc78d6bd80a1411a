"""One file's row of the report's table: its cells, what they sort by, and the words that the filter finds it by."""

import html
import itertools
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from hsjax.analysis.report.marks import FINDING_NAMES, MURMURS
from hsjax.errors import InputError

if TYPE_CHECKING:
    from hsjax.analysis.analyzer import Analysis

# Each column's class in the style, and its heading.
SORTED_COLUMNS = {
    "file": "File",
    "verdict": "Murmur",
    "probability": "Probability",
    "findings": "Findings",
    "rate": "Heart rate",
    "quality": "Quality",
    "length": "Length",
}
COLUMNS = SORTED_COLUMNS | {"cycle": "Cycle", "overview": "Overview"}
_RANKS = {"present": 4, "partial": 3, "unknown": 2, "absent": 1}
_MOST_TICKS, _LAST_TICK = 4, 0.8  # A label that began later would leave the overview.


class Row(NamedTuple):
    """A file, the totals that count it, the filter's words for it, and its cells by column or why it is unread."""

    path: Path
    kinds: list[str]
    words: set[str]
    cells: dict[str, str] | str

    def render(self, number: int, columns: list[str], folder: Path) -> str:
        """Returns its HTML, whose path leaves out the `folder` that all files share."""
        below = self.path.parent.parts[len(folder.parts) :]
        name = (f"<small>{escaped(os.path.join(*below, ''))}</small>" if below else "") + escaped(self.path.name)
        if isinstance(self.cells, str):
            cells = f'<td colspan="{len(columns) - 1}" class="error">{escaped(self.cells)}</td>'
        else:
            name, cells = f'<button aria-expanded="false">{name}</button>', "".join(self.cells[c] for c in columns[1:])
        kinds, words = " ".join(self.kinds), escaped(" ".join(sorted(self.words)))
        heading = f'<th scope="row" title="{escaped(str(self.path))}">{name}</th>'
        return f'<tr data-number="{number}" data-kinds="{kinds}" data-words="{words}">{heading}{cells}</tr>'


def row_of(path: Path, result: "Analysis | InputError", present_above: float) -> Row:
    """Returns the row of a file's analysis, or of the error that it gave."""
    if isinstance(result, InputError):
        cause = str(result).removeprefix(f"{path}: ")
        return Row(path, ["error"], {"unread", "error"} | _words_of(cause.replace(str(path), "")), cause)
    extras = {"partial": result.murmur_span_s, "found": result.found, "warned": result.warnings}
    kinds = [result.murmur, *(kind for kind, value in extras.items() if value)]
    return Row(path, kinds, _words(result), _cells(result, present_above))


def escaped(text: str) -> str:
    """Makes any text safe in HTML, even a file name that is not valid Unicode."""
    return html.escape(os.fsencode(text).decode(errors="replace"))


def _words(result: "Analysis") -> set[str]:
    timing = result.murmur_timing or ""
    facts = result.murmur, result.murmur_grade, result.rhythm, result.note, timing, timing.removeprefix("holo")
    words = _words_of(" ".join(filter(None, [*facts, *result.warnings, *map(FINDING_NAMES.get, result.found)])))
    implied = {
        "murmurs": result.murmur == "present" or result.murmur_span_s or MURMURS & set(result.found),
        "partial": result.murmur_span_s,
        "findings": result.found,
        "warnings": result.warnings,
    }
    return words | {timing, *result.found} - {""} | {word for word, holds in implied.items() if holds}


def _words_of(text: str) -> set[str]:
    """Leaves out numbers, which are for finding names, and the murmur that a fault "can hide"."""
    return set(re.findall(r"\b[^\W\d]\w*", text.lower())) - {"murmur"}


def _cells(result: "Analysis", present_above: float) -> dict[str, str]:
    def cell(column: str, rank: float | None, text: str, remark: str = "") -> tuple[str, str]:
        label = "" if column == "verdict" else f' data-label="{COLUMNS[column]}"'
        text += f"<small>{remark}</small>" if remark else ""
        return column, f'<td class="{column}"{label} data-value="{"" if rank is None else rank}">{text}</td>'

    def number(column: str, value: float | None, pattern: str, remark: str = "") -> tuple[str, str]:
        return cell(column, value, "–" if value is None else pattern.format(value), remark)

    probability, is_partial = result.murmur_probability, result.murmur_span_s is not None
    kind = "partial" if is_partial and result.murmur != "present" else result.murmur
    rhythm = "<b>irregular</b>" if result.rhythm == "irregular" else result.rhythm or ""
    is_partly_usable = 0 < result.usable_s < result.duration_s - 0.1
    found = ", ".join(f"<b>{FINDING_NAMES[key]}</b>" for key in result.found)
    cells = [
        cell("verdict", _RANKS[kind] + (probability or 0) / 2, _verdict(result)),
        # The mean hides a partial murmur, so that sorts just above the recordings that are below the threshold.
        cell("probability", present_above, f"{probability:.2f}", "higher in one part")
        if is_partial and probability is not None and probability < present_above
        else number("probability", probability, "{:.2f}"),
        cell("findings", len(result.found) + max(result.findings.values()) / 2, found or "none")
        if result.findings
        else cell("findings", None, "–"),
        number("rate", result.heart_rate_bpm, "{:.0f} bpm", rhythm),
        number("quality", result.quality, "{:.2f}"),
        number("length", result.duration_s, "{:.1f} s", f"{result.usable_s:.1f} s usable" * is_partly_usable),
    ]
    overview = f'<canvas role="img" aria-label="The whole recording"></canvas>{_time_scale(result.duration_s)}'
    return dict(cells) | {
        "cycle": '<td class="cycle"><canvas role="img" aria-label="The average cycle"></canvas></td>',
        "overview": f'<td class="overview">{overview}</td>',
    }


def _verdict(result: "Analysis") -> str:
    is_present = result.murmur == "present"
    text = f'<b class="{"warned" if result.warnings and not is_present else result.murmur}">{result.murmur}</b>'
    if result.murmur_span_s:
        text += " in one part" if is_present else ' <b class="present">but for one part</b>'
    details = map(escaped, filter(None, [result.murmur_grade, result.murmur_timing, result.note]))
    return ", ".join([text, *details]) + "".join(
        f'<small class="warned">⚠ {escaped(w)}</small>' for w in result.warnings
    )


def _time_scale(seconds: float) -> str:
    """Returns the overview's ticks. They are text, which stays sharp when the page is printed at another width."""
    steps = (digit * 10**power for power in itertools.count() for digit in (1, 2, 5))
    step = next(step for step in steps if _MOST_TICKS * step > _LAST_TICK * seconds)
    ticks = range(0, int(_LAST_TICK * seconds) + 1, step)
    labels = (f'<span style="left:{100 * tick / seconds:.1f}%">{tick} s</span>' for tick in ticks)
    return f'<div class="ticks" aria-hidden="true">{"".join(labels)}</div>'
