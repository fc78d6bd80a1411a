"""Cutting recordings into windows of audio, and serving those in padded batches."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hsjax.signal import bucket_size
from hsjax.training.system import FrontEnd

_LONGEST_WHOLE_SECONDS = 130  # Some front ends are quadratic in time. The longest CinC record has 122 s.


def window_starts(front_end: FrontEnd, length: int, size: int) -> list[int]:
    """Spaces windows of `size` samples evenly, as closely as the front end's overlap and its limit allow."""
    spare = max(length - size, 0)
    count = min(front_end.max_windows, 1 + math.ceil(spare / (size * (1 - front_end.window_overlap))))
    return np.unique(np.linspace(0, spare, count).astype(int)).tolist()


def window_spans(front_end: FrontEnd, length: int) -> list[slice]:
    """Returns the windows of a recording at the front end's rate. A short recording is one short window."""
    size = round((front_end.window_seconds or _LONGEST_WHOLE_SECONDS) * front_end.sample_rate)
    return [slice(start, start + min(size, length)) for start in window_starts(front_end, length, size)]


def padded_size(front_end: FrontEnd, length: int) -> int:
    """Returns the size of the array that holds a window of `length` samples."""
    return round(front_end.window_seconds * front_end.sample_rate) or bucket_size(length)


def pad(windows: Sequence[np.ndarray], rows: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the windows as one array, and their true lengths. Any further rows are silent."""
    x, lengths = np.zeros((rows, size), np.float32), np.full(rows, size, np.int32)
    for row, window in enumerate(windows):
        x[row, : len(window)], lengths[row] = window, len(window)
    return x, lengths


@dataclasses.dataclass(frozen=True, eq=False)
class Waveforms:
    """The audio of a front end's windows. A batch is padded to one of a few sizes, so that a step seldom compiles.

    Attributes:
        samples: The resampled recordings, end to end, possibly mapped from disk.
        spans: Each window's place among them.
        sizes: Each window's `padded_size`. A batch takes the largest of its own.
    """

    samples: Any
    spans: Sequence[slice]
    sizes: np.ndarray

    @classmethod
    def of(cls, front_end: FrontEnd, samples: Any, lengths: Sequence[int]) -> "Waveforms":
        """Cuts the windows of recordings with the given lengths."""
        offsets = zip(np.cumsum([0, *lengths]).tolist(), lengths, strict=False)
        spans = [slice(at + span.start, at + span.stop) for at, n in offsets for span in window_spans(front_end, n)]
        return cls(samples, spans, np.array([padded_size(front_end, span.stop - span.start) for span in spans]))

    def read(self, rows: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Returns the given windows and their true lengths, with the shape of `rows` as their batch axes."""
        x, lengths = pad([self.samples[self.spans[row]] for row in rows.flat], rows.size, size)
        return x.reshape(*rows.shape, -1), lengths.reshape(rows.shape)
