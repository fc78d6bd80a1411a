"""The beats among decoded states, and their rate and rhythm."""

from typing import Literal

import numpy as np
import scipy.ndimage

from hsjax.segmentation import FRAME_RATE
from hsjax.segmentation.decoding import DIASTOLE, S1, S2

_SHORTEST_SOUND = 0.05  # Seconds. Less of an S1 is left only where a stretch cuts it.
_FEWEST_FOR_RATE, _FEWEST_FOR_RHYTHM = 2, 4
_JUMP, _LEAST_JUMP_SECONDS, _IRREGULAR_SHARE = 1.2, 0.07, 0.2
_LEAST_EVIDENCE = 0.2  # A beat's loudness as a share of its neighbours', times the square of the belief in it.
_FAST_SECONDS, _PAUSE = 0.37, 1.4
_NEIGHBOURS, CLEAR_ABOVE = 9, 0.96


def drop_silent_beats(states: np.ndarray, probabilities: np.ndarray, loudness: np.ndarray) -> np.ndarray:
    """Turns each beat that makes no sound into diastole, since the network fills a pause with the beat it expects.

    `states` is 0 where the recording is unusable. The other arguments are fields of `EnsembleOutputs`.
    """
    is_beat, is_sound = (states > 0) & (states != DIASTOLE), np.isin(states, (S1, S2))
    numbers, count = scipy.ndimage.label(is_beat)
    if count < 3 or DIASTOLE not in states:
        return states
    loudness = scipy.ndimage.uniform_filter1d(loudness, 3)
    peaks = np.full((count + 1, DIASTOLE + 1), np.nan)
    np.fmax.at(peaks, (numbers, states), loudness - np.median(loudness[states == DIASTOLE]))
    heights = np.ma.masked_invalid(peaks[1:, [S1, S2]]).mean(axis=1).filled(0)
    usual = np.maximum(scipy.ndimage.rank_filter(heights, -3, _NEIGHBOURS, mode="mirror"), 0.05)
    belief, frames = (np.bincount(numbers, is_sound * x)[1:] for x in (probabilities[:, [S1, S2]].sum(axis=1), 1))
    is_silent = (frames > 0) & (heights / usual * (belief / np.maximum(frames, 1)) ** 2 < _LEAST_EVIDENCE)
    return np.where(np.append(False, is_silent)[numbers], DIASTOLE, states)


def s1_onsets(states: np.ndarray) -> np.ndarray:
    """Returns the first frame of each S1 that does not open the recording."""
    return 1 + np.flatnonzero((states[1:] == S1) & (states[:-1] != S1))


def find_beats(segments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the middle of each S1, and the intervals between those. An interval across state 0 is NaN."""
    starts, ends, states = segments.T
    neighbours = np.pad(states, 1)
    is_cut = (neighbours[:-2] * neighbours[2:] == 0) & (ends - starts < _SHORTEST_SOUND)
    is_beat = (states == S1) & ~is_cut
    times, stretch = (starts + ends)[is_beat] / 2, (states == 0).cumsum()[is_beat]
    return times, np.where(np.diff(stretch) == 0, np.diff(times), np.nan)


def clear_intervals(
    times: np.ndarray, intervals: np.ndarray, quality: np.ndarray, clear_above: float = CLEAR_ABOVE
) -> np.ndarray:
    """Blanks the intervals beside a beat that is less clear than most, given each frame's quality.

    In a very fast heart it also blanks each pause, since the model skips some of its beats.
    """
    if np.isnan(intervals).all():
        return intervals
    if (usual := np.nanmedian(intervals)) < _FAST_SECONDS:
        intervals = np.where(intervals < _PAUSE * usual, intervals, np.nan)
    around = np.interp(times * FRAME_RATE, np.arange(len(quality)), quality)
    is_clear = around > clear_above * np.median(around)
    return np.where(is_clear[:-1] & is_clear[1:], intervals, np.nan)


def heart_rate(intervals: np.ndarray) -> float | None:
    """Returns 60 over the mean interval, if there are at least two.

    Examples:
        >>> heart_rate(np.array([0.5, 1.1, np.nan, 0.5, 1.1]))
        75.0
    """
    known = intervals[~np.isnan(intervals)]
    return float(60 / known.mean()) if len(known) >= _FEWEST_FOR_RATE else None


def regularity(intervals: np.ndarray) -> Literal["regular", "irregular"] | None:
    """Names the rhythm, or returns None if there are too few intervals.

    It is irregular if at least two intervals, and one in five, differ from the previous one by over 20%. Breathing
    changes the rate more gradually than that.
    """
    shorter, longer = np.sort(np.column_stack([intervals[:-1], intervals[1:]]), axis=1).T
    pairs = np.count_nonzero(~np.isnan(longer))
    if pairs < _FEWEST_FOR_RHYTHM - 1:
        return None
    jumps = np.count_nonzero((longer > _JUMP * shorter) & (longer - shorter > _LEAST_JUMP_SECONDS))
    return "irregular" if jumps >= max(2, _IRREGULAR_SHARE * pairs) else "regular"
