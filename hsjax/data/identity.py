"""The identity of a recording and that of a data set, and recordings that remember theirs while they stay on disk.

A recording's identity is its rate with the hashes of its samples, its segments and its `channels`. A data set's is a
hash of those, of its tasks and of its metadata. Runs and caches store them, so the formulas must not change.
"""

import dataclasses
import functools
import hashlib
import json
import weakref
from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from hsjax.data.checks import load_recording
from hsjax.data.records import LazyRecordings, RecordInfo, Recording, Task
from hsjax.io import notices

MIN_SECONDS = 1.0  # Of a user's recording.
_CHANNEL = " channel "  # Begins each channel's part of an identity.
_IDENTITIES: weakref.WeakKeyDictionary[Recording, str] = weakref.WeakKeyDictionary()


def hash_json(value: Any) -> str:
    """Hashes plain values, NumPy's scalars among them, to the same text on every platform."""
    text = json.dumps(value, sort_keys=True, default=lambda item: item.item() if hasattr(item, "item") else str(item))
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def recording_identity(recording: Recording) -> str:
    """Returns the rate and the hashes of the samples, any segments and any `channels`. Each is hashed once."""
    if recording not in _IDENTITIES:
        sound = f"{recording.sample_rate}{_hash_of(recording.audio)}{_hash_of(recording.segments)}"
        _IDENTITIES[recording] = sound + _hash_channels(recording)
    return _IDENTITIES[recording]


def _hash_channels(recording: Recording) -> str:
    signals = ((name, recording.channel(name)) for name in sorted(recording.channels))
    # The bits of a NaN depend on the processor that computed it.
    return "".join(f"{_CHANNEL}{name}{_hash_of(np.where(np.isnan(x), np.nan, x))}" for name, x in signals)


def _hash_of(values: np.ndarray) -> str:
    return f" {hashlib.sha256(np.ascontiguousarray(values, '<f4').data).hexdigest()}" if len(values) else ""


@dataclasses.dataclass(eq=False)
class Entry:
    """A reference to one recording, which remembers its identity.

    Attributes:
        store: Recordings, which may be read on demand.
        index: This one's place among them.
        known_identity: Its `recording_identity`, once it has been read.
        annotation: Segments for a recording that is stored without any. They are no part of a data set's identity.
    """

    store: Sequence[Recording]
    index: int
    known_identity: str = ""
    annotation: np.ndarray | None = None

    def read(self, info: RecordInfo) -> Recording:
        """Returns the recording under the given metadata."""
        stored = self.store[self.index]
        segments = stored.segments if self.annotation is None else self.annotation
        return dataclasses.replace(stored, info=info, segments=segments)

    def identity(self) -> str:
        """Returns the `recording_identity`. The recording is read for it at most once."""
        self.known_identity = self.known_identity or recording_identity(self.store[self.index])
        return self.known_identity

    def digest(self, *, annotated: bool = True) -> str:
        """Shortens the identity to 32 characters, as the key of a cache. `annotated` also covers the annotation."""
        added = _hash_of(self.annotation) if annotated and self.annotation is not None else ""
        return hashlib.sha256((self.identity() + added).encode()).hexdigest()[:32]

    def sound_identity(self) -> str:
        """Returns the identity that the recording would have without its `channels`."""
        return self.identity().partition(_CHANNEL)[0]

    def audio_digest(self) -> str:
        """As `digest`, without the segments and channels, since a copy of a recording may lack them."""
        return hashlib.sha256(" ".join(self.identity().split()[:2]).encode()).hexdigest()[:32]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Recordings(Sequence[Recording]):
    """A data set's recordings, each read on demand and given the data set's metadata."""

    entries: Sequence[Entry]
    infos: Sequence[RecordInfo]

    def __len__(self) -> int:
        return len(self.entries)

    def __repr__(self) -> str:
        return f"<{len(self):,} recordings, read on demand>"

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return Recordings(self.entries[index], self.infos[index])
        return self.entries[index].read(self.infos[index])


def file_entry(path: Path, file_rate: int | None, channel: str = "", channels: Sequence[str] = ()) -> Entry:
    """Reads a user's file once, to check and hash it. The entry reads it again on demand, without its warnings."""
    first = load_recording(path, min_seconds=MIN_SECONDS, file_rate=file_rate, channel=channel, channels=channels)
    read = functools.partial(_read_again, path.absolute(), file_rate, channel, channels=tuple(channels))
    return Entry(LazyRecordings(read, range(1)), 0, recording_identity(first))


def _read_again(path: Path, file_rate: int | None, channel: str, _: int, channels: Sequence[str] = ()) -> Recording:
    with notices.unlogged():
        return load_recording(path, min_seconds=MIN_SECONDS, file_rate=file_rate, channel=channel, channels=channels)


def entries_of(recordings: Sequence[Recording]) -> Sequence[Entry]:
    """Returns an entry for each recording, without reading any."""
    if isinstance(recordings, Recordings):
        return recordings.entries
    if isinstance(recordings, list | tuple):
        return [Entry((recording,), 0) for recording in recordings]
    return [Entry(recordings, index) for index in range(len(recordings))]


def dataset_identity(
    tasks: Sequence[Task], infos: Sequence[RecordInfo], entries: Sequence[Entry], covariates: Sequence[str]
) -> str:
    """Hashes everything that training reads: the tasks, the metadata, the covariates and the recordings."""
    rows = [_facts(info, covariates) for info in infos]
    task_rows = [[t.name, t.classes, t.positive, t.weights and list(map(float, t.weights))] for t in tasks]
    return hash_json([task_rows, covariates, rows, [entry.digest(annotated=False) for entry in entries]])


def _facts(info: RecordInfo, covariates: Sequence[str]) -> dict[str, Any]:
    """Returns the metadata that training reads. Defaults are left out, so that a new field changes no identity."""
    facts: dict[str, Any] = {}
    for field in dataclasses.fields(info):
        value = getattr(info, field.name)
        if field.name in ("labels", "columns"):
            kept = value if field.name == "labels" else {name: value[name] for name in covariates if name in value}
            facts[field.name] = {name: float(item) if isinstance(item, Real) else item for name, item in kept.items()}
        elif value == value and value != field.default:
            # A TFDS cache holds numbers in 32 bits, and a platform without one must agree with it.
            facts[field.name] = float(np.float32(value)) if field.type is float else value
    return facts
