"""A data set, and what tells it from every other."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

from hsjax.data.content import Entry, Recordings, entries_of, identify
from hsjax.data.records import RecordInfo, Recording, Task
from hsjax.errors import InputError

_FROM_CONTENT = "from the content"


class _Content(NamedTuple):
    tasks: tuple[Task, ...]
    infos: tuple[RecordInfo, ...]
    entries: tuple[Entry, ...]
    covariates: tuple[str, ...]

    def is_same(self, other: "_Content") -> bool:
        return self == other or identify(*self) == identify(*other)


@dataclasses.dataclass(frozen=True, eq=False)
class Dataset:
    """Labelled recordings.

    Attributes:
        name: As given to `--dataset`.
        tasks: What is labelled. The first is the main task.
        infos: Each recording's metadata, in memory. It overrides the `info` that a recording came with.
        recordings: The recordings in the same order, read on demand.
        fingerprint: A hash of the files, or a text of your own. By default, and after an edit, it is the `identity`.
        former_fingerprint: Computes the hash that runs stored while libsndfile decoded MP3 and OGG files.
        covariates: The keys of `RecordInfo.columns` that a model reads.
        subgroups: Those by which the scores are broken down.
        windows_fingerprints: Computes the hashes that runs stored while Windows sorted the files its own way.
    """

    name: str
    tasks: tuple[Task, ...]
    infos: Sequence[RecordInfo]
    recordings: Sequence[Recording]
    fingerprint: str = _FROM_CONTENT
    former_fingerprint: Callable[[], str] | None = dataclasses.field(default=None, repr=False)
    covariates: tuple[str, ...] = ()
    subgroups: tuple[str, ...] = ()
    windows_fingerprints: Callable[[], Sequence[str]] | None = dataclasses.field(default=None, repr=False, kw_only=True)
    # The fingerprint and the content that it stands for. `dataclasses.replace` hands it on, which reveals an edit.
    _origin: tuple[str, _Content] | None = dataclasses.field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        def put(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        infos, recordings = self.infos, self.recordings
        if len(recordings) not in (len(infos), 0):  # Without recordings it can still be split into folds.
            raise InputError(f"{self.name}: has {len(infos)} infos and {len(recordings)} recordings; give one of each")
        if not isinstance(recordings, list | tuple):
            put("recordings", Recordings(entries_of(recordings), infos))
        elif any(r.info is not info for r, info in zip(recordings, infos, strict=False)):
            put("recordings", [dataclasses.replace(r, info=info) for r, info in zip(recordings, infos, strict=True)])
        content = self._content()
        if self._origin:
            fingerprint, before = self._origin
            if fingerprint != self.fingerprint or not before.is_same(content):
                put("fingerprint", _FROM_CONTENT if fingerprint == self.fingerprint else self.fingerprint)
                put("former_fingerprint", None)
                put("windows_fingerprints", None)
        if self.fingerprint == _FROM_CONTENT:
            put("fingerprint", identify(*content))
        put("_origin", (self.fingerprint, content))

    def _content(self) -> _Content:
        entries = tuple(entries_of(self.recordings))
        return _Content(tuple(self.tasks), tuple(self.infos), entries, tuple(self.covariates))

    @property
    def digests(self) -> tuple[str, ...]:
        """A hash per recording of its samples, rate and segments. No recording is read for it twice."""
        return tuple(entry.digest() for entry in entries_of(self.recordings))

    @property
    def identity(self) -> str:
        """A hash of all that training reads: the tasks, the metadata, the covariates and the recordings."""
        return identify(*self._content())

    def matches(self, fingerprint: str) -> bool:
        """Tells whether a stored run was trained on this data, given the hash that it stored."""
        if fingerprint == self.identity:
            return True
        is_known = (
            fingerprint == self.fingerprint
            or (self.former_fingerprint is not None and fingerprint == self.former_fingerprint())
            or (self.windows_fingerprints is not None and fingerprint in self.windows_fingerprints())
        )
        return is_known and self._origin is not None and self._origin[1].is_same(self._content())

    def without_annotations(self) -> "Dataset":
        """Drops the segments that only some copies of CinC 2016 have, so that every copy trains the same model."""
        entries = entries_of(self.recordings)
        if all(entry.annotation is None for entry in entries):
            return self
        plain = [dataclasses.replace(entry, annotation=None) for entry in entries]
        return dataclasses.replace(self, recordings=Recordings(plain, self.infos))
