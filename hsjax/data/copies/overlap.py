"""Finding recordings that share audio, whatever their gain, polarity, format, rate, starting point or speed."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy

from hsjax.data.copies.landmarks import RATE, Copy, band_and_peaks, find_copies, landmarks_of
from hsjax.data.records import Recording
from hsjax.io.audio.loading import change_rate

_GAPS_PER_KEY, _SLACK = 4, 2
_RIVALS_PER_KEY = 8
_SPEEDS, _START = (1.0, 1.05, 1.1, 1.15), 8 * RATE
_LEAST_SAMPLES, _LEAST_CORRELATION = RATE, 0.97


class Overlap(NamedTuple):
    """Two recordings, by index, the seconds that they share, and how many times faster the second plays."""

    first: int
    second: int
    seconds: float
    speed: float = 1.0


def find_overlaps(recordings: Iterable[Recording], *, any_speed: bool = False) -> list[Overlap]:
    """Looks up each run of gaps between loud peaks among all the others, and confirms a match by correlation.

    A match needs a second or more in common, up to an end of one recording. Memory grows by 7 MB per hour of audio.
    `any_speed` adds the pairs whose landmarks line up, which takes a few seconds in common.
    """
    signals, peaks, landmarks = [], [], []
    for recording in recordings:
        plain = Recording(recording.info, change_rate(recording.audio, recording.sample_rate, RATE), RATE)
        x, own = band_and_peaks(plain)
        signals.append(x.astype(np.float16))
        peaks.append(own)
        if any_speed:
            # A change of speed changes which peaks stand out. A long recording has enough others, so a start will do.
            starts = (Recording(plain.info, plain.audio[:_START], round(RATE * speed)) for speed in _SPEEDS[1:])
            landmarks.append([landmarks_of(x, own), *(landmarks_of(*band_and_peaks(start)) for start in starts)])
    found = {overlap[:2]: overlap for overlap in _at_one_speed(signals, peaks)}
    by_speed = list(zip(*landmarks, strict=True))
    for speed, faster in zip(_SPEEDS, by_speed, strict=False):
        for copy in find_copies(faster, None if speed == 1 else by_speed[0]):
            (first, second), ratio = sorted(copy[:2]), speed * copy.speed
            is_new = first != second and (first, second) not in found
            if seconds := is_new and _shared_seconds(signals, copy._replace(speed=ratio)):
                found[first, second] = Overlap(first, second, seconds, ratio if first == copy.first else 1 / ratio)
    return list(found.values())


def _shared_seconds(signals: list[np.ndarray], copy: Copy) -> float:
    first, second = signals[copy.first], signals[copy.second]
    places = copy.shift + np.arange(len(first)) / copy.speed
    is_shared = (places >= 0) & (places < len(second))
    if copy.is_certain:
        return is_shared.sum() / RATE
    return _shared_samples(first[is_shared], np.interp(places[is_shared], np.arange(len(second)), second), 0) / RATE


def _at_one_speed(signals: list[np.ndarray], all_peaks: list[np.ndarray]) -> list[Overlap]:
    keys, places = [], []
    for index, peaks in enumerate(all_peaks):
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
            found[first, second] = shared / RATE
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
