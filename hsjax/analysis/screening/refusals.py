"""Why a recording gets no verdict. The network finds beats in much that is no heart sound, so these rules check it.

The model card says on which recordings their thresholds were chosen.
"""

import numpy as np
import scipy.ndimage

from hsjax.analysis.model import inference
from hsjax.analysis.model.bundle import Bundle
from hsjax.analysis.model.states import decode
from hsjax.analysis.screening import rhythm
from hsjax.analysis.screening.band_checks import FASTEST_BPM, RATE, Bands, is_too_fast, looks_like_an_ecg
from hsjax.analysis.screening.usable import Quality, assess
from hsjax.io.audio.loading import change_rate
from hsjax.segmentation import FRAME_RATE
from hsjax.segmentation.decoding import S1, S2
from hsjax.transforms.contrast import HOP_LENGTH, SAMPLE_RATE

NO_HEARTBEAT, TOO_NOISY = "no heartbeat was heard", "too noisy"
LIKE_AN_ECG = "it looks like an ECG, not a heart sound"
NO_HEART_BELOW, SURE_ABOVE = 0.3, 0.76
_LONG_SECONDS, _LONG_SHARE = 16, 0.5
_DEEP_SECONDS, _DEEP_SHARE = 8, 0.9
_CLIP_SECONDS, _UNSTEADY_SURE_ABOVE = 4, 0.9
_BRIEF_SECONDS, _BRIEF_SHARE, _BRIEF_SURE_ABOVE = 8, 0.5, 0.85
_EXCERPT_FRAMES = 24 * FRAME_RATE
_BANDS = (30, 70), (70, 160), (160, 400), (400, 800)
_DEEP_BELOW, _HIGH_PITCHED_ABOVE = 0.1, 0.8


def refusal(
    audio: np.ndarray, model: Bundle, states: np.ndarray, quality: Quality, intervals: np.ndarray
) -> str | None:
    """Returns why the recording gets no verdict, or None if it gets one. `Screening` describes the arguments."""
    frames = np.flatnonzero(quality.usable | ~quality.usable.any())
    frames = frames[max(len(frames) - _EXCERPT_FRAMES, 0) // 2 :][:_EXCERPT_FRAMES]
    excerpt = audio.take((frames[:, None] * HOP_LENGTH + np.arange(HOP_LENGTH)).ravel(), mode="clip")
    filtered = Bands(excerpt)
    if looks_like_an_ecg(filtered):
        return LIKE_AN_ECG
    if not quality.usable.any():
        return NO_HEARTBEAT if quality.overall < NO_HEART_BELOW else TOO_NOISY
    envelopes = np.abs([filtered.between(*edges) for edges in _BANDS])
    if is_too_fast(envelopes[:-1], quality.overall, rhythm.heart_rate(intervals), lambda: _slowed_bpm(excerpt, model)):
        return f"its sounds repeat too fast to follow, at over {FASTEST_BPM} a minute"
    treble = _treble_share(envelopes, np.isin(states[frames], (S1, S2)).repeat(RATE // FRAME_RATE))
    if quality.overall < _needed_quality(quality.usable, is_deep=treble < _DEEP_BELOW):
        return "too little of it sounds like a heart"
    if rhythm.regularity(intervals) != "regular" and treble > _HIGH_PITCHED_ABOVE:
        return "its sounds are too high-pitched and unsteady for a heart"
    if (
        len(audio) > _CLIP_SECONDS * SAMPLE_RATE
        and quality.overall < _UNSTEADY_SURE_ABOVE
        and rhythm.is_sparse_and_unsteady(intervals)
    ):
        return "its beats are too few and unsteady for a heart"
    return None


def _slowed_bpm(audio: np.ndarray, model: Bundle) -> float:
    """Finds the heart rate from a copy at half the speed. Returns 0 if that has no beats."""
    probabilities = inference.run_ensemble(model, change_rate(audio, SAMPLE_RATE // 2, SAMPLE_RATE)).states
    states = decode(probabilities)
    cycles = np.diff(rhythm.s1_onsets(states * assess(probabilities, states).usable))
    return float(2 * 60 * FRAME_RATE / np.median(cycles)) if len(cycles) else 0.0


def _needed_quality(usable: np.ndarray, *, is_deep: bool) -> float:
    """Returns the least quality at which a recording gets a verdict.

    Other sounds pass for a heart now and then, so the less of a recording is usable, the higher its quality must be.
    """
    seconds, share = usable.sum() / FRAME_RATE, usable.mean()
    if (seconds >= _LONG_SECONDS and share >= _LONG_SHARE) or (
        is_deep and seconds >= _DEEP_SECONDS and share >= _DEEP_SHARE
    ):
        return 0.0
    return _BRIEF_SURE_ABOVE if seconds < _BRIEF_SECONDS and share < _BRIEF_SHARE else SURE_ABOVE


def _treble_share(envelopes: np.ndarray, is_sound: np.ndarray) -> float:
    """Returns the share above 160 Hz of the power that S1 and S2 add to the background, or NaN. A cough's is high."""
    if is_sound.all() or not is_sound.any():
        return np.nan
    numbers, count = scipy.ndimage.label(is_sound)
    sounds = [np.median(scipy.ndimage.mean(band**2, numbers, np.arange(count) + 1)) for band in envelopes]
    added = np.maximum(sounds - np.median(envelopes[:, ~is_sound] ** 2, axis=1), 0)
    return float(added[2:].sum() / added.sum()) if added.any() else np.nan
