"""Packing what the page's script needs of one recording into few bytes."""

import base64
from typing import TYPE_CHECKING, Any

import numpy as np

from hsjax.analysis.model.cycles import average_cycle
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
    murmur = analysis.murmur_frames
    states = states_at(analysis.segments, (np.arange(len(murmur)) + 0.5) / FRAME_RATE)
    first, count = _best_excerpt(states, murmur, round(seconds * FRAME_RATE))
    excerpt = x[first * HOP_LENGTH : (first + count) * HOP_LENGTH]
    return {
        "seconds": analysis.duration_s,
        "start": first / FRAME_RATE,
        "samples": _text(127 + 127 * np.sign(excerpt) * np.log1p(MU * np.abs(excerpt)) / np.log1p(MU)),
        "states": _text(states[first : first + count]),
        "murmur": _text(255 * murmur[first : first + count]),
        "allPeaks": _text(255 * _column_maxima(np.abs(x))),
        "allMurmur": _text(255 * _column_maxima(murmur)) if analysis.murmur == "present" else "",
        "allDecoded": _text(_column_maxima(states) > 0),
        "cycle": _cycle(analysis),
    }


def _cycle(analysis: "Analysis") -> dict[str, Any] | None:
    cycle = average_cycle(analysis.audio, analysis.segments)
    if cycle is None:
        return None
    low, high = colour_range(cycle)
    return {"low": low, "high": high, "levels": _text(np.interp(cycle[::-1], (low, high), (0, 255)))}


def _best_excerpt(states: np.ndarray, murmur: np.ndarray, count: int) -> tuple[int, int]:
    """Returns the first frame and the size of the stretch with the most decoded heart, and the most murmur in it."""
    count = min(count, len(states))
    totals = np.append(0, np.cumsum((states > 0) * (1 + murmur.astype(float))))
    return int((totals[count:] - totals[: len(totals) - count]).argmax()), count


def _column_maxima(values: np.ndarray) -> np.ndarray:
    return np.maximum.reduceat(values, np.arange(_OVERVIEW_COLUMNS) * len(values) // _OVERVIEW_COLUMNS)


def _text(values: np.ndarray) -> str:
    return base64.b64encode(np.round(values.astype(np.float32)).astype(np.uint8).tobytes()).decode()
