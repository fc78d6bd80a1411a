"""Recognising a recording by its landmarks: the times, levels and signs of its peaks.

They take about ten bytes a second, so a run can keep those of all that it was trained on. They survive a change of
name, gain, polarity, format, rate, starting point or speed.
"""

import base64
import collections
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.signal
import scipy.spatial

from hsjax.data.records import Recording
from hsjax.io.audio.loading import change_rate

RATE = 1000
_BAND = scipy.signal.butter(2, (30, 150), "bandpass", fs=RATE, output="sos")
_PEAK_REACH = 100
# Runs store these, so neither they nor the three values above may change. A level is in steps of 0.5 dB, and signed.
STORED = np.dtype([("gap", "<u2"), ("level", "i1")])
_PEAKS_PER_KEY, _RIVALS_PER_KEY, _SEEDS_PER_PAIR = 5, 6, 3
_TIME_SLACK, _LEVEL_SLACK, _MOST_SPEED = 2.0, 3.0, 1.3
_FEWEST_PEAKS, _LEAST_SHARE = 12, 0.5


class Copy(NamedTuple):
    """Two recordings whose landmarks line up.

    Attributes:
        first: The index of one.
        second: That of the other.
        speed: How many times faster the second plays.
        shift: The sample of the second, at `RATE`, at which the first starts.
        is_certain: Whether so many landmarks agree that the audio need not be compared.
        is_whole_clip: Whether nearly all of one's agree, at the same speed. A short clip can show no more.
    """

    first: int
    second: int
    speed: float
    shift: float
    is_certain: bool
    is_whole_clip: bool


class _Peaks(NamedTuple):
    times: np.ndarray
    levels: np.ndarray
    signs: np.ndarray


def band_and_peaks(recording: Recording) -> tuple[np.ndarray, np.ndarray]:
    """Returns the band of the heart sounds at `RATE`, scaled to 1, and the samples that top their neighbourhood."""
    x = scipy.signal.sosfiltfilt(_BAND, change_rate(recording.audio, recording.sample_rate, RATE), padlen=0)
    is_peak = (np.abs(x) == scipy.ndimage.maximum_filter1d(np.abs(x), 2 * _PEAK_REACH + 1)) & (x != 0)
    return x / max(np.abs(x).max(), 1e-30), np.flatnonzero(is_peak)


def landmarks_of(x: np.ndarray, peaks: np.ndarray) -> str:
    """Turns the result of `band_and_peaks` into text."""
    levels = np.round(127 + 40 * np.log10(np.abs(x[peaks])))
    peaks, levels = peaks[levels > 0], levels[levels > 0]  # Fainter ones are a filter's ringing in silence.
    stored = np.zeros(len(peaks), STORED)
    stored["gap"], stored["level"] = np.minimum(np.diff(peaks, prepend=0), 2**16 - 1), levels * np.sign(x[peaks])
    return base64.b64encode(stored.tobytes()).decode()


def find_copies(first: Sequence[str], second: Sequence[str] | None = None) -> list[Copy]:
    """Pairs the recordings of two lists whose landmarks line up, or without `second` those of one list."""
    ours = list(map(_decode, first))
    theirs = ours if second is None else list(map(_decode, second))
    if not all(any(len(own.times) >= _PEAKS_PER_KEY for own in side) for side in (ours, theirs)):
        return []
    keys, owners, starts = _keys(ours)
    other_keys, other_owners, other_starts = (keys, owners, starts) if second is None else _keys(theirs)
    distances, nearest = scipy.spatial.KDTree(other_keys).query(keys, _RIVALS_PER_KEY, p=np.inf, distance_upper_bound=1)
    at, rank = np.nonzero(np.isfinite(distances))
    order = np.argsort(distances[at, rank], kind="stable")
    at, found = at[order], nearest[at, rank][order]
    hits = np.column_stack([owners[at], other_owners[found], starts[at], other_starts[found]])
    seeds = collections.defaultdict(list)
    for a, b, *seed in (hits if second is not None else hits[hits[:, 0] < hits[:, 1]]).tolist():
        seeds[a, b].append(seed)
    copies = []
    for (a, b), own_seeds in sorted(seeds.items()):
        # One key in common is mostly chance, unless there are hardly more.
        if len(own_seeds) > 1 or min(len(ours[a].times), len(theirs[b].times)) < 2 * _FEWEST_PEAKS:
            alignments = (_align(ours[a], theirs[b], *seed) for seed in own_seeds[:_SEEDS_PER_PAIR])
            if best := max(filter(None, alignments), key=lambda own: own[2:], default=None):
                copies.append(Copy(a, b, *best))
    return copies


def _decode(text: str) -> _Peaks:
    stored = np.frombuffer(base64.b64decode(text), STORED)
    return _Peaks(np.cumsum(stored["gap"], dtype=float), np.abs(stored["level"], dtype=float), np.sign(stored["level"]))


def _keys(recordings: Sequence[_Peaks]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Describes each run of peaks so that a copy's lies within 1. Returns that, its recording and its first peak."""
    counts = [max(len(own.times) - _PEAKS_PER_KEY + 1, 0) for own in recordings]
    owners, starts = np.repeat(np.arange(len(counts)), counts), np.concatenate(list(map(np.arange, counts)))
    firsts = np.cumsum([0, *(len(own.times) for own in recordings)])[owners] + starts
    runs = firsts[:, None] + np.arange(_PEAKS_PER_KEY)
    times, levels, signs = (np.concatenate(part)[runs] for part in zip(*recordings, strict=True))
    span = times[:, -1:] - times[:, :1]
    parts = (
        (times[:, 1:-1] - times[:, :1]) / span * RATE / _TIME_SLACK,
        (levels - levels.mean(axis=1, keepdims=True)) / _LEVEL_SLACK,
        (signs[:, 1:] == signs[:, :1]) @ 2.0 ** np.arange(1, _PEAKS_PER_KEY)[:, None],
        np.log(span) / np.log(_MOST_SPEED),
    )
    return np.hstack(parts), owners, starts


def _align(a: _Peaks, b: _Peaks, start: int, other_start: int) -> tuple[float, float, bool, bool] | None:
    """Extends a run of peaks that two recordings have in common. If it holds, returns the last fields of `Copy`."""
    ours, theirs = (first + np.arange(_PEAKS_PER_KEY) for first in (start, other_start))
    polarity, centre = a.signs[start] * b.signs[other_start], a.times[ours].mean()
    reach, times = np.ptp(a.times[ours]), a.times - centre
    while True:
        own, others = times[ours] - times[ours].mean(), b.times[theirs]
        slope, gain = own @ others / (own @ own), (b.levels[theirs] - a.levels[ours]).mean()
        expected = others.mean() + slope * (times - times[ours].mean())
        nearest = np.searchsorted((b.times[1:] + b.times[:-1]) / 2, expected)
        overlaps = (expected > b.times[0] - _PEAK_REACH) & (expected < b.times[-1] + _PEAK_REACH)
        tried = overlaps & (np.abs(times) < 2 * reach)
        agrees = tried & (np.abs(b.times[nearest] - expected) <= _TIME_SLACK) & (b.signs[nearest] == polarity * a.signs)
        agrees &= np.abs(b.levels[nearest] - a.levels - gain) <= _LEVEL_SLACK
        if agrees.sum() < max(_PEAKS_PER_KEY, _LEAST_SHARE * tried.sum()):
            return None
        if tried.sum() == overlaps.sum():
            break
        ours, theirs, reach = np.flatnonzero(agrees), nearest[agrees], 2 * reach
    is_whole_clip = agrees.sum() >= 0.8 * min(len(a.times), len(b.times)) and abs(slope - 1) < 0.002
    slope, shift = np.polyfit(a.times[agrees], b.times[nearest[agrees]], 1)
    return float(1 / slope), float(shift), bool(agrees.sum() >= _FEWEST_PEAKS), bool(is_whole_clip)
