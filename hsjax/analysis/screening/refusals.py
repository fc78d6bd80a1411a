"""Why a recording gets no verdict. The findings model has learnt what a usable heart is, and what else it may hear."""

import numpy as np

from hsjax.analysis.model.inference import EnsembleOutputs
from hsjax.augment.findings import FINDINGS
from hsjax.segmentation import FRAME_RATE

NO_HEARTBEAT, TOO_NOISY = "no heartbeat was heard", "too noisy"
LIKE_AN_ECG = "it looks like an ECG, not a heart sound"
TOO_FAST = "its sounds repeat too fast to follow, at over 210 a minute"
SURE_ABOVE = 0.76  # A lower quality gets a warning.
_HEART_ABOVE, _FAST_ABOVE = 0.85, 0.75
_CLIP_FRAMES, _CLIP_HEART_ABOVE = 4 * FRAME_RATE, 0.6  # Two or three beats are too few to be that sure of.


def refusal(outputs: EnsembleOutputs, usable: np.ndarray) -> str | None:
    """Returns why the recording gets no verdict, or None, given a findings model's outputs and the usable frames."""
    is_heart, reasons = 1 - outputs.states[:, 0], outputs.findings[len(FINDINGS) :]
    if reasons[-1] > _FAST_ABOVE and is_heart.mean() < _HEART_ABOVE:  # It would take two beats for one.
        return TOO_FAST
    if usable.any() and is_heart[usable].mean() >= (_CLIP_HEART_ABOVE if len(usable) < _CLIP_FRAMES else _HEART_ABOVE):
        return None
    return TOO_NOISY if is_heart.mean() >= _HEART_ABOVE else (NO_HEARTBEAT, LIKE_AN_ECG, TOO_FAST)[reasons.argmax()]
