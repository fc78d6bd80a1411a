"""The whole analysis of one recording."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal, overload

import numpy as np

from hsjax.analysis import findings, inference
from hsjax.analysis.bundle import Bundle, Model, as_bundle, shipped
from hsjax.analysis.states import decode
from hsjax.data import Recording
from hsjax.data.checks import check_samples, is_silent, warn_of_low_rate
from hsjax.data.given import Audio, as_recording, is_collection
from hsjax.data.segments import to_segments
from hsjax.io import notices
from hsjax.segmentation import FRAME_RATE
from hsjax.transforms.contrast import BAND_CENTRES

MIN_SECONDS = 1.0
NO_HEART_BELOW, POOR_BELOW = 0.3, 0.5


@dataclasses.dataclass(frozen=True, eq=False)
class Analysis:
    """What the model hears in one recording. A notebook shows it as a table and a picture.

    Attributes:
        duration_s: Its length.
        heart_rate_bpm: None if no heartbeat was heard.
        quality: From 0 to 1: the network's mean belief in the decoded states.
        murmur: `present` from the model's `present_above`; `unknown` if the quality is too low to say.
        murmur_probability: That a murmur is audible. None if no heartbeat was heard.
        murmur_timing: Such as `holosystolic`, `early-systolic` or `mid-diastolic`, if a murmur is present.
        note: Why the answer is `unknown`.
        segments: Rows of start, end and state: 1 S1, 2 systole, 3 S2, 4 diastole; one row of 0 without a heartbeat.
        murmur_frames: The probability that a murmur sounds, every 20 ms.
        warnings: Faults of the recording that weaken the answer.
        audio: What was analysed, at 2 kHz.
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
    warnings: list[str] = dataclasses.field(default_factory=list)
    audio: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, np.float32), repr=False)

    def summary(self) -> dict[str, Any]:
        """Returns every field but the arrays, rounded."""
        values = {name: getattr(self, name) for name in SUMMARY_FIELDS}
        digits = {"duration_s": 3, "heart_rate_bpm": 1}
        return {name: round(v, digits.get(name, 5)) if isinstance(v, float) else v for name, v in values.items()}

    def _repr_html_(self) -> str:
        from hsjax.analysis.picture import notebook_html  # It imports this module.

        return notebook_html(self)


SUMMARY_FIELDS = tuple(field.name for field in dataclasses.fields(Analysis) if field.repr)


@overload
def analyze(  # type: ignore[overload-overlap]
    source: Audio, *, sample_rate: int | None = None, model: Model = None, name: str | None = None
) -> Analysis: ...
@overload
def analyze(
    source: Sequence[Audio], *, sample_rate: int | None = None, model: Model = None, name: str | None = None
) -> list[Analysis]: ...
def analyze(
    source: Any, *, sample_rate: int | None = None, model: Model = None, name: str | None = None
) -> Analysis | list[Analysis]:
    """Finds the heart rate, the signal quality, the states and any murmur. Not for clinical use.

    Args:
        source: An audio file, a `Recording`, or mono or stereo samples of any gain and polarity, with time on either
            axis. A list of those gives a list of analyses.
        sample_rate: The samples' rate in Hz. A file that states its own needs none.
        model: A `Bundle`, or the path of a `murmur` run or its `murmur.npz`. Defaults to the shipped one.
        name: What messages call the recording.

    Raises:
        InputError: The audio is unreadable, not finite, or shorter than a second.
    """
    bundle = as_bundle(model)
    if is_collection(source):
        return [analyze(one, sample_rate=sample_rate, model=bundle, name=name) for one in source]
    with notices.keeping() as warnings:
        recording = as_recording(source, sample_rate, name)
        name = name or recording.info.name
        check_samples(recording.audio, recording.sample_rate, name=name, min_seconds=MIN_SECONDS)
        warn_of_low_rate(recording.sample_rate, BAND_CENTRES[-1], name=name)
    audio = inference.to_model_rate(recording.audio, recording.sample_rate)
    return dataclasses.replace(_analyze(recording, audio, bundle), warnings=warnings, audio=audio)


def has_heartbeat(recording: Recording) -> bool:
    """Tells whether the shipped model hears one, in audio that is not silent."""
    return (
        _decode(inference.to_model_rate(recording.audio, recording.sample_rate), shipped())[3].mean() >= NO_HEART_BELOW
    )


def segment_audio(audio: np.ndarray, sample_rate: int, model: Bundle | None = None) -> np.ndarray:
    """Returns rows of start, end and state that cover audio that is not silent, however noisy it is."""
    states = _decode(inference.to_model_rate(audio, sample_rate), model or shipped())[1]
    return _covering(states, len(audio) / sample_rate)


def _analyze(recording: Recording, audio: np.ndarray, model: Bundle) -> Analysis:
    duration = len(recording.audio) / recording.sample_rate
    if is_silent(recording.audio):
        return _no_answer(duration, 0.0, "the recording is silent")
    outputs, states, cycle, belief = _decode(audio, model)
    quality = float(belief.mean())
    if quality < NO_HEART_BELOW:
        return _no_answer(duration, quality, "no heartbeat was heard")
    segments = _covering(states, duration)
    rate = findings.heart_rate(segments, belief * outputs.clear) or 60 / cycle
    probability = float(model.probability(outputs.classes))
    if quality < POOR_BELOW:
        return Analysis(duration, rate, quality, "unknown", probability, None, "too noisy", segments, outputs.murmur)
    if probability < model.present_above:
        return Analysis(duration, rate, quality, "absent", probability, None, None, segments, outputs.murmur)
    timing = findings.murmur_timing(segments, outputs.murmur)
    return Analysis(duration, rate, quality, "present", probability, timing, None, segments, outputs.murmur)


def _decode(audio: np.ndarray, model: Bundle) -> tuple[inference.EnsembleOutputs, np.ndarray, float, np.ndarray]:
    """Returns the ensemble's outputs, the decoded states, the typical cycle, and the belief in each frame's state."""
    outputs = inference.run_ensemble(model, audio)
    states, cycle = decode(outputs.states)
    return outputs, states, cycle, np.take_along_axis(outputs.states, states[:, None], axis=1)[:, 0]


def _covering(states: np.ndarray, duration: float) -> np.ndarray:
    segments = to_segments(states, frame_rate=FRAME_RATE)
    segments[-1, 1] = duration
    return segments


def _no_answer(duration: float, quality: float, note: str) -> Analysis:
    segments, frames = np.array([[0, duration, 0]]), np.zeros(int(duration * FRAME_RATE), np.float32)
    return Analysis(duration, None, quality, "unknown", None, None, note, segments, frames)
