"""A second pass for slow hearts, whose next beat lies beyond the 1.4 s that the network sees on either side."""

import numpy as np

from hsjax.analysis.beats.rhythm import s1_onsets
from hsjax.analysis.model.bundle import Bundle
from hsjax.analysis.model.inference import run_ensemble
from hsjax.io.audio.loading import change_rate
from hsjax.segmentation import FRAME_RATE
from hsjax.transforms.contrast import SAMPLE_RATE

_LONG_SECONDS, _SHARE_OF_INTERVALS = 1.15, 0.2
_SPEED = 1.5  # It raises the pitch too, and training goes no higher than 1.7 times.


def is_slow(states: np.ndarray) -> bool:
    """Tells whether many intervals are long, given states that are 0 where the recording is unusable."""
    onsets = s1_onsets(states) - 1
    intervals = np.diff(onsets)[np.diff((states == 0).cumsum()[onsets]) == 0] / FRAME_RATE
    return bool(len(intervals) and (intervals > _LONG_SECONDS).mean() >= _SHARE_OF_INTERVALS)


def heard_again(model: Bundle, audio: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Averages `EnsembleOutputs.states` with those of the same 2 kHz audio played faster."""
    faster = run_ensemble(model, change_rate(audio, round(_SPEED * SAMPLE_RATE), SAMPLE_RATE)).states
    places = np.arange(len(probabilities)) / _SPEED
    slowed = np.column_stack([np.interp(places, np.arange(len(faster)), column) for column in faster.T])
    return (probabilities + slowed.astype(probabilities.dtype)) / 2
