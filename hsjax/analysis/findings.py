"""The heart rate and a murmur's timing, from decoded states."""

import numpy as np
import scipy.ndimage

from hsjax.data.segments import positions_at
from hsjax.segmentation import FRAME_RATE
from hsjax.segmentation.decoding import DIASTOLE, S1, SYSTOLE

# The part of its phase that a murmur of each timing fills.
TIMING_SPANS = {"holo": (0.0, 1.0), "early": (0.0, 0.55), "mid": (0.2, 0.8), "late": (0.45, 1.0)}
_PHASES = {"systolic": SYSTOLE, "diastolic": DIASTOLE}
_STEPS = 10


def whole_cycles(segments: np.ndarray) -> np.ndarray:
    """Returns the start and end in seconds of each unbroken run of S1, systole, S2 and diastole.

    Examples:
        >>> whole_cycles(np.array([[0, 1, 1], [1, 2, 2], [2, 3, 3], [3, 5, 4], [5, 6, 1]])).tolist()
        [[0, 5]]
    """
    if len(segments) < 5:
        return np.zeros((0, 2))
    starts, ends, states = np.moveaxis(np.lib.stride_tricks.sliding_window_view(segments, 5, axis=0), 1, 0)
    whole = (states == [1, 2, 3, 4, S1]).all(axis=1) & (starts[:, 1:] - ends[:, :-1] < 0.1).all(axis=1)
    return starts[whole][:, [0, -1]]


def heart_rate(segments: np.ndarray, trust: np.ndarray) -> float | None:
    """Averages the whole cycles, weighted steeply by the `trust` in the frames around each. None if there is none.

    Cycles far from the median are left out: they hide a missed beat or hold a false one.
    """
    cycles = whole_cycles(segments[1:])  # The first state may have begun before the recording did.
    if not len(cycles):
        return None
    first, last = np.minimum(np.round(cycles * FRAME_RATE).astype(int), len(trust)).T
    trust = scipy.ndimage.uniform_filter1d(trust, 2 * FRAME_RATE, mode="constant")
    totals, lengths = np.append(0, trust.cumsum(dtype=float)), cycles[:, 1] - cycles[:, 0]
    weights = ((totals[last] - totals[first]) / (last - first)) ** 3 + 1e-9
    median = np.quantile(lengths, 0.5, weights=weights, method="inverted_cdf")
    return float(60 / np.average(lengths, weights=weights * (np.abs(np.log(lengths / median)) < 0.45)))


def murmur_timing(segments: np.ndarray, murmur: np.ndarray) -> str:
    """Names the span of systole or diastole that best fits the frames' murmur probabilities, averaged over cycles.

    They are squared first. Unsquared, they spread so far that nearly every murmur fills its phase.
    """
    positions = positions_at(segments, (np.arange(len(murmur)) + 0.5) / FRAME_RATE)
    profiles = {}
    for phase, state in _PHASES.items():
        inside = positions.astype(int) == state
        nearness = np.exp(-0.5 * ((positions[inside, None] - state - (np.arange(_STEPS) + 0.5) / _STEPS) / 0.08) ** 2)
        profiles[phase] = murmur[inside] ** 2 @ nearness / (nearness.sum(axis=0) + 1e-9)
    phase = max(profiles, key=lambda name: profiles[name].max())
    steps, relative = (np.arange(_STEPS) + 0.5) / _STEPS, profiles[phase] / (profiles[phase].max() + 1e-9)
    misfit = {name: np.abs(relative - ((steps >= a) & (steps < b))).sum() for name, (a, b) in TIMING_SPANS.items()}
    timing = min(misfit, key=lambda name: misfit[name])
    return f"holo{phase}" if timing == "holo" else f"{timing}-{phase}"
