"""Segmentations as rows of start, end and state, and as a state per frame."""

import numpy as np


def to_segments(states: np.ndarray, *, frame_rate: float) -> np.ndarray:
    """Turns each run of one state into a row, with times in seconds.

    Examples:
        >>> to_segments(np.array([1, 1, 2]), frame_rate=2).tolist()
        [[0.0, 1.0, 1.0], [1.0, 1.5, 2.0]]
    """
    starts = np.flatnonzero(np.diff(states, prepend=-1))
    return np.column_stack([starts / frame_rate, np.append(starts, len(states))[1:] / frame_rate, states[starts]])


def states_at(segments: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Looks up the state at each time in sorted rows; 0 where there is none."""
    if not len(segments):
        return np.zeros(len(times), int)
    row = np.searchsorted(segments[:, 0], times, side="right") - 1
    return np.where((row >= 0) & (times < segments[row, 1]), segments[row, 2], 0).astype(int)


def positions_at(segments: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Returns the state at each time plus the share of it that has passed, so 2.5 is the middle of systole.

    Examples:
        >>> positions_at(np.array([[1.0, 3.0, 2.0]]), np.array([0.5, 1.5])).tolist()
        [0.0, 2.25]
    """
    states = states_at(segments, times)
    if not states.any():
        return states.astype(np.float32)
    start, end, _ = segments[np.searchsorted(segments[:, 0], times, side="right") - 1].T
    return np.where(states > 0, states + np.minimum((times - start) / (end - start), 0.999), 0).astype(np.float32)


def whole_cycles(segments: np.ndarray) -> np.ndarray:
    """Returns the start and end in seconds of each unbroken run of S1, systole, S2 and diastole.

    Examples:
        >>> whole_cycles(np.array([[0, 1, 1], [1, 2, 2], [2, 3, 3], [3, 5, 4], [5, 6, 1]])).tolist()
        [[0, 5]]
    """
    if len(segments) < 5:
        return np.zeros((0, 2))
    starts, ends, states = np.moveaxis(np.lib.stride_tricks.sliding_window_view(segments, 5, axis=0), 1, 0)
    whole = (states == [1, 2, 3, 4, 1]).all(axis=1) & (starts[:, 1:] - ends[:, :-1] < 0.1).all(axis=1)
    return starts[whole][:, [0, -1]]
