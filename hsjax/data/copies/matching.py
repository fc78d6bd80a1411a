"""The matcher of copied audio, which the audit and every check for leaks share.

It looks up each run of five peaks among all the others, which gives candidates: pairs of recordings with an alignment.
A candidate is a copy if a dozen landmarks agree under that alignment, or if the waveforms correlate. Stored marks have
no waveform, so they need a longer stretch in common.
"""

import collections
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.spatial

from hsjax.data.copies.landmarks import PEAK_RADIUS, RATE, Landmarks
from hsjax.data.records import Recording

_RUN = 5  # Peaks.
_NEAREST_BY_GAPS, _NEAREST_BY_SHAPE, _RUNS_TRIED_PER_PAIR = 8, 6, 3
_TIME_SLACK, _LEVEL_SLACK, _MAX_SPEED = 2.0, 3.0, 1.3
_MIN_PEAKS, _MIN_SHARE = 12, 0.5
_MIN_SAMPLES, _MIN_CORRELATION = RATE, 0.97
_SHORT_OVERLAP, _LEVELLING_SAMPLES, _MIN_LEVELLED_CORRELATION = 3 * RATE, 50, 0.5


class Copy(NamedTuple):
    """Two recordings, by index, the seconds that they share, and how many times faster the second plays."""

    first: int
    second: int
    seconds: float
    speed: float


class _Candidate(NamedTuple):
    """Two recordings that may share audio.

    Attributes:
        first: The index of one.
        second: That of the other.
        speed: How many times faster the second plays.
        shift: The sample of the second, at `RATE`, at which the first starts.
        is_certain: Whether so many landmarks agree that the waveforms need not be compared.
        is_whole_clip: Whether nearly all of one's landmarks agree, at the same speed. A short clip can show no more.
    """

    first: int
    second: int
    speed: float = 1.0
    shift: float = 0.0
    is_certain: bool = False
    is_whole_clip: bool = False


def find_copies(
    first: Sequence[Landmarks], second: Sequence[Landmarks] | None = None, *, any_speed: bool = True
) -> list[Copy]:
    """Returns the pairs that share audio, across two lists or within one. Within one, the lower index comes first.

    With waveforms, a pair needs a second in common, or about 3 s at another speed. From marks it needs about 4 s, or
    the whole of a shorter clip. Equal samples always match.

    Args:
        first: The landmarks of some recordings.
        second: Those of others.
        any_speed: False looks only for copies at the same speed. It is much faster, and needs the waveforms.
    """
    if not first or (second is not None and not second):
        return []
    others = first if second is None else list(second)  # The searches know a single list by `first is second`.
    candidates = itertools.chain(
        _by_gaps(first, others), _by_shape(first, others) if any_speed else (), _by_digest(first, others)
    )
    found: dict[tuple[int, int], Copy] = {}
    for candidate in candidates:
        a, b, speed = candidate[:3]
        if second is None and a > b:
            a, b, speed = b, a, 1 / speed
        if (a, b) not in found and (second is not None or a != b):
            shared = _shared_samples(first[candidate.first], others[candidate.second], candidate)
            if shared is not None:
                found[a, b] = Copy(a, b, shared / RATE, speed)
    return list(found.values())


def copies_in(recordings: Iterable[Recording], *, any_speed: bool = True) -> list[Copy]:
    """Runs `find_copies` on recordings, which are read one at a time."""
    return find_copies([Landmarks.from_recording(r, sped_up=any_speed) for r in recordings], any_speed=any_speed)


def matching_marks(marks: Sequence[str], others: Sequence[str] | None = None) -> set[tuple[int, int]]:
    """Runs `find_copies` on marks, and returns the pairs of indices. Within one list, each comes in both orders."""
    second = None if others is None else list(map(Landmarks.from_mark, others))
    pairs = {(copy.first, copy.second) for copy in find_copies(list(map(Landmarks.from_mark, marks)), second)}
    return pairs | {(b, a) for a, b in pairs if others is None}


def _by_digest(first: Sequence[Landmarks], second: Sequence[Landmarks]) -> Iterator[_Candidate]:
    """Pairs recordings of equal samples, which may have too few peaks to be looked up."""
    indices = collections.defaultdict(list)
    for index, recording in enumerate(second):
        indices[recording.audio_digest].append(index)
    for a, recording in enumerate(first):
        yield from (_Candidate(a, b, is_certain=True) for b in indices[recording.audio_digest])


def _by_gaps(first: Sequence[Landmarks], second: Sequence[Landmarks]) -> Iterator[_Candidate]:
    """Pairs recordings in which a run of peaks has the same gaps. That is weak evidence, which waveforms must confirm.

    It finds short clips whose levels differ, as after denoising. On Yaseen's clips, a third of the copies at the same
    speed are found only in this way.
    """

    def times(recordings: Sequence[Landmarks], owners: np.ndarray, peaks: np.ndarray) -> np.ndarray:
        parts = [recording.all_times for recording in recordings]
        return np.concatenate(parts)[np.cumsum([0, *map(len, parts)])[owners] + peaks]

    a, b, starts, other_starts = _similar_runs(first, second, _gap_keys, _NEAREST_BY_GAPS, _TIME_SLACK + 0.5).T
    delays = times(first, a, starts) - times(second, b, other_starts)
    rows = np.column_stack([a, b, delays])
    if first is second:
        rows = np.where((a < b)[:, None], rows, np.column_stack([b, a, -delays]))[a != b]
    return (_Candidate(i, j, shift=-delay) for i, j, delay in np.unique(rows, axis=0).tolist())


def _by_shape(first: Sequence[Landmarks], second: Sequence[Landmarks]) -> Iterator[_Candidate]:
    """Pairs recordings in which a run of peaks has the same proportions, levels and signs, and the rest line up too."""
    speeds = first[0].sped_up
    for speed, played in {1.0: first, **{s: [recording.sped_up[s] for recording in first] for s in speeds}}.items():
        runs = collections.defaultdict(list)
        hits = _similar_runs(played, second, _shape_keys, _NEAREST_BY_SHAPE, 1)
        for a, b, *starts in (hits[hits[:, 0] < hits[:, 1]] if played is second else hits).tolist():
            runs[a, b].append(starts)
        for (a, b), shared_runs in sorted(runs.items()):
            # One run in common is mostly chance, unless a recording has hardly more.
            if len(shared_runs) > 1 or min(len(played[a].times), len(second[b].times)) < 2 * _MIN_PEAKS:
                alignments = (_align(played[a], second[b], *starts) for starts in shared_runs[:_RUNS_TRIED_PER_PAIR])
                if best := max(filter(None, alignments), key=lambda alignment: alignment[2:], default=None):
                    yield _Candidate(a, b, speed * best[0], *best[1:])


def _similar_runs(
    first: Sequence[Landmarks],
    second: Sequence[Landmarks],
    keys_of: Callable[[Landmarks], np.ndarray],
    n_nearest: int,
    radius: float,
) -> np.ndarray:
    """Looks up the key of each run of peaks in `first` among those of `second`.

    Returns a row per hit, the closest first: the two recordings' indices, and the peak at which the run starts in each.
    """

    def table(recordings: Sequence[Landmarks]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        keys = list(map(keys_of, recordings))
        counts = list(map(len, keys))
        return np.concatenate(keys), np.repeat(range(len(keys)), counts), np.concatenate(list(map(np.arange, counts)))

    keys, owners, starts = table(first)
    other_keys, other_owners, other_starts = (keys, owners, starts) if second is first else table(second)
    distances, nearest = scipy.spatial.KDTree(other_keys).query(keys, n_nearest, p=np.inf, distance_upper_bound=radius)
    at, rank = np.nonzero(np.isfinite(distances))
    order = np.argsort(distances[at, rank], kind="stable")
    at, found = at[order], nearest[at, rank][order]
    return np.column_stack([owners[at], other_owners[found], starts[at], other_starts[found]])


def _runs(values: np.ndarray) -> np.ndarray:
    return values[np.arange(len(values) - _RUN + 1)[:, None] + np.arange(_RUN)]


def _gap_keys(recording: Landmarks) -> np.ndarray:
    return np.diff(_runs(recording.all_times))


def _shape_keys(recording: Landmarks) -> np.ndarray:
    """Describes each run of peaks so that a copy's key lies within 1, whatever its gain, polarity and speed."""
    times, levels, signs = map(_runs, (recording.times, recording.levels, recording.signs))
    span = times[:, -1:] - times[:, :1]
    parts = (
        (times[:, 1:-1] - times[:, :1]) / span * RATE / _TIME_SLACK,
        (levels - levels.mean(axis=1, keepdims=True)) / _LEVEL_SLACK,
        (signs[:, 1:] == signs[:, :1]) @ 2.0 ** np.arange(1, _RUN)[:, None],
        np.log(span) / np.log(_MAX_SPEED),
    )
    return np.hstack(parts)


def _align(a: Landmarks, b: Landmarks, start: int, other_start: int) -> tuple[float, float, bool, bool] | None:
    """Extends a shared run of peaks over the whole overlap. If it holds, returns the last fields of `_Candidate`."""
    ours, theirs = (first + np.arange(_RUN) for first in (start, other_start))
    polarity, centre = a.signs[start] * b.signs[other_start], a.times[ours].mean()
    reach, times = np.ptp(a.times[ours]), a.times - centre
    while True:
        x, y = times[ours] - times[ours].mean(), b.times[theirs]
        slope, gain = x @ y / (x @ x), (b.levels[theirs] - a.levels[ours]).mean()
        expected = y.mean() + slope * (times - times[ours].mean())
        nearest = np.searchsorted((b.times[1:] + b.times[:-1]) / 2, expected)
        overlaps = (expected > b.times[0] - PEAK_RADIUS) & (expected < b.times[-1] + PEAK_RADIUS)
        tried = overlaps & (np.abs(times) < 2 * reach)
        agrees = tried & (np.abs(b.times[nearest] - expected) <= _TIME_SLACK) & (b.signs[nearest] == polarity * a.signs)
        agrees &= np.abs(b.levels[nearest] - a.levels - gain) <= _LEVEL_SLACK
        if agrees.sum() < max(_RUN, _MIN_SHARE * tried.sum()):
            return None
        if tried.sum() == overlaps.sum():
            break
        ours, theirs, reach = np.flatnonzero(agrees), nearest[agrees], 2 * reach
    is_whole_clip = agrees.sum() >= 0.8 * min(len(a.times), len(b.times)) and abs(slope - 1) < 0.002
    slope, shift = np.polyfit(a.times[agrees], b.times[nearest[agrees]], 1)
    return float(1 / slope), float(shift), bool(agrees.sum() >= _MIN_PEAKS), bool(is_whole_clip)


def _shared_samples(a: Landmarks, b: Landmarks, candidate: _Candidate) -> int | None:
    """Returns how many samples of `a` lie within `b` if the candidate is a copy, and None if it is not."""
    first, second, shift = a.waveform, b.waveform, candidate.shift
    if candidate.speed == 1 and shift == int(shift) and len(first) and len(second):  # Most candidates need only slices.
        first, second = first[max(-int(shift), 0) :], second[max(int(shift), 0) :]
        size = min(len(first), len(second))
        return size if candidate.is_certain or _correlates(first[:size], second[:size]) else None
    places = shift + np.arange(_length(a)) / candidate.speed
    is_shared = (places >= 0) & (places < _length(b))
    if candidate.is_certain or not len(first) or not len(second):
        is_copy = candidate.is_certain or candidate.is_whole_clip
    else:
        ours, theirs = first[is_shared], np.interp(places[is_shared], np.arange(len(second)), second)
        is_slight = len(ours) < min(_SHORT_OVERLAP, 0.8 * min(len(first), len(second)))
        is_copy = _correlates(ours, theirs) and (not is_slight or _share_their_background(ours, theirs))
    return int(is_shared.sum()) if is_copy else None


def _length(recording: Landmarks) -> int:
    """Returns the number of samples at `RATE`. A mark knows it only up to its last peak."""
    return len(recording.waveform) or int(recording.times.max(initial=0))


def _share_their_background(first: np.ndarray, second: np.ndarray) -> bool:
    """Tells whether two waveforms still correlate once their quiet parts are made as loud as their beats.

    At a freely chosen speed, two beats of one heart can fit those of a like one. Only a copy has the same noise too.
    """
    x = np.stack([first, second]).astype(float)
    levelled = x / np.sqrt(np.abs(scipy.ndimage.uniform_filter1d(x**2, _LEVELLING_SAMPLES)) + 1e-5)
    return bool(abs(np.corrcoef(levelled)[0, 1]) > _MIN_LEVELLED_CORRELATION)


def _correlates(first: np.ndarray, second: np.ndarray) -> bool:
    """Tells whether two aligned waveforms are the same sound, and long enough to say so."""
    if len(first) < _MIN_SAMPLES:
        return False
    a, b = first.astype(np.float32)[1:-1], second.astype(np.float32)
    # Three neighbouring lags together can match a shift that falls between samples.
    lags = np.stack([b[:-2], b[1:-1], b[2:]])
    products = lags @ a
    explained = products @ np.linalg.solve(lags @ lags.T + 1e-6 * np.eye(3), products)
    return bool(explained > _MIN_CORRELATION**2 * (a @ a))
