"""Timing an S3, an S4, a click or a snap in each beat, from the model's probabilities for every frame."""

from collections.abc import Mapping

import numpy as np

from hsjax.segmentation import FRAME_RATE

COLUMNS = (
    "s3_time_s", "s4_time_s", "click_time_s", "opening_snap_time_s",
    "s2_to_s3_ms", "s4_to_s1_ms", "s1_to_click_ms", "s2_to_snap_ms",
)  # fmt: skip
# Where each sound is sought: between two columns of a beat's rough bounds. An S4 belongs to the S1 that follows it.
_SPANS = {"s3": (3, 5), "s4": (0, 2), "click": (1, 4), "opening_snap": (3, 5)}
_SOUNDS_ABOVE, _AROUND = 0.25, np.arange(-2, 3)


def measure_brief_sounds(
    frames: Mapping[str, np.ndarray], bounds: np.ndarray, s1: np.ndarray, s2: np.ndarray
) -> dict[str, np.ndarray]:
    """Returns each of `COLUMNS`, with NaN for a beat that lacks the sound.

    Args:
        frames: `Analysis.finding_frames` of the findings that were found.
        bounds: For each beat, the starts of the diastole before it, of its four states, and of the next S1.
        s1: The time of its S1.
        s2: That of its S2.
    """
    s3, s4, click, snap = times = [
        _peak_times(frames[name], bounds[:, span]) if name in frames else np.full(len(bounds), np.nan)
        for name, span in _SPANS.items()
    ]
    gaps = 1000 * np.array([s3 - s2, s1 - s4, click - s1, snap - s2])
    return dict(zip(COLUMNS, [*times, *gaps], strict=True))


def _peak_times(probabilities: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Returns the centre of mass of the highest peak in each span of seconds."""
    times, padded = np.full(len(spans), np.nan), np.pad(probabilities, _AROUND.max())
    for beat, (start, stop) in enumerate(np.nan_to_num(spans * FRAME_RATE).round().astype(int)):
        if probabilities[start:stop].max(initial=0) >= _SOUNDS_ABOVE:
            around = start + probabilities[start:stop].argmax() + _AROUND
            times[beat] = np.average(around + 0.5, weights=padded[around + _AROUND.max()]) / FRAME_RATE
    return times
