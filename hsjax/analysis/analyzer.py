"""The whole analysis of one recording."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal, overload

import numpy as np

from hsjax.analysis import beats, inference
from hsjax.analysis.bundle import Bundle, Model, as_bundle, shipped
from hsjax.analysis.channel_choice import or_clearest
from hsjax.analysis.descriptions import murmur_grade, murmur_timing
from hsjax.analysis.hearing import decode_audio, hear
from hsjax.analysis.partial_murmurs import find_partial_murmur
from hsjax.analysis.picture import notebook_html
from hsjax.analysis.pops import describe_pops
from hsjax.analysis.refusals import NO_HEART_BELOW, NO_HEARTBEAT, SURE_ABOVE, TOO_NOISY
from hsjax.data import Recording
from hsjax.data.checks import check_samples, clipped_share, is_silent, warn_of_clipping, warn_of_low_rate
from hsjax.data.given import Audio, as_recording, is_collection
from hsjax.data.segments import to_segments
from hsjax.errors import InputError
from hsjax.io import notices
from hsjax.parallel import spread
from hsjax.segmentation import FRAME_RATE
from hsjax.signal.numerics import standard_numerics
from hsjax.transforms.contrast import BAND_CENTRES, SAMPLE_RATE

MIN_SECONDS = 1.0
_PHASE_CERTAIN_ABOVE, _HUM_ABOVE = 0.75, 0.1
_BADLY_CLIPPED_ABOVE, _SURE_DESPITE_CLIPPING = 0.15, 0.8


def _no_values() -> np.ndarray:
    return np.zeros(0, np.float32)


@dataclasses.dataclass(frozen=True, eq=False)
class Analysis:
    """What the model hears in one recording. A notebook shows it as a table and a picture.

    Attributes:
        duration_s: Its length.
        heart_rate_bpm: 60 over the mean interval between clear beats. None without two such intervals.
        quality: From 0 to 1: the mean belief in the decoded beats, over the usable stretches if there are any.
        murmur: `present` from the model's `present_above`, or if a long part holds a clear murmur. `unknown` if no
            heart can be followed, or if heavy clipping may have imitated the murmur.
        murmur_probability: That a murmur is audible. None if no heartbeat was heard.
        murmur_timing: Such as `holosystolic` or `mid-diastolic`, if a murmur is present and S1 can be told from S2.
        note: Why the answer is `unknown`.
        segments: Rows of start, end and state: 1 S1, 2 systole, 3 S2, 4 diastole, and 0 outside the usable stretches.
        murmur_frames: The probability that a murmur sounds, every 20 ms; 0 outside the usable stretches.
        warnings: Faults of the recording that weaken the answer.
        audio: What was analysed, at 2 kHz, less any pops that a warning names.
        murmur_grade: `soft` for grades I and II, and `loud` above, if a murmur is present and the model grades them.
        rhythm: `irregular` if one interval in five differs from the last by over 20%. None without four intervals.
        usable_s: The length of the usable stretches.
        beats: The time of the middle of each S1, in seconds.
        quality_frames: The quality around each 20 ms.
        phase_certainty: From 0 to 1: the belief that S1 and S2 are not the other way round. 0 without beats.
        hum_share: The share of the power that lies in steady tones. 0 without beats.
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
    audio: np.ndarray = dataclasses.field(default_factory=_no_values, repr=False)
    murmur_grade: Literal["soft", "loud"] | None = None
    rhythm: Literal["regular", "irregular"] | None = None
    usable_s: float = 0.0
    beats: np.ndarray = dataclasses.field(default_factory=_no_values, repr=False)
    quality_frames: np.ndarray = dataclasses.field(default_factory=_no_values, repr=False)
    phase_certainty: float = dataclasses.field(default=0.0, repr=False)
    hum_share: float = dataclasses.field(default=0.0, repr=False)

    def summary(self) -> dict[str, Any]:
        """Returns the fields that `hsjax analyze` prints, rounded."""
        values = {name: getattr(self, name) for name in SUMMARY_FIELDS}
        digits = {"duration_s": 3, "usable_s": 3, "heart_rate_bpm": 1}
        return {name: round(v, digits.get(name, 5)) if isinstance(v, float) else v for name, v in values.items()}

    def _repr_html_(self) -> str:
        return notebook_html(self)


SUMMARY_FIELDS = tuple(field.name for field in dataclasses.fields(Analysis) if field.repr)


@overload
def analyze(  # type: ignore[overload-overlap]
    source: Audio,
    *,
    sample_rate: int | None = None,
    model: Model = None,
    name: str | None = None,
    present_above: float | None = None,
    channel: int | str | None = None,
) -> Analysis: ...
@overload
def analyze(
    source: Sequence[Audio],
    *,
    sample_rate: int | None = None,
    model: Model = None,
    name: str | None = None,
    present_above: float | None = None,
    channel: int | str | None = None,
) -> list[Analysis]: ...
@standard_numerics()
def analyze(
    source: Any,
    *,
    sample_rate: int | None = None,
    model: Model = None,
    name: str | None = None,
    present_above: float | None = None,
    channel: int | str | None = None,
) -> Analysis | list[Analysis]:
    """Finds the usable stretches, the states, the heart rate, the rhythm and any murmur. Not for clinical use.

    Args:
        source: An audio file, a `Recording`, or mono or stereo samples of any gain and polarity, with time on either
            axis. A list of those gives a list of analyses.
        sample_rate: The samples' rate in Hz. A file that states its own needs none.
        model: A `Bundle`, or the path of a `murmur` run or its `murmur.npz`. Defaults to the shipped one.
        name: What messages call the recording.
        present_above: The probability from which a murmur is `present`. Defaults to the model's. With 0, every
            usable recording is, and so gets the grade and the timing that a murmur would have.
        channel: The channel to read, by its name or its number from 1. By default, channels that hold the same sound
            are averaged. Of different ones it takes that with the clearest heart, and names it in `warnings`.

    Raises:
        InputError: The audio is unreadable, not finite, or shorter than a second.
    """
    bundle = as_bundle(model)
    limit = bundle.present_above if present_above is None else present_above
    if not 0 <= limit <= 1:
        raise InputError(f"present_above must lie between 0 and 1, got {limit}")
    if is_collection(source):
        options: dict[str, Any] = {"model": bundle, "name": name, "present_above": limit, "channel": channel}
        return [call.result() for call in spread(lambda one: analyze(one, sample_rate=sample_rate, **options), source)]
    with notices.keeping() as warnings:
        recording = as_recording(source, sample_rate, name, or_clearest(channel))
        name = name or recording.info.name
        check_samples(recording.audio, recording.sample_rate, name=name, min_seconds=MIN_SECONDS)
        warn_of_low_rate(recording.sample_rate, BAND_CENTRES[-1], name=name)
        warn_of_clipping(recording.audio, name=name)
        audio = inference.to_model_rate(recording.audio, recording.sample_rate)
        return dataclasses.replace(_analyze(recording, audio, bundle, name, limit), warnings=warnings)


def is_unusable(recording: Recording, audio: np.ndarray, model: Bundle) -> bool:
    """Tells whether no stretch of its 2 kHz `audio` is usable, or clipping may have imitated its murmur."""
    outputs, _, quality = decode_audio(audio, model)
    probability = float(model.probability(outputs.classes))
    return not quality.usable.any() or _may_be_distortion(recording, probability, model.present_above)


def segment_audio(audio: np.ndarray, sample_rate: int, model: Bundle | None = None) -> np.ndarray:
    """Returns rows of start, end and state that cover audio that is not silent, however noisy it is."""
    outputs, states, _ = decode_audio(inference.to_model_rate(audio, sample_rate), model or shipped())
    # A doubt that this is a heart at all must not turn a loud beat into diastole.
    if_a_heart = outputs.states / np.maximum(outputs.states[:, 1:].sum(axis=1, keepdims=True), 1e-6)
    return _covering(beats.drop_silent_beats(states, if_a_heart, outputs.loudness), len(audio) / sample_rate)


def _analyze(recording: Recording, audio: np.ndarray, model: Bundle, name: str, present_above: float) -> Analysis:
    duration = len(recording.audio) / recording.sample_rate
    if is_silent(recording.audio):
        frames = np.zeros(int(duration * FRAME_RATE), np.float32)
        return _no_answer(audio, duration, frames, 0.0, "the recording is silent")
    # A model that agrees with `hsjax predict` must go on doing so, so it only warns of pops and of a partial murmur.
    may_mend = not model.agrees_with_predict
    heard = hear(audio, model, remove_pops=may_mend)
    outputs, quality, description = heard.outputs, heard.quality, heard.outputs.description
    if outputs.hum[0] >= _HUM_ABOVE:
        fate = "was subtracted" if model.has_option("remove_hum") else "can hide a murmur"
        notices.warn(name, f"{min(outputs.hum[0], 1):.0%} of its power is a steady hum, which {fate}")
    if heard.pops:
        notices.warn(name, describe_pops(heard.pops, are_removed=may_mend))
    probability = float(model.probability(outputs.classes))
    if heard.refusal:
        if heard.refusal not in (NO_HEARTBEAT, TOO_NOISY):
            with notices.unlogged():  # The commands log it, as the note.
                notices.warn(name, heard.refusal)
        answer = probability if quality.overall >= NO_HEART_BELOW else None
        return _no_answer(heard.audio, duration, quality.frames, quality.overall, heard.refusal, answer)

    segments, frames = _covering(heard.states, duration), outputs.murmur * quality.usable
    is_doubtful = _may_be_distortion(recording, probability, present_above)
    is_present = probability >= present_above and not is_doubtful
    by_window = model.probability(outputs.window_classes)
    if probability < present_above and (part := find_partial_murmur(by_window, quality.usable, present_above)):
        where = f"from {part.start_s:.0f} to {part.end_s:.0f} s the probability of a murmur is {part.probability:.2f}"
        notices.warn(name, f"{where}, though its mean over the recording is {probability:.2f}")
        if may_mend and part.is_decisive and not _is_badly_clipped(recording):
            excerpt = heard.audio[round(part.start_s * SAMPLE_RATE) : round(part.end_s * SAMPLE_RATE)]
            is_present, description = True, inference.run_ensemble(model, excerpt).description
    if quality.overall < SURE_ABOVE:
        notices.warn(name, "the beats are hard to hear, so the heart rate and the verdict may be wrong")
    if not (has_phases := quality.phase_certainty >= _PHASE_CERTAIN_ABOVE):
        notices.warn(name, "S1 and S2 sound too alike to tell systole from diastole")
    return Analysis(
        duration_s=duration,
        heart_rate_bpm=beats.heart_rate(heard.intervals),
        quality=quality.overall,
        murmur="unknown" if is_doubtful else "present" if is_present else "absent",
        murmur_probability=probability,
        murmur_timing=murmur_timing(segments, frames, description) if is_present and has_phases else None,
        note="too clipped to tell a murmur from distortion" if is_doubtful else None,
        segments=segments,
        murmur_frames=frames,
        audio=heard.audio,
        murmur_grade=murmur_grade(description) if is_present else None,
        rhythm=beats.rhythm(heard.intervals),
        usable_s=float(np.diff(segments[segments[:, 2] > 0, :2]).sum()),
        beats=beats.find_beats(segments)[0],
        quality_frames=quality.frames,
        phase_certainty=quality.phase_certainty,
        hum_share=min(float(outputs.hum[0]), 1.0),
    )


def _may_be_distortion(recording: Recording, probability: float, present_above: float) -> bool:
    """Clipping lowers S1 and S2 to the level of what lies between them, which then passes for a faint murmur."""
    return 0 < present_above <= probability < _SURE_DESPITE_CLIPPING and _is_badly_clipped(recording)


def _is_badly_clipped(recording: Recording) -> bool:
    return clipped_share(recording.audio) >= _BADLY_CLIPPED_ABOVE


def _covering(states: np.ndarray, duration: float) -> np.ndarray:
    segments = to_segments(states, frame_rate=FRAME_RATE)
    segments[-1, 1] = duration
    return segments


def _no_answer(
    audio: np.ndarray, duration: float, frames: np.ndarray, quality: float, note: str, probability: float | None = None
) -> Analysis:
    segments, silence = np.array([[0, duration, 0]]), np.zeros_like(frames)
    return Analysis(
        duration, None, quality, "unknown", probability, None, note, segments, silence, [], audio, quality_frames=frames
    )
