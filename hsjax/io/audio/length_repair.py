"""Reading uncompressed audio as if its length fields were right."""

from pathlib import Path
from typing import Any

import numpy as np

from hsjax.errors import require
from hsjax.io.limits import check_size
from hsjax.io.storage import UnnamedFile


class PatchedFile(UnnamedFile):
    """A file in which some bytes read differently. The disk's copy is not changed."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._path = path
        self._patches: dict[int, int] = {}

    def readinto(self, buffer: Any) -> int:
        start, count = self.tell(), super().readinto(buffer) or 0
        for offset, byte in self._patches.items():
            if start <= offset < start + count:
                buffer[offset - start : offset - start + 1] = bytes([byte])
        return count

    def patch(self, offset: int, content: bytes) -> None:
        """Lays bytes over the file's own."""
        self._patches |= dict(enumerate(content, start=offset))

    def decode(self) -> tuple[np.ndarray, int] | None:
        """Returns `(time, channels)` and the rate, or None if libsndfile cannot read it."""
        soundfile = require("soundfile", f"{self._path}: reading it")
        self.seek(0)
        try:
            with soundfile.SoundFile(self) as sound:
                check_size(self._path, sound.samplerate, sound.frames / sound.samplerate)
                return sound.read(dtype="float32", always_2d=True), sound.samplerate
        except soundfile.LibsndfileError:
            return None


def is_placeholder(length: int) -> bool:
    """Recorders that cannot seek back write a huge round number, or that less the header."""
    return length >= 0x7FFF0000 or (length > 1 << 27 and -length % (1 << 28) <= 1 << 12)
