"""Running a model on 2 kHz audio and checking its predictions: the states, their quality, and any refusal."""

from typing import NamedTuple

import numpy as np

from hsjax.analysis.model import inference
from hsjax.analysis.model.bundle import Bundle, shipped
from hsjax.analysis.model.states import decode
from hsjax.analysis.screening import rhythm
from hsjax.analysis.screening.pops import find_pops, without_pops
from hsjax.analysis.screening.refusals import refusal
from hsjax.analysis.screening.usable import Quality, assess
from hsjax.data.segments import to_segments
from hsjax.io.audio.loading import change_rate
from hsjax.segmentation import FRAME_RATE
from hsjax.transforms.contrast import SAMPLE_RATE

_PROBABILITY_MOVED_BY, _QUALITY_RAISED_BY = 0.05, 0.02

_MURMUR_MODEL_USABLE_ABOVE, _MURMUR_MODEL_CLEAR_ABOVE = 0.68, 0.92  # Its belief falls further in noise.
_LONG_SECONDS, _SHARE_OF_INTERVALS = 1.15, 0.2
_SPEED = 1.5  # It raises the pitch too, and training goes no higher than 1.7 times.


class Screening(NamedTuple):
    """A model's predictions for one recording, and whether they can be used.

    Attributes:
        audio: The 2 kHz audio that the other fields describe, without any pops that were removed.
        outputs: The ensemble's mean outputs.
        quality: The quality of the decoded states.
        states: The state of each frame in the usable stretches, and 0 elsewhere.
        intervals: The seconds between its clear beats, with NaN for the others.
        refusal: Why it can have no verdict, or None.
        pops: The times of its pops, if they change the answer.
    """

    audio: np.ndarray
    outputs: inference.EnsembleOutputs
    quality: Quality
    states: np.ndarray
    intervals: np.ndarray
    refusal: str | None
    pops: list[float]


def screen_audio(audio: np.ndarray, model: Bundle, *, remove_pops: bool = True) -> Screening:
    """Runs the model on 2 kHz audio that is not silent, finds its usable beats, and decides whether to refuse it.

    If the audio has pops, the model also runs on a copy without them. With `remove_pops`, that copy is used if it
    changes the answer. A murmur model finds beats in much that is no heart, so the findings model judges that for it.
    """
    outputs, states, quality = decode_audio(audio, model)
    times = []
    if len(pops := find_pops(audio, states, quality.usable)):
        repaired = without_pops(audio, pops, states)
        new_outputs, _, new_quality = again = decode_audio(repaired, model)
        moved = abs(model.probability(new_outputs.classes) - model.probability(outputs.classes))
        # Many ordinary recordings hold a click that does no harm, and they keep their probability.
        matters = moved > _PROBABILITY_MOVED_BY or new_quality.overall > quality.overall + _QUALITY_RAISED_BY
        if matters and new_quality.usable.any():
            times = (pops.mean(axis=1) / SAMPLE_RATE).tolist()
            if remove_pops:
                audio, (outputs, states, quality) = repaired, again
    states = rhythm.drop_silent_beats(states * quality.usable, outputs.states, outputs.loudness)
    beats = rhythm.find_beats(to_segments(states, frame_rate=FRAME_RATE))
    clear_above = rhythm.CLEAR_ABOVE if model.has_findings else _MURMUR_MODEL_CLEAR_ABOVE
    intervals = rhythm.clear_intervals(*beats, quality.frames, clear_above)
    judged = outputs if model.has_findings else inference.run_ensemble(shipped(), audio)
    return Screening(audio, outputs, quality, states, intervals, refusal(judged, quality.usable), times)


def decode_audio(audio: np.ndarray, model: Bundle) -> tuple[inference.EnsembleOutputs, np.ndarray, Quality]:
    """Returns the ensemble's outputs, a state for every frame however noisy, and their quality.

    For slow heart rates, a murmur model also runs on a copy sped up 1.5 times, and the two outputs are averaged. The
    next beat of such a heart lies beyond the 1.4 s that the network sees on either side.
    """
    outputs = inference.run_ensemble(model, audio)
    states = decode(outputs.states)
    if model.has_findings:
        return outputs, states, assess(outputs.states, states)
    quality = assess(outputs.states, states, _MURMUR_MODEL_USABLE_ABOVE)
    if not is_slow(states * quality.usable):
        return outputs, states, quality
    outputs = outputs._replace(states=average_with_faster_copy(model, audio, outputs.states))
    states = decode(outputs.states)
    return outputs, states, assess(outputs.states, states, _MURMUR_MODEL_USABLE_ABOVE)


def is_slow(states: np.ndarray) -> bool:
    """Tells whether many intervals are long, given states that are 0 where the recording is unusable."""
    onsets = rhythm.s1_onsets(states) - 1
    intervals = np.diff(onsets)[np.diff((states == 0).cumsum()[onsets]) == 0] / FRAME_RATE
    return bool(len(intervals) and (intervals > _LONG_SECONDS).mean() >= _SHARE_OF_INTERVALS)


def average_with_faster_copy(model: Bundle, audio: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Averages `EnsembleOutputs.states` with those of the same 2 kHz audio played faster."""
    faster = inference.run_ensemble(model, change_rate(audio, round(_SPEED * SAMPLE_RATE), SAMPLE_RATE)).states
    places = np.arange(len(probabilities)) / _SPEED
    slowed = np.column_stack([np.interp(places, np.arange(len(faster)), column) for column in faster.T])
    return (probabilities + slowed.astype(probabilities.dtype)) / 2
