"""Describing a murmur: its timing within the beat, its grade, and the part of a long recording that holds it."""

from typing import Literal, NamedTuple

import numpy as np

from hsjax.analysis.model import windows
from hsjax.analysis.screening.usable import stretches
from hsjax.augment.murmurs import TIMINGS
from hsjax.compat.bundles import best_fitting_timing
from hsjax.data.segments import positions_at
from hsjax.segmentation import FRAME_RATE
from hsjax.segmentation.decoding import DIASTOLE, SYSTOLE

# The part of its phase that a murmur of each timing fills.
TIMING_SPANS = {"holo": (0.0, 1.0), "early": (0.0, 0.55), "mid": (0.2, 0.8), "late": (0.45, 1.0)}
_PHASES = {"systolic": SYSTOLE, "diastolic": DIASTOLE}
_STEPS = (np.arange(10) + 0.5) / 10

_SURE_ABOVE, _USABLE_SHARE = 0.6, 0.75
_FEWEST_WINDOWS, _FEWEST_TO_DECIDE = 2, 3
_SHARE_TO_DECIDE = 0.05  # An hour of any heart holds some noise that passes for a murmur.


def murmur_timing(segments: np.ndarray, murmur: np.ndarray, description: np.ndarray) -> str:
    """Names the phase in which the frames' murmur probabilities peak, and the part of it that the murmur fills.

    The part comes from `EnsembleOutputs.description`. For a model without one, it is the span that fits best.
    """
    positions = positions_at(segments, (np.arange(len(murmur)) + 0.5) / FRAME_RATE)
    profiles = {phase: _profile(positions - state, murmur) for phase, state in _PHASES.items()}
    phase = max(profiles, key=lambda name: profiles[name].max())
    if len(description):
        by_phase = np.resize(description[1:], (len(_PHASES), len(TIMINGS)))  # A murmur model has one row for both.
        timing = TIMINGS[by_phase[list(_PHASES).index(phase)].argmax()]
    else:
        timing = best_fitting_timing(profiles[phase], _STEPS, TIMING_SPANS)
    return {"holo": f"holo{phase}", "continuous": timing}.get(timing, f"{timing}-{phase}")


def murmur_grade(description: np.ndarray) -> Literal["soft", "loud"] | None:
    """Grades a murmur by `EnsembleOutputs.description`, if the model has one."""
    if not len(description):
        return None
    return "loud" if description[0] >= 0.5 else "soft"


def _profile(progress: np.ndarray, murmur: np.ndarray) -> np.ndarray:
    """Returns the mean squared murmur probability at ten steps along a phase, given each frame's progress through it.

    Unsquared, the probabilities spread so far that nearly every murmur fills its phase.
    """
    inside = (progress >= 0) & (progress < 1)
    nearness = np.exp(-0.5 * ((progress[inside, None] - _STEPS) / 0.08) ** 2)
    return murmur[inside] ** 2 @ nearness / (nearness.sum(axis=0) + 1e-9)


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
    """Finds the longest run of usable windows with a clear murmur, given each window's probability of one.

    The mean over a long recording hides a murmur that sounds in only one part, as when the stethoscope moves.
    """
    spans = windows.spans(len(usable))
    is_usable = np.array([usable[start:stop].mean() >= _USABLE_SHARE for start, stop, _ in spans])
    is_sure = is_usable & (probabilities >= max(_SURE_ABOVE, present_above))
    first, stop = max(stretches(is_sure), key=lambda run: run[1] - run[0], default=(0, 0))
    if stop - first < _FEWEST_WINDOWS:
        return None
    is_decisive = stop - first >= _FEWEST_TO_DECIDE and is_sure.sum() >= _SHARE_TO_DECIDE * is_usable.sum()
    start_s, end_s = spans[first][0] / FRAME_RATE, spans[stop - 1][1] / FRAME_RATE
    return PartialMurmur(start_s, end_s, float(probabilities[first:stop].mean()), bool(is_decisive))
