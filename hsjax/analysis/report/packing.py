"""Packing what the page's script needs of one recording into few bytes."""

import base64
from typing import TYPE_CHECKING, Any

import numpy as np

from hsjax.analysis.model.cycles import average_cycle
from hsjax.analysis.report import marks
from hsjax.analysis.report.cycle_picture import colour_range
from hsjax.analysis.report.picture import typical_peak
from hsjax.data.segments import states_at
from hsjax.segmentation import FRAME_RATE
from hsjax.transforms.contrast import HOP_LENGTH

if TYPE_CHECKING:
    from hsjax.analysis.analyzer import Analysis

MU, HEADROOM = 255, 4  # Of the 8-bit μ-law samples. Their limit is so many ordinary beats high.
_OVERVIEW_COLUMNS = 480


def pack(analysis: "Analysis", seconds: float) -> dict[str, Any]:
    """Returns the whole recording's overview and average cycle, and the sound and frames of up to `seconds` of it."""
    x = analysis.audio - np.median(analysis.audio)
    x = np.clip(x / (HEADROOM * typical_peak(x)), -1, 1)
    murmur, traces = marks.murmur_trace(analysis), marks.traces(analysis)
    times = (np.arange(len(murmur.frames)) + 0.5) / FRAME_RATE
    states, is_marked = states_at(analysis.segments, times), (times >= murmur.span[0]) & (times < murmur.span[1])
    interest = (states > 0) * (1 + np.sum([trace.frames for trace in traces], axis=0, dtype=float))
    count = min(round(seconds * FRAME_RATE), len(states))
    first = _excerpt_start(interest, count, analysis.murmur_span_s)
    excerpt = x[first * HOP_LENGTH : (first + count) * HOP_LENGTH]
    return {
        "seconds": analysis.duration_s,
        "start": first / FRAME_RATE,
        "samples": _text(127 + 127 * np.sign(excerpt) * np.log1p(MU * np.abs(excerpt)) / np.log1p(MU)),
        "states": _text(states[first : first + count]),
        "traces": [t._asdict() | {"frames": _text(255 * t.frames[first : first + count])} for t in traces],
        "murmurSpan": analysis.murmur_span_s,
        "findings": [
            {"name": marks.FINDING_NAMES[key], "probability": round(float(value), 4), "isFound": key in analysis.found}
            for key, value in (analysis.findings or {}).items()
        ],
        "allPeaks": _text(255 * _column_maxima(np.abs(x))),
        "allMurmur": _text(255 * _column_maxima(murmur.frames * is_marked)) if is_marked.any() else "",
        "allDecoded": _text(_column_maxima(states) > 0),
        "cycle": _cycle(analysis),
    }


def _cycle(analysis: "Analysis") -> dict[str, Any] | None:
    cycle = average_cycle(analysis.audio, analysis.segments)
    if cycle is None:
        return None
    low, high = colour_range(cycle)
    return {
        "low": low,
        "high": high,
        "levels": _text(np.interp(cycle[::-1], (low, high), (0, 255))),
        "lengths": marks.state_lengths(analysis.segments),
        "marks": [mark._asdict() | {"label": mark.label_place()} for mark in marks.cycle_marks(analysis)],
    }


def _excerpt_start(interest: np.ndarray, count: int, span: tuple[float, float] | None) -> int:
    """Returns the first of the `count` most interesting frames in a row, among those that hold the most of `span`."""
    totals = np.append(0, np.cumsum(interest))
    scores = totals[count:] - totals[: len(totals) - count]
    ends = (round(span[0] * FRAME_RATE), round(span[1] * FRAME_RATE) - count) if span else (0, len(scores))
    earliest, latest = np.clip(sorted(ends), 0, len(scores) - 1)
    return int(earliest + scores[earliest : latest + 1].argmax())


def _column_maxima(values: np.ndarray) -> np.ndarray:
    return np.maximum.reduceat(values, np.arange(_OVERVIEW_COLUMNS) * len(values) // _OVERVIEW_COLUMNS)


def _text(values: np.ndarray) -> str:
    return base64.b64encode(np.round(values.astype(np.float32)).astype(np.uint8).tobytes()).decode()
