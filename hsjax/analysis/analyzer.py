"""The whole analysis of one recording.

A recording is read and resampled to 2 kHz once. `model` turns it into probabilities, `screening` decodes those and
decides whether there is a usable heart, and `beats` describes any murmur.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal, overload

import numpy as np

from hsjax.analysis.beats.murmurs import find_partial_murmur, murmur_grade, murmur_timing
from hsjax.analysis.model import inference
from hsjax.analysis.model.bundle import Bundle, Model, as_bundle, shipped
from hsjax.analysis.report.picture import notebook_html
from hsjax.analysis.screening import rhythm
from hsjax.analysis.screening.channel_choice import ClearestChannel, or_clearest
from hsjax.analysis.screening.pops import describe_pops
from hsjax.analysis.screening.predictions import Screening, decode_audio, screen_audio
from hsjax.analysis.screening.refusals import SURE_ABOVE, TOO_NOISY
from hsjax.augment.findings import FINDINGS
from hsjax.data import Recording
from hsjax.data.checks import check_samples, clipped_share, is_silent, warn_of_clipping, warn_of_low_rate
from hsjax.data.recording_input import Audio, as_recording, is_collection
from hsjax.data.segments import to_segments
from hsjax.errors import InputError
from hsjax.io import notices
from hsjax.io.lab_exports.channels import ChannelChoice
from hsjax.parallel import spread
from hsjax.segmentation import FRAME_RATE
from hsjax.signal.numerics import standard_numerics
from hsjax.transforms.contrast import BAND_CENTRES, SAMPLE_RATE

MIN_SECONDS = 1.0
FOUND_FROM = 0.5
_PHASE_CERTAIN_ABOVE, _HUM_ABOVE = 0.75, 0.1
_BADLY_CLIPPED_ABOVE, _SURE_DESPITE_CLIPPING = 0.15, 0.8


def _no_values() -> np.ndarray:
    return np.zeros(0, np.float32)


@dataclasses.dataclass(frozen=True, eq=False)
class Analysis:
    """What the model finds in one recording. A notebook shows it as a table and a picture.

    Attributes:
        duration_s: Its length.
        heart_rate_bpm: 60 over the mean interval between clear beats. None without two such intervals.
        quality: From 0 to 1: the mean belief in the decoded beats, over the usable stretches if there are any.
        murmur: `present` from the model's `present_above`, or if a long part holds a clear murmur. `unknown` if no
            heart can be followed, or if heavy clipping may have imitated the murmur.
        murmur_probability: That a murmur is audible. None if no heartbeat was found.
        murmur_timing: Such as `holosystolic` or `mid-diastolic`, if a murmur is present and S1 can be told from S2.
        note: Why the answer is `unknown`. `warnings` holds it too.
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
        findings: The probability of each of `s3`, `s4`, `click`, `opening_snap`, `systolic_murmur` and
            `diastolic_murmur`, in that order. None if there is no answer, or if the model has no findings.
        finding_frames: The probability that each of those sounds, every 20 ms; 0 outside the usable stretches.
        murmur_span_s: The start and end of the part that a warning names, if a murmur fills only that part.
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
    findings: dict[str, float] | None = None
    finding_frames: dict[str, np.ndarray] = dataclasses.field(default_factory=dict, repr=False)
    murmur_span_s: tuple[float, float] | None = dataclasses.field(default=None, repr=False)

    @property
    def found(self) -> list[str]:
        """The findings whose probability is 0.5 or more, in their order."""
        return [name for name, probability in (self.findings or {}).items() if probability >= FOUND_FROM]

    def summary(self) -> dict[str, Any]:
        """Returns the fields that `hsjax analyze` prints, rounded."""
        values = {name: getattr(self, name) for name in SUMMARY_FIELDS}
        if self.findings is not None:
            values["findings"] = {name: round(float(probability), 5) for name, probability in self.findings.items()}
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
    """Finds the usable stretches, the states, the heart rate, the rhythm, any murmur and other findings.

    It is not for clinical use.

    Args:
        source: An audio file, a `Recording`, or mono or stereo samples of any gain and polarity, with time on either
            axis. A list of those gives a list of analyses.
        sample_rate: The samples' rate in Hz. A file that states its own needs none.
        model: `findings` (the default) or `murmur`, which are the two shipped models; or a run of either system, as
            its folder, its `murmur.npz` or a `Bundle`.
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
    return read_and_analyze(source, sample_rate, bundle, limit, name=name, channel=channel)[1]


def read_and_analyze(
    source: Audio,
    sample_rate: int | None,
    model: Bundle,
    present_above: float,
    *,
    name: str | None = None,
    channel: int | str | None = None,
) -> tuple[Recording, Analysis]:
    """Reads, checks, screens and describes one recording. Returns it as it was read, and its analysis."""
    with notices.keeping() as warnings:
        recording = as_recording(source, sample_rate, name, choice := or_clearest(channel))
        name = name or recording.info.name
        check_samples(recording.audio, recording.sample_rate, name=name, min_seconds=MIN_SECONDS)
        warn_of_low_rate(recording.sample_rate, BAND_CENTRES[-1], name=name)
        warn_of_clipping(recording.audio, name=name)
        if is_silent(recording.audio):
            analysis = _silent_analysis(recording)
        else:
            analysis = _describe(recording, _screen(recording, model, choice), model, name, present_above)
        if analysis.note:
            with notices.unlogged():  # The commands log it, as the note.
                notices.warn(name, analysis.note)
    return recording, dataclasses.replace(analysis, warnings=warnings)


def is_unusable(recording: Recording, audio: np.ndarray, model: Bundle) -> bool:
    """Tells whether no stretch of its 2 kHz `audio` is usable, or clipping may have imitated its murmur."""
    outputs, _, quality = decode_audio(audio, model)
    probability = float(model.probability(outputs.classes))
    return not quality.usable.any() or _may_be_distortion(recording, probability, model.present_above)


def segment_audio(audio: np.ndarray, sample_rate: int, model: Bundle | None = None) -> np.ndarray:
    """Returns rows of start, end and state for all of the audio, however noisy it is. It must not be silent."""
    outputs, states, _ = decode_audio(inference.to_model_rate(audio, sample_rate), model or shipped())
    # A doubt that this is a heart at all must not turn a loud beat into diastole.
    if_a_heart = outputs.states / np.maximum(outputs.states[:, 1:].sum(axis=1, keepdims=True), 1e-6)
    return _whole_segments(rhythm.drop_silent_beats(states, if_a_heart, outputs.loudness), len(audio) / sample_rate)


def _silent_analysis(recording: Recording) -> Analysis:
    duration = len(recording.audio) / recording.sample_rate
    audio = inference.to_model_rate(recording.audio, recording.sample_rate)
    return _no_answer(audio, duration, np.zeros(int(duration * FRAME_RATE), np.float32), 0.0, "the recording is silent")


def _may_correct(model: Bundle) -> bool:
    """Tells whether to remove pops and to count a partial murmur. A model that agrees with `predict` only warns."""
    return not model.agrees_with_predict


def _screen(recording: Recording, model: Bundle, choice: ChannelChoice) -> Screening:
    """Resamples and screens a recording, unless the choice of its channel has already done the same."""
    is_same_work = model is shipped() and _may_correct(model)
    if is_same_work and isinstance(choice, ClearestChannel) and (screening := choice.screening_of(recording.audio)):
        return screening
    audio = inference.to_model_rate(recording.audio, recording.sample_rate)
    return screen_audio(audio, model, remove_pops=_may_correct(model))


def _describe(recording: Recording, screening: Screening, model: Bundle, name: str, present_above: float) -> Analysis:
    """Turns a screening into the verdict, the heart rate, the murmur's description and the warnings."""
    duration = len(recording.audio) / recording.sample_rate
    outputs, quality = screening.outputs, screening.quality
    if outputs.hum[0] >= _HUM_ABOVE:
        fate = "was subtracted" if model.has_option("remove_hum") else "can hide a murmur"
        notices.warn(name, f"{min(outputs.hum[0], 1):.0%} of its power is a steady hum, which {fate}")
    if screening.pops:
        notices.warn(name, describe_pops(screening.pops, are_removed=_may_correct(model)))
    probability = float(model.probability(outputs.classes))
    if screening.refusal:
        answer = probability if screening.refusal == TOO_NOISY else None
        return _no_answer(screening.audio, duration, quality.frames, quality.overall, screening.refusal, answer)

    segments, frames = _whole_segments(screening.states, duration), outputs.murmur * quality.usable
    is_doubtful = _may_be_distortion(recording, probability, present_above)
    is_present = probability >= present_above and not is_doubtful
    by_window, span, of_murmur = model.probability(outputs.window_classes), None, outputs
    if probability < present_above and (part := find_partial_murmur(by_window, quality.usable, present_above)):
        span = part.start_s, part.end_s
        where = f"from {part.start_s:.0f} to {part.end_s:.0f} s the probability of a murmur is {part.probability:.2f}"
        notices.warn(name, f"{where}, though its mean over the recording is {probability:.2f}")
        if _may_correct(model) and part.is_decisive and not _is_badly_clipped(recording):
            excerpt = screening.audio[round(part.start_s * SAMPLE_RATE) : round(part.end_s * SAMPLE_RATE)]
            is_present, of_murmur = True, inference.run_ensemble(model, excerpt)
    if quality.overall < SURE_ABOVE:
        notices.warn(name, "the beats are hard to hear, so the heart rate and the verdict may be wrong")
    if not (has_phases := quality.phase_certainty >= _PHASE_CERTAIN_ABOVE):
        notices.warn(name, "S1 and S2 sound too alike to tell systole from diastole")
    return Analysis(
        duration_s=duration,
        heart_rate_bpm=rhythm.heart_rate(screening.intervals),
        quality=quality.overall,
        murmur="unknown" if is_doubtful else "present" if is_present else "absent",
        murmur_probability=probability,
        murmur_timing=murmur_timing(segments, frames, of_murmur.description) if is_present and has_phases else None,
        note="too clipped to tell a murmur from distortion" if is_doubtful else None,
        segments=segments,
        murmur_frames=frames,
        audio=screening.audio,
        murmur_grade=murmur_grade(of_murmur.description) if is_present else None,
        rhythm=rhythm.regularity(screening.intervals),
        usable_s=float(np.diff(segments[segments[:, 2] > 0, :2]).sum()),
        beats=rhythm.find_beats(segments)[0],
        quality_frames=quality.frames,
        phase_certainty=quality.phase_certainty,
        hum_share=min(float(outputs.hum[0]), 1.0),
        findings=_findings(model, outputs, of_murmur),
        finding_frames=dict(zip(FINDINGS, outputs.finding_frames.T * quality.usable, strict=False)),
        murmur_span_s=span,
    )


def _findings(model: Bundle, *parts: inference.EnsembleOutputs) -> dict[str, float] | None:
    """Returns each finding's highest probability, given the outputs for the recording and for its murmur's part."""
    if not model.has_findings:
        return None
    highest = np.max([outputs.probabilities_of_findings(model) for outputs in parts], axis=0)
    return dict(zip(FINDINGS, highest.tolist(), strict=True))


def _may_be_distortion(recording: Recording, probability: float, present_above: float) -> bool:
    """Tells whether heavy clipping may have imitated a faint murmur.

    Clipping lowers S1 and S2 to the level of what lies between them, which then passes for one.
    """
    return 0 < present_above <= probability < _SURE_DESPITE_CLIPPING and _is_badly_clipped(recording)


def _is_badly_clipped(recording: Recording) -> bool:
    return clipped_share(recording.audio) >= _BADLY_CLIPPED_ABOVE


def _whole_segments(states: np.ndarray, duration: float) -> np.ndarray:
    """Turns a state per frame into rows of start, end and state, the last of which ends with the recording."""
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
