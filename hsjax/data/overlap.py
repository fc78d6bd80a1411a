"""Finding recordings that share audio, whatever their gain, polarity, format, rate or starting point."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.signal
import scipy.spatial

from hsjax.data.records import Recording
from hsjax.io.audio import change_rate

_RATE = 1000
_BAND = scipy.signal.butter(2, (30, 150), "bandpass", fs=_RATE, output="sos")
_PEAK_REACH, _GAPS_PER_KEY, _SLACK = 100, 4, 2
_RIVALS_PER_KEY = 8
_LEAST_SAMPLES, _LEAST_CORRELATION = _RATE, 0.97


class Overlap(NamedTuple):
    """Two recordings, by index, and the seconds that they share."""

    first: int
    second: int
    seconds: float


def find_overlaps(recordings: Iterable[Recording]) -> list[Overlap]:
    """Looks up each run of gaps between loud peaks among all the others, and confirms a match by correlation.

    A match needs a second or more in common, up to an end of one recording. Memory grows by 7 MB per hour of audio.
    """
    signals, keys, places = [], [], []
    for index, recording in enumerate(recordings):
        x = scipy.signal.sosfiltfilt(_BAND, change_rate(recording.audio, recording.sample_rate, _RATE), padlen=0)
        signals.append((x / max(np.abs(x).max(), 1e-30)).astype(np.float16))
        peaks = np.flatnonzero((np.abs(x) == scipy.ndimage.maximum_filter1d(np.abs(x), 2 * _PEAK_REACH + 1)) & (x != 0))
        if len(peaks) > _GAPS_PER_KEY:
            keys.append(np.lib.stride_tricks.sliding_window_view(np.diff(peaks), _GAPS_PER_KEY))
            places.append(np.column_stack([np.full(len(keys[-1]), index), peaks[:-_GAPS_PER_KEY]]))
    if not keys:
        return []
    points, (owners, times) = np.concatenate(keys), np.concatenate(places).T
    _, nearest = scipy.spatial.KDTree(points).query(
        points, _RIVALS_PER_KEY, p=np.inf, distance_upper_bound=_SLACK + 0.5
    )
    ours, rank = np.nonzero(nearest < len(points))
    theirs = nearest[ours, rank]
    ours, theirs = np.minimum(ours, theirs), np.maximum(ours, theirs)
    candidates = np.column_stack([owners[ours], owners[theirs], times[ours] - times[theirs]])
    found: dict[tuple[int, int], float] = {}
    for first, second, shift in np.unique(candidates[candidates[:, 0] != candidates[:, 1]], axis=0).tolist():
        if (first, second) not in found and (shared := _shared_samples(signals[first], signals[second], shift)):
            found[first, second] = shared / _RATE
    return [Overlap(*pair, seconds) for pair, seconds in found.items()]


def _shared_samples(first: np.ndarray, second: np.ndarray, shift: int) -> int:
    """Returns the length of the overlap where `second` starts `shift` samples into `first`, or 0 if they differ."""
    first, second = first[max(shift, 0) :], second[max(-shift, 0) :]
    size = min(len(first), len(second))
    if size < _LEAST_SAMPLES:
        return 0
    a, b = first[:size].astype(np.float32), second[:size].astype(np.float32)
    # Three neighbouring lags together can match a shift that falls between samples.
    lags = np.stack([b[:-2], b[1:-1], b[2:]])
    products = lags @ a[1:-1]
    explained = products @ np.linalg.solve(lags @ lags.T + 1e-6 * np.eye(3), products)
    return size if explained > _LEAST_CORRELATION**2 * (a[1:-1] @ a[1:-1]) else 0
