"""A murmur in one part of a long recording, as when the stethoscope moves. The mean over the windows hides it."""

from typing import NamedTuple

import numpy as np

from hsjax.analysis.model import windows
from hsjax.analysis.screening.usable import stretches
from hsjax.segmentation import FRAME_RATE

_SURE_ABOVE, _USABLE_SHARE = 0.6, 0.75
_FEWEST_WINDOWS, _FEWEST_TO_DECIDE = 2, 3
_SHARE_TO_DECIDE = 0.05  # An hour of any heart holds some noise that passes for a murmur.


class PartialMurmur(NamedTuple):
    """The longest stretch with a murmur.

    Attributes:
        start_s: Its start.
        end_s: Its end.
        probability: The mean over its windows.
        is_decisive: Whether there is enough of the murmur to call the whole recording `present`.
    """

    start_s: float
    end_s: float
    probability: float
    is_decisive: bool


def find_partial_murmur(probabilities: np.ndarray, usable: np.ndarray, present_above: float) -> PartialMurmur | None:
    """Looks for successive usable windows that are sure of a murmur, given each window's probability of one."""
    spans = windows.spans(len(usable))
    is_usable = np.array([usable[start:stop].mean() >= _USABLE_SHARE for start, stop, _ in spans])
    is_sure = is_usable & (probabilities >= max(_SURE_ABOVE, present_above))
    first, stop = max(stretches(is_sure), key=lambda run: run[1] - run[0], default=(0, 0))
    if stop - first < _FEWEST_WINDOWS:
        return None
    is_decisive = stop - first >= _FEWEST_TO_DECIDE and is_sure.sum() >= _SHARE_TO_DECIDE * is_usable.sum()
    start_s, end_s = spans[first][0] / FRAME_RATE, spans[stop - 1][1] / FRAME_RATE
    return PartialMurmur(start_s, end_s, float(probabilities[first:stop].mean()), bool(is_decisive))
