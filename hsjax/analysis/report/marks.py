"""What the pictures mark: where each finding sounds along the recording, and where in the cardiac cycle."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from hsjax.analysis.screening.usable import stretches
from hsjax.augment.findings import BRIEF_SOUNDS, FINDINGS
from hsjax.segmentation import FRAME_RATE
from hsjax.transforms import CYCLE_PHASES

FINDING_NAMES = {
    "s3": "S3",
    "s4": "S4",
    "click": "click",
    "opening_snap": "opening snap",
    "systolic_murmur": "systolic murmur",
    "diastolic_murmur": "diastolic murmur",
}
MURMURS = frozenset(FINDINGS) - frozenset(BRIEF_SOUNDS)
MURMUR_COLOUR, SOUND_COLOUR, NO_MURMUR_COLOUR = "#c2185b", "#12408f", "#b4b4b4"
_POINTS_PER_COLUMN = 5


@runtime_checkable
class Drawable(Protocol):
    """The part of an `Analysis` that a picture shows."""

    @property
    def audio(self) -> np.ndarray: ...
    @property
    def segments(self) -> np.ndarray: ...
    @property
    def murmur_frames(self) -> np.ndarray: ...
    @property
    def murmur_span_s(self) -> tuple[float, float] | None: ...
    @property
    def found(self) -> list[str]: ...
    @property
    def finding_frames(self) -> dict[str, np.ndarray]: ...
    def summary(self) -> dict[str, Any]: ...


class Trace(NamedTuple):
    """A probability for each frame. It has its colour within the seconds of `span`, and is grey elsewhere."""

    name: str
    frames: np.ndarray
    colour: str
    span: tuple[float, float]


class CycleMark(NamedTuple):
    """A finding's place in the average cycle, in columns: where it is likeliest, and the parts that a murmur fills."""

    name: str
    colour: str
    peak: float
    spans: list[tuple[float, float]]

    def label_place(self) -> tuple[float, int]:
        """Returns the name's column, and its anchor there, which keeps it inside: 0 start, 1 middle or 2 end."""
        start, end = max(self.spans, key=lambda span: span[1] - span[0], default=(self.peak - 0.5, self.peak + 0.5))
        middle, width = (start + end) / 2, sum(CYCLE_PHASES)
        reach = 0.3 * len(self.name) + 0.3  # A letter is about 0.6 columns wide.
        return (0.3, 0) if middle < reach else (width - 0.3, 2) if middle > width - reach else (middle, 1)


def murmur_trace(analysis: Drawable) -> Trace:
    """Returns the trace of any murmur. All of it is coloured if one is present, and otherwise only a partial murmur."""
    whole = 0.0, len(analysis.murmur_frames) / FRAME_RATE
    span = whole if analysis.summary()["murmur"] == "present" else analysis.murmur_span_s or (0.0, 0.0)
    return Trace("murmur", analysis.murmur_frames, MURMUR_COLOUR, span)


def traces(analysis: Drawable) -> list[Trace]:
    """Returns a trace for each found finding, and that of any murmur unless a murmur is among them."""
    frames = _found_frames(analysis)
    found = [Trace(FINDING_NAMES[key], x, _colour(key), (0.0, len(x) / FRAME_RATE)) for key, x in frames.items()]
    return found if MURMURS & set(frames) else [*found, murmur_trace(analysis)]


def brief_sounds(analysis: Drawable) -> dict[str, np.ndarray]:
    """Returns the seconds at which each found brief sound occurs, by its name."""
    runs = {key: _high_runs(x, FRAME_RATE) for key, x in _found_frames(analysis).items() if key not in MURMURS}
    return {FINDING_NAMES[key]: rows.mean(axis=1) for key, rows in runs.items()}


def cycle_marks(analysis: Drawable) -> list[CycleMark]:
    """Places each found finding in the average cycle, by its mean probability over beats. Every state must occur."""
    times = []
    for rows, columns in zip(_rows_by_state(analysis.segments), CYCLE_PHASES, strict=True):
        points = columns * _POINTS_PER_COLUMN
        times.append(rows[:, :1] + np.diff(rows) * (np.arange(points) + 0.5) / points)
    marks = []
    for key, frames in _found_frames(analysis).items():
        frame_times = (np.arange(len(frames)) + 0.5) / FRAME_RATE
        profile = np.concatenate([np.interp(of_state, frame_times, frames).mean(axis=0) for of_state in times])
        if profile.any():
            runs, top = _high_runs(profile, _POINTS_PER_COLUMN), (profile.argmax() + 0.5) / _POINTS_PER_COLUMN
            spans = [(start, end) for start, end in runs.tolist()] if key in MURMURS else []
            marks.append(CycleMark(FINDING_NAMES[key], _colour(key), runs[runs[:, 1] > top][0].mean().item(), spans))
    return marks


def state_lengths(segments: np.ndarray) -> list[str]:
    """Returns the median length of S1, systole, S2 and diastole, as text. Every state must occur."""
    return [f"{1000 * np.median(np.diff(rows)):.0f} ms" for rows in _rows_by_state(segments)]


def _found_frames(analysis: Drawable) -> dict[str, np.ndarray]:
    return {key: analysis.finding_frames[key] for key in analysis.found if key in analysis.finding_frames}


def _colour(key: str) -> str:
    return MURMUR_COLOUR if key in MURMURS else SOUND_COLOUR


def _high_runs(values: np.ndarray, rate: float) -> np.ndarray:
    """Returns the start and end of each run of values above half of the greatest."""
    return stretches(values > values.max() / 2) / rate


def _rows_by_state(segments: np.ndarray) -> list[np.ndarray]:
    """Returns each state's starts and ends. As in `cycle_average`, one that is cut short counts only if all are."""
    states = np.pad(segments[:, 2], 1)
    is_whole = (states[:-2] > 0) & (states[2:] > 0)
    kinds = (segments[:, 2] == state for state in range(1, 5))
    return [segments[kind & is_whole if (kind & is_whole).any() else kind, :2] for kind in kinds]
