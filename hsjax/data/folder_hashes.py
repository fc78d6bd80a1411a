"""The fingerprints that stored runs hold of a user's folder."""

import dataclasses
import functools
import hashlib
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from hsjax.data.content import signature
from hsjax.data.records import RecordInfo, Recording
from hsjax.errors import require
from hsjax.io.audio.decoders import kind_of
from hsjax.io.audio.loading import load_audio
from hsjax.io.lab_exports.channels import to_mono
from hsjax.io.storage import UnnamedFile, sort_paths


@dataclasses.dataclass(frozen=True)
class FolderHashes:
    """Hashes each file's metadata and the signature of its samples."""

    infos: Mapping[Path, RecordInfo]
    signatures: Mapping[Path, str]

    def plain(self) -> str:
        """Returns the fingerprint."""
        return self._hash(self.infos, self.signatures)

    def former(self) -> str:
        """Returns it as it was while libsndfile decoded MP3 and OGG files."""
        return self._hash(self.infos, self._former_signatures)

    def on_windows(self) -> list[str]:
        """Returns both, with the files in the order of Windows."""
        paths = sort_paths(self.infos, ignore_case=True)
        return [self._hash(paths, signatures) for signatures in (self.signatures, self._former_signatures)]

    def _hash(self, paths: Iterable[Path], signatures: Mapping[Path, str]) -> str:
        content = [self.infos[path] for path in paths], [signatures[path] for path in paths]
        return hashlib.sha256(repr(content).encode()).hexdigest()[:20]

    @functools.cached_property
    def _former_signatures(self) -> dict[Path, str]:
        return {path: _former_signature(path) or present for path, present in self.signatures.items()}


def _former_signature(path: Path) -> str:
    """Two decoders of a lossy file differ by rounding. If libsndfile cut it short, a run on that cannot go on."""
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
    return signature(Recording(RecordInfo(""), audio, rate)) if is_whole else ""
