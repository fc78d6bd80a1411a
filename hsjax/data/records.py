"""What every data set is made of: tasks, recordings and their metadata."""

import bisect
import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from hsjax.compat.moved_names import keep_moved_names
from hsjax.errors import InputError
from hsjax.io.audio.aligned import SOUND

DEVELOPMENT_FOLDS = ("0", "1", "2", "3", "4")
PATIENT_PREFIX = "patient "  # Of the group of a user's recording whose patient is known.
MISSING = "missing"  # The subgroup of a recording that has no value.
_MOST_SUBGROUPS = 6


@dataclasses.dataclass(frozen=True)
class Task:
    """What a model predicts for each subject: one of some classes, or a number.

    Attributes:
        name: Its key in `RecordInfo.labels`.
        classes: The possible answers. A regression has none: its labels are numbers.
        positive: The class that means disease, if there is just one.
        weights: Each class's weight in the weighted accuracy, if the task is scored so.
        is_primary: Whether it counts as much as a data set's first task. Otherwise `--secondary_weight` applies to it.
        is_per_frame: Whether each frame has a label, which `Recording.segments` gives, in place of each subject.
    """

    name: str
    classes: tuple[str, ...] = ()
    positive: str | None = None
    weights: tuple[float, ...] | None = None
    is_primary: bool = dataclasses.field(default=False, compare=False, repr=False)
    is_per_frame: bool = dataclasses.field(default=False, repr=False)

    @property
    def is_numeric(self) -> bool:
        """Whether it is a regression."""
        return not self.classes


DIAGNOSIS = Task("diagnosis", ("normal", "abnormal"), positive="abnormal")
VALVE = Task("valve", ("N", "AS", "MR", "MS", "MVP"))
MURMUR = Task("murmur", ("Present", "Unknown", "Absent"), positive="Present", weights=(5, 3, 1))
OUTCOME = Task("outcome", ("Abnormal", "Normal"), positive="Abnormal", weights=(5, 1))
STATES = Task("states", ("S1", "systole", "S2", "diastole"), is_per_frame=True)


@dataclasses.dataclass(frozen=True)
class RecordInfo:
    """Everything known about a recording but its signals. Empty text and NaN mean unknown.

    Attributes:
        name: Unique in the data set.
        subject: What is scored. Recordings of one subject share labels and get one prediction.
        labels: The class name, or a regression's number, by task name. A missing label has no entry.
        group: Subjects that may be related. A group stays in one fold and is resampled whole.
        fold: One of `DEVELOPMENT_FOLDS`, "test" or "excluded".
        source: The site or device.
        site: The auscultation point.
        audible: Whether the subject's murmur is audible in this recording.
        systolic_timing: When in systole the subject's murmur sounds.
        diastolic_timing: When in diastole it sounds.
        murmur_grade: That of the subject's murmur: `soft` for I or II, and `loud` above.
        is_loudest_site: Whether the murmur is loudest in this recording.
        columns: Further facts, such as covariates, by their heading in lower case. A numeric column holds floats, any
            other holds text, and a missing value has no entry.
    """

    name: str
    subject: str = ""
    labels: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    group: str = ""
    fold: str = ""
    source: str = ""
    site: str = ""
    audible: bool = False
    systolic_timing: str = ""
    diastolic_timing: str = ""
    age: str = ""
    sex: str = ""
    height_cm: float = math.nan
    weight_kg: float = math.nan
    pregnant: bool = False
    murmur_grade: str = ""
    is_loudest_site: bool = False
    columns: Mapping[str, str | float] = dataclasses.field(default_factory=dict, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"columns": {}} | state)  # A pickle of 0.1 or 0.2 has none.

    def __eq__(self, other: object) -> bool:
        """Compares every field, and counts two NaNs as equal."""
        if not isinstance(other, RecordInfo):
            return NotImplemented
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in dataclasses.fields(self))
        return all(ours == theirs or (ours != ours and theirs != theirs) for ours, theirs in pairs)


@dataclasses.dataclass(frozen=True, eq=False)
class Recording:
    """A heart sound and what came with it.

    Attributes:
        info: Labels and metadata.
        audio: Mono float32 samples.
        sample_rate: Their rate in Hz.
        segments: Rows of start, end (in seconds) and state: 1 S1, 2 systole, 3 S2, 4 diastole. They may leave gaps.
        ecg: A synchronous ECG at the same rate, NaN where invalid; or empty.
        channels: Further float32 signals with the rate and length of `audio`, NaN where invalid, by their name in
            lower case. `channel` reads these and `ecg` alike.
    """

    info: RecordInfo
    audio: np.ndarray
    sample_rate: int
    segments: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 3), np.float32))
    ecg: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, np.float32))
    channels: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        channels = {name.lower(): np.asarray(samples, np.float32) for name, samples in self.channels.items()}
        if SOUND in channels or len(channels) < len(self.channels):
            raise InputError(
                f"{self.info.name}: its channels {list(self.channels)} must differ from each other and from {SOUND!r}"
            )
        object.__setattr__(self, "channels", channels)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"channels": {}} | state)  # An older pickle has none.

    def _signals(self) -> dict[str, np.ndarray]:
        return {SOUND: self.audio, **({"ecg": self.ecg} if len(self.ecg) else {}), **self.channels}

    def has_channel(self, name: str) -> bool:
        """Tells whether `channel` knows this name."""
        return name.lower() in self._signals()

    def channel(self, name: str) -> np.ndarray:
        """Returns a signal with the length of `audio`, by its name in any case: `sound`, `ecg` or one of `channels`."""
        if (samples := self._signals().get(name.lower())) is None:
            raise InputError(f"{self.info.name}: has no channel {name!r}; it has {', '.join(self._signals())}")
        if samples.shape == self.audio.shape:
            return samples
        if name.lower() in self.channels:
            raise InputError(
                f"{self.info.name}: the channel {name!r} has the shape {samples.shape}, and the sound "
                f"{self.audio.shape}; they must be equal"
            )
        # The `ecg` field starts with the sound, but comes from a file of its own that may end elsewhere.
        missing = np.full(max(len(self.audio) - len(samples), 0), np.nan, np.float32)
        return np.concatenate([samples[: len(self.audio)], missing])

    def __repr__(self) -> str:
        parts = [f"{len(self.audio) / (self.sample_rate or math.nan):.1f} s at {self.sample_rate} Hz"]
        parts += [f"{task}={label!r}" for task, label in self.info.labels.items()]
        parts += [f"{len(self.segments)} segments"] * bool(len(self.segments)) + ["with ECG"] * bool(len(self.ecg))
        parts += [f"channel {name!r}" for name in self.channels]
        return f"<Recording {self.info.name!r}: {', '.join(parts)}>"


@dataclasses.dataclass(frozen=True)
class LazyRecordings(Sequence[Recording]):
    """Recordings that are read on demand, each by its index."""

    read: Callable[[int], Recording]
    indices: Sequence[int]

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, index: Any) -> Any:
        return (
            LazyRecordings(self.read, self.indices[index])
            if isinstance(index, slice)
            else self.read(self.indices[index])
        )


def by_subject(infos: Sequence[RecordInfo], indices: Sequence[int] | np.ndarray) -> list[list[int]]:
    """Gathers the given recordings' indices by subject, in order of first appearance."""
    subjects: dict[str, list[int]] = {}
    for index in indices:
        subjects.setdefault(infos[index].subject, []).append(int(index))
    return list(subjects.values())


def count_recordings(groups: Sequence[str]) -> str:
    """Counts a user's recordings and their patients apart, given each recording's group.

    Examples:
        >>> count_recordings(["patient 1", "patient 1", "patient 2", "x.wav"])
        '4 recordings of 2 patients, and 1 of them of no known patient'
    """
    known = [group for group in groups if group.startswith(PATIENT_PREFIX)]
    if not known:
        return f"{len(groups)} recordings of no known patient"
    rest = f", and {len(groups) - len(known)} of them of no known patient" if len(known) < len(groups) else ""
    return f"{len(groups)} recordings of {len(set(known))} patients{rest}"


def number_names(numbers: Sequence[float]) -> dict[float, str]:
    """Writes whole numbers in full, and others with six digits, or as many more as it takes to tell them apart.

    Examples:
        >>> list(number_names([4100201.0, 1 / 3]).values()), list(number_names([1.0000001, 1.0]).values())
        (['4100201', '0.333333'], ['1.0000001', '1'])
    """
    for digits in range(6, 18):
        names = {n: f"{n:.0f}" if float(n).is_integer() else f"{n:.{digits}g}" for n in numbers}
        if len(set(names.values())) == len(names):
            break
    return names


def subgroup_values(infos: Sequence[RecordInfo], name: str) -> list[str]:
    """Returns each recording's value in a column, as text. Over six different numbers are cut at the tertiles.

    Pass a whole data set's infos, so that every fold gets the same ranges.

    Examples:
        >>> infos = [RecordInfo(str(age), columns={"age": age}) for age in range(20, 65, 5)]
        >>> subgroup_values([*infos, RecordInfo("unknown")], "age")[::3]
        ['20 to 30', '35 to 45', '50 to 60', 'missing']
    """
    values = [info.columns.get(name.lower()) for info in infos]
    pairs = {(info.subject or info.name, value) for info, value in zip(infos, values, strict=True)}
    numbers = np.array([value for _, value in pairs if value is not None and not isinstance(value, str)], float)
    distinct = np.unique(numbers)
    tops = distinct
    if len(distinct) > _MOST_SUBGROUPS:
        tops = np.unique(np.quantile(numbers, [1 / 3, 2 / 3, 1], method="inverted_cdf"))
        if len(tops) == 1:  # Most subjects share the largest value.
            tops = distinct[-2:]
    bottoms = distinct[np.searchsorted(distinct, [-np.inf, *tops[:-1]], side="right")] if len(tops) else tops
    names = number_names([*bottoms, *tops])
    ranges = [names[a] if a == b else f"{names[a]} to {names[b]}" for a, b in zip(bottoms, tops, strict=True)]
    edges = tops.tolist()
    return [MISSING if v is None else v if isinstance(v, str) else ranges[bisect.bisect_left(edges, v)] for v in values]


__getattr__ = keep_moved_names(__name__)
