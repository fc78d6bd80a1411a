"""Telling whether recordings are among those that a model was trained on, by their audio.

A recording's mark is the hash of its samples, a colon, and its landmarks.
"""

import collections
import contextlib
from collections.abc import Iterable, Sequence
from pathlib import Path

from hsjax.data.copies.landmarks import band_and_peaks, find_copies, landmarks_of
from hsjax.data.identity import Entry, entries_of, hash_json
from hsjax.data.records import Recording
from hsjax.errors import InputError
from hsjax.io.storage import cache_folder
from hsjax.io.versioned import read_json, write_json
from hsjax.parallel import spread

_LANDMARKS: dict[str, str] = {}  # By the hash of the samples.


def marks_of(recordings: Sequence[Recording], indices: Iterable[int], cache: Path | None = None) -> list[str]:
    """Returns the marks of the given recordings. A process computes each once, unless `cache` has them already."""
    entries = entries_of(recordings)
    digests = {index: entries[index].audio_digest() for index in indices}
    path = cache and cache_folder(cache, "landmarks") / f"{hash_json(sorted(digests.values()))}.json"
    if path and not _LANDMARKS.keys() >= set(digests.values()):
        with contextlib.suppress(InputError):  # Absent or damaged.
            _LANDMARKS.update(read_json(path)["landmarks"])
    missing = {digest: entries[index] for index, digest in digests.items() if digest not in _LANDMARKS}
    _LANDMARKS.update(zip(missing, [call.result() for call in spread(_landmarks, missing.values())], strict=True))
    if path and missing:
        with contextlib.suppress(InputError):  # Another run may be writing the same file.
            write_json(path, {"landmarks": {digest: _LANDMARKS[digest] for digest in digests.values()}})
    return [f"{digest}:{_LANDMARKS[digest]}" for digest in digests.values()]


def matching(marks: Sequence[str], others: Sequence[str] | None = None) -> set[tuple[int, int]]:
    """Returns the pairs of indices whose recordings share audio: across two lists, or within one in both orders."""
    ours = [mark.partition(":") for mark in marks]
    theirs = ours if others is None else [mark.partition(":") for mark in others]
    places = collections.defaultdict(list)
    for index, (digest, _, _) in enumerate(theirs):
        places[digest].append(index)
    pairs = {(index, other) for index, (digest, _, _) in enumerate(ours) for other in places.get(digest, ())}
    copies = find_copies([own[-1] for own in ours], None if others is None else [own[-1] for own in theirs])
    pairs |= {(copy.first, copy.second) for copy in copies if copy.is_certain or copy.is_whole_clip}
    return pairs if others is not None else {pair for a, b in pairs if a != b for pair in ((a, b), (b, a))}


def _landmarks(entry: Entry) -> str:
    return landmarks_of(*band_and_peaks(entry.store[entry.index]))
