"""The hashes by which releases 0.1 and 0.2 knew a data set.

Runs have stored `Dataset.identity` since 0.3. Before that they stored a fingerprint, which each kind of data set
computed in its own way. Those formulas are kept here, so that such a run still recognises its data and its cache.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hsjax.errors import require
from hsjax.io.audio.loading import kind_of, load_audio
from hsjax.io.lab_exports.channels import to_mono
from hsjax.io.storage import UnnamedFile, hash_files, sort_paths

NO_FINGERPRINT = "from the content"
# The hashes of the released folds. With these, a published data set's fingerprint covers its files alone.
RELEASED_FOLDS = {
    "cinc2016": "633d268ff6b3823242bf",
    "circor2022": "b6897305afb2d6e83026",
    "yaseen": "f9047c369f3e93837c09",
}
_NEW_IN_0_2 = ", murmur_grade='', is_loudest_site=False"  # In the `repr` of a `RecordInfo`.


def fingerprint_fields(dataset: Any, content: Any) -> dict[str, Any]:
    """Returns the values that a new `Dataset` must give its fingerprint fields.

    `_origin` pairs a fingerprint with the content that it stands for. `dataclasses.replace` copies it, which reveals an
    edit. An edited data set loses its fingerprints, and one without a fingerprint gets its identity as one.
    """
    fields: dict[str, Any] = {}
    fingerprint = dataset.fingerprint
    if dataset._origin:
        earlier_fingerprint, earlier_content = dataset._origin
        if fingerprint != earlier_fingerprint or not earlier_content.is_same(content):
            fields = {"former_fingerprint": None, "windows_fingerprints": None}
            fingerprint = NO_FINGERPRINT if fingerprint == earlier_fingerprint else fingerprint
    if fingerprint == NO_FINGERPRINT:
        fingerprint = content.identity()
    return fields | {"fingerprint": fingerprint, "_origin": (fingerprint, content)}


def has_fingerprint(dataset: Any, content: Any, stored: str) -> bool:
    """Tells whether a stored hash is one of a `Dataset`'s fingerprints, and nobody has changed its lists in place."""
    is_known = (
        stored == dataset.fingerprint
        or (dataset.former_fingerprint is not None and stored == dataset.former_fingerprint())
        or (dataset.windows_fingerprints is not None and stored in dataset.windows_fingerprints())
    )
    return is_known and dataset._origin[1].is_same(content)


def with_stored_fingerprint(dataset: Any, stored: str) -> Any:
    """Gives a `Dataset` the one of its fingerprints that a run stored, since that names the run's caches."""
    is_another = stored not in (dataset.fingerprint, dataset.identity) and dataset.matches(stored)
    return dataclasses.replace(dataset, fingerprint=stored) if is_another else dataset


def simulated_fingerprint_fields(recordings: Sequence[Any]) -> dict[str, Any]:
    """Returns the fingerprints of a simulated data set, that of 0.2 and that of 0.1, as arguments of `Dataset`."""
    former = functools.partial(_simulated_fingerprint, recordings, _NEW_IN_0_2)
    return {"fingerprint": _simulated_fingerprint(recordings), "former_fingerprint": former}


def _simulated_fingerprint(recordings: Sequence[Any], left_out: str = "") -> str:
    return _hash(b"".join(r.audio.tobytes() + repr(r.info).replace(left_out, "").encode() for r in recordings))


def windows_protocol_fingerprint(dataset: Any, names: list[str], seconds: float) -> str:
    """Returns the fingerprint of the windows that `--protocol=windows` cuts from a data set."""
    return _hash(repr((dataset.fingerprint, names, seconds)).encode())


def published_fingerprints_on_windows(files: Sequence[Path]) -> list[str]:
    """Returns a published data set's fingerprint with its files in the order of Windows, if they still exist."""
    return [hash_files(sort_paths(files, ignore_case=True))] if all(path.exists() for path in files) else []


@dataclasses.dataclass(frozen=True)
class FolderHashes:
    """The fingerprints of a user's folder.

    Attributes:
        infos: Each file's `RecordInfo`.
        signatures: Each file's rate and the SHA-256 of its samples, with a space between them.
    """

    infos: Mapping[Path, Any]
    signatures: Mapping[Path, str]

    def fields(self) -> dict[str, Any]:
        """Returns the fingerprints as arguments of `Dataset`."""
        fingerprint = self._hash(self.infos, self.signatures)
        return {"fingerprint": fingerprint, "former_fingerprint": self.former, "windows_fingerprints": self.on_windows}

    def former(self) -> str:
        """Returns the fingerprint as it was while libsndfile decoded MP3 and OGG files."""
        return self._hash(self.infos, self._former_signatures)

    def on_windows(self) -> list[str]:
        """Returns the other fingerprints: with the files in the order of Windows, and with the metadata of 0.1."""
        paths = sort_paths(self.infos, ignore_case=True)
        of_0_2 = [self._hash(paths, signatures) for signatures in (self.signatures, self._former_signatures)]
        return of_0_2 + [self._hash(order, self._former_signatures, _NEW_IN_0_2) for order in (self.infos, paths)]

    def _hash(self, paths: Iterable[Path], signatures: Mapping[Path, str], left_out: str = "") -> str:
        text = repr(([self.infos[path] for path in paths], [signatures[path] for path in paths]))
        return _hash(text.replace(left_out, "").encode())

    @functools.cached_property
    def _former_signatures(self) -> dict[Path, str]:
        return {path: _libsndfile_signature(path) or present for path, present in self.signatures.items()}


def first_release_readings(channel: str, columns: Mapping[str, str]) -> Iterator[dict[str, str]]:
    """Yields sets of options that may make a folder read as in 0.1, given the user's channel and named columns.

    That release averaged all channels, knew fewer headings for patients, and took no folder's name for a split.
    """
    for ignored in (), ("patient_column",), ("fold_column",):
        yield {"channel": channel or "mean"} | {name: "none" for name in ignored if not columns[name]}


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:20]


def _libsndfile_signature(path: Path) -> str:
    """Returns a lossy file's signature as libsndfile decodes it, which differs from FFmpeg's result by rounding.

    It is empty for any other file, and for one that libsndfile cuts short: a run that trained on that cannot go on.
    """
    if not path.is_file() or kind_of(path) in ("samples", "edf"):
        return ""
    soundfile = require("soundfile", f"{path}: comparing it with a stored run's data")
    try:
        with UnnamedFile(path) as file, soundfile.SoundFile(file) as sound:
            if sound.subtype.startswith(("PCM", "FLOAT", "DOUBLE")):
                return ""
            blocks, rate = [], sound.samplerate
            while len(block := sound.read(1 << 18, dtype="float32", always_2d=True)):
                blocks.append(block)
        audio, (present, present_rate) = to_mono(np.concatenate(blocks)), load_audio(path)
    except (soundfile.LibsndfileError, OSError, ValueError):
        return ""
    is_whole = abs(len(audio) / rate - len(present) / present_rate) < 0.25
    return f"{rate} {hashlib.sha256(np.ascontiguousarray(audio, '<f4').data).hexdigest()}" if is_whole else ""
