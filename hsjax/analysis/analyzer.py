"""The whole analysis of one recording."""

import dataclasses
import os
from typing import Any, Literal

import numpy as np
import scipy.special

from hsjax.analysis import findings, inference
from hsjax.analysis.bundle import Bundle, shipped
from hsjax.data.checks import check_samples, is_silent, warn_of_low_rate
from hsjax.data.records import MURMUR
from hsjax.data.segments import to_segments
from hsjax.errors import InputError
from hsjax.io.audio import change_rate, load_audio
from hsjax.segmentation import FRAME_RATE
from hsjax.transforms.contrast import BAND_CENTRES, SAMPLE_RATE

MIN_SECONDS = 1.0
PRESENT_ABOVE = 1 / 3  # A missed murmur is taken to cost two false alarms.
NO_HEART_BELOW, POOR_BELOW = 0.3, 0.5


@dataclasses.dataclass(frozen=True, eq=False)
class Analysis:
    """What the model hears in one recording.

    Attributes:
        duration_s: Its length.
        heart_rate_bpm: None if no heartbeat was heard.
        quality: From 0 to 1: the network's mean belief in the decoded states.
        murmur: `present` from a probability of a third; `unknown` if the quality is too low to say.
        murmur_probability: That a murmur is audible. None if no heartbeat was heard.
        murmur_timing: Such as `holosystolic`, `early-systolic` or `mid-diastolic`, if a murmur is present.
        note: Why the answer is `unknown`.
        segments: Rows of start, end and state: 1 S1, 2 systole, 3 S2, 4 diastole; one row of 0 without a heartbeat.
        murmur_frames: The probability that a murmur sounds, every 20 ms.
    """

    duration_s: float
    heart_rate_bpm: float | None
    quality: float
    murmur: Literal["present", "absent", "unknown"]
    murmur_probability: float | None
    murmur_timing: str | None
    note: str | None
    segments: np.ndarray = dataclasses.field(repr=False)
    murmur_frames: np.ndarray = dataclasses.field(repr=False)

    def summary(self) -> dict[str, Any]:
        """Returns every field but the arrays, rounded."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.repr}
        digits = {"duration_s": 3, "heart_rate_bpm": 1}
        return {name: round(v, digits.get(name, 5)) if isinstance(v, float) else v for name, v in values.items()}


def analyze(
    source: str | os.PathLike[str] | np.ndarray,
    *,
    sample_rate: int | None = None,
    model: Bundle | None = None,
    name: str | None = None,
) -> Analysis:
    """Finds the heart rate, the signal quality, the states and any murmur. Not for clinical use.

    Args:
        source: An audio file, or mono samples of any gain and polarity.
        sample_rate: The samples' rate in Hz. A file that states its own needs none.
        model: Defaults to the shipped one.
        name: What messages call the recording.

    Raises:
        InputError: The audio is unreadable, not finite, or shorter than a second.
    """
    if isinstance(source, str | os.PathLike):
        name, (audio, sample_rate) = name or os.fspath(source), load_audio(source, file_rate=sample_rate)
    else:
        name, audio = name or "the recording", np.asarray(source, np.float32)
    if audio.ndim != 1 or sample_rate is None or sample_rate < 1 or sample_rate != int(sample_rate):
        raise InputError(f"{name}: give mono samples and a whole sample_rate, got {audio.shape} and {sample_rate}")
    check_samples(audio, sample_rate, name=name, min_seconds=MIN_SECONDS)
    warn_of_low_rate(sample_rate, BAND_CENTRES[-1], name=name)
    duration, model = len(audio) / sample_rate, model or shipped()
    if is_silent(audio):
        return _no_answer(duration, 0.0, "the recording is silent")

    outputs, states, cycle = decode_recording(audio, int(sample_rate), model)
    belief = np.take_along_axis(outputs.states, states[:, None], axis=1)[:, 0]
    quality = float(belief.mean())
    if quality < NO_HEART_BELOW:
        return _no_answer(duration, quality, "no heartbeat was heard")
    segments = _covering(states, duration)
    rate = findings.heart_rate(segments, belief * outputs.clear) or 60 / cycle
    intercept, slope = model.calibration
    probability = float(scipy.special.expit(intercept + slope * _log_odds(model, outputs.classes)))
    if quality < POOR_BELOW:
        return Analysis(duration, rate, quality, "unknown", probability, None, "too noisy", segments, outputs.murmur)
    if probability < PRESENT_ABOVE:
        return Analysis(duration, rate, quality, "absent", probability, None, None, segments, outputs.murmur)
    timing = findings.murmur_timing(segments, outputs.murmur)
    return Analysis(duration, rate, quality, "present", probability, timing, None, segments, outputs.murmur)


def decode_recording(
    audio: np.ndarray, sample_rate: int, model: Bundle
) -> tuple[inference.EnsembleOutputs, np.ndarray, float]:
    """Returns the ensemble's outputs, the decoded states and the typical cycle, whatever the quality."""
    scaled = audio / np.abs(audio).max()  # So that no gain can reach a numerical floor or overflow.
    outputs = inference.run_ensemble(model, change_rate(scaled, sample_rate, SAMPLE_RATE))
    return outputs, *inference.decode(outputs)


def segment_audio(audio: np.ndarray, sample_rate: int, model: Bundle | None = None) -> np.ndarray:
    """Returns rows of start, end and state that cover audio that is not silent, however noisy it is."""
    return _covering(decode_recording(audio, sample_rate, model or shipped())[1], len(audio) / sample_rate)


def _covering(states: np.ndarray, duration: float) -> np.ndarray:
    segments = to_segments(states, frame_rate=FRAME_RATE)
    segments[-1, 1] = duration
    return segments


def _no_answer(duration: float, quality: float, note: str) -> Analysis:
    segments, frames = np.array([[0, duration, 0]]), np.zeros(int(duration * FRAME_RATE), np.float32)
    return Analysis(duration, None, quality, "unknown", None, None, note, segments, frames)


def _log_odds(model: Bundle, classes: np.ndarray) -> float:
    """Weighs disease against health, so that windows of mere noise have no say."""
    task = model.description["tasks"][0]
    if not task["positive"]:
        raise InputError(f"the model has no class that means disease, among {', '.join(task['classes'])}")
    shares = dict(zip(task["classes"], classes + 1e-9, strict=True))
    positive = shares.pop(task["positive"])
    return float(np.log(positive / (shares["Absent"] if task["name"] == MURMUR.name else sum(shares.values()))))
