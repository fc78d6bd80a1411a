"""Which stretches of a recording hold a heart that is clear enough to analyse."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from hsjax.segmentation import FRAME_RATE

USABLE_ABOVE, _ENDS_BELOW = 0.55, 0.4
_SMOOTHED_FRAMES = 3 * FRAME_RATE // 2
_SHORTEST_FRAMES, _SHARE_OF_A_CLIP = 5 * FRAME_RATE // 2, 0.8


class Quality(NamedTuple):
    """The network's probability of the decoded states, counting S1 and S2 either way round.

    Attributes:
        frames: Its running mean.
        usable: The frames that count.
        overall: Its mean over those, or over all frames if none does.
        phase_certainty: The share of it that is for the decoded order of S1 and S2, and not the opposite one.
    """

    frames: np.ndarray
    usable: np.ndarray
    overall: float
    phase_certainty: float


def stretches(mask: np.ndarray) -> np.ndarray:
    """Returns the start and the stop of each run of True."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def assess(probabilities: np.ndarray, states: np.ndarray, usable_above: float = USABLE_ABOVE) -> Quality:
    """Finds the usable stretches, given `EnsembleOutputs.states` and the states decoded from them."""
    as_decoded, opposite = np.take_along_axis(probabilities, np.column_stack([states, (states + 1) % 4 + 1]), axis=1).T
    belief, usable = as_decoded + opposite, np.zeros(len(states), bool)
    smooth = scipy.ndimage.uniform_filter1d(belief, _SMOOTHED_FRAMES, mode="reflect")
    shortest = min(_SHORTEST_FRAMES, _SHARE_OF_A_CLIP * len(states))
    for start, stop in stretches(smooth >= _ENDS_BELOW):
        usable[start:stop] = stop - start >= shortest and belief[start:stop].mean() >= usable_above
    counted = usable if usable.any() else ~usable
    certainty = as_decoded[counted].sum() / (belief[counted].sum() + 1e-9)
    return Quality(smooth, usable, float(belief[counted].mean()), float(certainty))
