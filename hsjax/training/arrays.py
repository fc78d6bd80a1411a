"""An example as a set of named arrays, each per sample, per frame or per recording, beside the front end's output."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import numpy.typing as npt

from hsjax.data import RecordInfo, Recording
from hsjax.data.segments import states_at
from hsjax.errors import InputError
from hsjax.io.audio.loading import change_rate

Inputs = dict[str, Any]  # Arrays by name.
MASK = "_mask"  # After an array's name.
Kind = TypeVar("Kind")


class Spans(NamedTuple):
    """A recording's windows: their starts and their padded length in seconds, and the front end's sample rate."""

    starts: Sequence[float]
    seconds: float
    sample_rate: int


@dataclasses.dataclass(frozen=True, kw_only=True)
class NamedArray:
    """What all kinds share.

    Attributes:
        is_label: Whether it is for the loss alone. The network does not get it, and prediction does not read it.
    """

    is_label: bool = False


@dataclasses.dataclass(frozen=True)
class PerRecording(NamedArray):
    """One array for all of a recording's windows, such as the patient's age or another model's embedding.

    Attributes:
        read: Gives it from the recording's metadata. Unless it is a label, it must not depend on the labels.
    """

    read: Callable[[RecordInfo], npt.ArrayLike]

    def cut(self, name: str, recording: Recording, spans: Spans) -> Inputs:
        return {name: np.stack([_numbers(self.read(recording.info), name, recording.info)] * len(spans.starts))}


@dataclasses.dataclass(frozen=True)
class PerWindow(NamedArray):
    """An array that `read(recording, start)` cuts by itself, for the window that starts at that second."""

    read: Callable[[Recording, float], npt.ArrayLike]

    def cut(self, name: str, recording: Recording, spans: Spans) -> Inputs:
        return {name: np.stack([self.read(recording, start) for start in spans.starts])}


@dataclasses.dataclass(frozen=True)
class PerFrame(NamedArray):
    """An array shaped `(frames, ...)` in each window. It is zero after the recording's end, and where it was NaN.

    Attributes:
        read: Given a recording and the times of the frames' centres in seconds, it returns a row for each.
        rate: Frames a second.
        has_mask: Whether `<name>_mask` comes with it, which is false at those frames.
    """

    read: Callable[[Recording, np.ndarray], npt.ArrayLike]
    rate: float
    has_mask: bool = False

    def cut(self, name: str, recording: Recording, spans: Spans) -> Inputs:
        times = np.add.outer(spans.starts, (np.arange(round(spans.seconds * self.rate)) + 0.5) / self.rate)
        inside = times < len(recording.audio) / recording.sample_rate
        rows = _numbers(self.read(recording, times[inside]), name, recording.info, may_be_nan=True)
        if rows.shape[:1] != (inside.sum(),):
            raise InputError(
                f"{recording.info.name}: {name!r} needs a row for each of {inside.sum()} times, got shape {rows.shape}"
            )
        values, is_known = np.zeros((*times.shape, *rows.shape[1:]), rows.dtype), inside.copy()
        values[inside], is_known[inside] = np.nan_to_num(rows), ~np.isnan(rows).reshape(len(rows), -1).any(axis=1)
        return {name: values} | ({name + MASK: is_known} if self.has_mask else {})


@dataclasses.dataclass(frozen=True)
class PerSample(NamedArray):
    """A channel that is resampled, cut and padded with the sound. It is zero where it was NaN.

    Unless it is a label, the front end gets it as a keyword argument.

    Attributes:
        read: Gives a recording's samples, as many as its sound has. By default it is the channel of the array's name.
        has_mask: Whether `<name>_mask` comes with it, which is false in the padding and where it was NaN. A recording
            may then lack the channel.
    """

    read: Callable[[Recording], npt.ArrayLike] | None = None
    has_mask: bool = False

    def samples(self, name: str, recording: Recording) -> np.ndarray:
        """Returns it at the recording's rate."""
        if not self.read and self.has_mask and not recording.has_channel(name):
            return np.full(len(recording.audio), np.nan, np.float32)
        given = self.read(recording) if self.read else recording.channel(name)
        x = _numbers(given, name, recording.info, may_be_nan=True).astype(np.float32)
        if x.shape != recording.audio.shape:
            raise InputError(f"{recording.info.name}: {name!r} has shape {x.shape}, the sound {recording.audio.shape}")
        return x

    def resampled(self, name: str, recording: Recording, sample_rate: int) -> Inputs:
        """Returns it, and any mask, at another rate."""
        x = self.samples(name, recording)
        is_known = ~np.isnan(x)
        # A step to zero at a gap would ring in the samples beside it.
        bridged = np.interp(np.arange(len(x)), np.flatnonzero(is_known), x[is_known]) if is_known.any() else is_known
        y = change_rate(bridged.astype(np.float32), recording.sample_rate, sample_rate)
        is_known = is_known[np.minimum(np.arange(len(y)) * recording.sample_rate // sample_rate, len(x) - 1)]
        return {name: y * is_known} | ({name + MASK: is_known} if self.has_mask else {})

    def cut(self, name: str, recording: Recording, spans: Spans) -> Inputs:
        size = round(spans.seconds * spans.sample_rate)
        places = np.add.outer(np.round(np.multiply(spans.starts, spans.sample_rate)).astype(int), np.arange(size))
        return {
            key: np.pad(x, (0, size))[places] for key, x in self.resampled(name, recording, spans.sample_rate).items()
        }


@dataclasses.dataclass(frozen=True)
class Computed(NamedArray):
    """An input that replaces another on the device, after `System.augment`, such as a changed waveform's spectrogram.

    Attributes:
        function: Maps a batch of the other input to a batch of this one.
        of: The other input's name.
    """

    function: Callable[[Any], Any]
    of: str


class ExtraInputs(NamedTuple):
    """Inputs from outside the data set, of which each training example gets a random row.

    Attributes:
        inputs: Arrays with a row per window.
        digest: A hash by which a run knows them without their path.
        weights: How often each row is drawn. By default, all are alike.
        folds: With `weights`, each row's fold, or "". A model gets only the rows of the folds that it trains on.
        marks: Those of the recordings in each fold, for the run's record of what it was trained on.
    """

    inputs: Inputs
    digest: str
    weights: np.ndarray | None = None
    folds: np.ndarray | None = None
    marks: Mapping[str, Sequence[str]] = {}

    def draw(self, picks: np.ndarray, folds: Collection[str]) -> Inputs:
        """Returns a row for each of the random numbers below 2**31, for a model that trains on the given folds."""
        if self.weights is None:
            return {key: value[picks % len(value)] for key, value in self.inputs.items()}
        bounds = (self.weights * (self.folds is None or np.isin(self.folds, ["", *folds]))).cumsum()
        rows = np.searchsorted(bounds, picks / 2**31 * bounds[-1], side="right")
        return {key: value[rows] for key, value in self.inputs.items()}


@dataclasses.dataclass(frozen=True)
class OtherSound(NamedArray):
    """A random window of `--other_sounds`, for `System.augment`. Its arrays are `<name>_<the front end's key>`.

    Attributes:
        read: Reads that folder, in place of the front end.
    """

    read: Callable[[Path], ExtraInputs] | None = None


def heart_states(rate: float = 50) -> PerFrame:
    """Returns the labels of `hsjax.data.STATES`: 1 S1, 2 systole, 3 S2, 4 diastole, and 0 where there is none."""
    return PerFrame(lambda recording, times: states_at(recording.segments, times), rate, is_label=True)


class Arrays:
    """What a front end or a system declares, and each step from a recording to the network's arguments."""

    def __init__(self, declared: Mapping[str, NamedArray]) -> None:
        if wrong := [name for name, array in declared.items() if not isinstance(array, NamedArray)]:
            raise InputError(f"arrays(): {wrong[0]!r} must be a PerSample, PerFrame, PerRecording or the like")
        self.declared = dict(declared)
        self.channels = {name: array for name, array in self.of(PerSample).items() if not array.is_label}
        self.facts = {name: array for name, array in self.of(PerRecording).items() if not array.is_label}
        whole = {*self.channels, *self.facts, *self.of(Computed), *self.of(OtherSound)}
        self.windowed: dict[str, Any] = {name: array for name, array in declared.items() if name not in whole}

    def of(self, kind: type[Kind]) -> dict[str, Kind]:
        """Returns the arrays of one kind."""
        return {name: array for name, array in self.declared.items() if isinstance(array, kind)}

    @property
    def channel_keys(self) -> list[str]:
        """The front end's keyword arguments."""
        return _keys(self.channels)

    @property
    def frame_keys(self) -> list[str]:
        """The arrays that are cut on the host, and have time as their first axis."""
        return _keys({name: a for name, a in self.windowed.items() if isinstance(a, PerFrame | PerSample)})

    @property
    def windowed_inputs(self) -> list[str]:
        """The arrays that are cut on the host, and go to the network."""
        return _keys({name: array for name, array in self.windowed.items() if not array.is_label})

    def cut(self, recording: Recording, spans: Spans, *, labels: bool) -> Inputs:
        """Returns the arrays that are cut on the host, with a row per window."""
        parts = (a.cut(name, recording, spans) for name, a in self.windowed.items() if labels or not a.is_label)
        return {key: value for part in parts for key, value in part.items()}

    def of_recording(self, info: RecordInfo) -> Inputs:
        """Returns the network's inputs that come from a recording's metadata."""
        return {name: _numbers(array.read(info), name, info) for name, array in self.facts.items()}

    def of_folder(self, folder: Path, read: Callable[[Path], ExtraInputs] | None = None) -> ExtraInputs | None:
        """Reads `--other_sounds`, if they are wanted. `read` is the default way."""
        for name, array in self.of(OtherSound).items():
            if reader := array.read or read:
                extras = reader(folder)
                return extras._replace(inputs={f"{name}_{key}": value for key, value in extras.inputs.items()})
        return None

    def arguments(self, inputs: Inputs) -> Inputs:
        """Returns what the network is called with: a batch without its labels and other sounds, and all computed."""
        labels = _keys({name: array for name, array in self.declared.items() if array.is_label})
        others = tuple(f"{name}_" for name in self.of(OtherSound))
        computed = {name: array for name, array in self.of(Computed).items() if array.of in inputs}
        dropped = {*labels, *(array.of for array in computed.values())}
        kept = {key: value for key, value in inputs.items() if key not in dropped and not key.startswith(others)}
        return kept | {name: array.function(inputs[array.of]) for name, array in computed.items()}


def _keys(arrays: Mapping[str, NamedArray]) -> list[str]:
    return [key for name, a in arrays.items() for key in [name, name + MASK][: 1 + getattr(a, "has_mask", False)]]


def _numbers(values: Any, name: str, info: RecordInfo, *, may_be_nan: bool = False) -> np.ndarray:
    """Returns an array in the precision that JAX computes in."""
    x = np.asarray(values)
    if x.dtype.kind not in "biuf":
        raise InputError(f"{info.name}: {name!r} must hold numbers, got {values!r:.60}")
    if np.isinf(x).any() or (not may_be_nan and np.isnan(x).any()):
        raise InputError(f"{info.name}: {name!r} is not finite")
    return x.astype(np.float32 if x.dtype.kind == "f" else np.int32) if x.dtype.itemsize > 4 else x
