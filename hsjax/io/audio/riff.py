"""Uncompressed WAV files, whose length fields are often wrong.

FFmpeg would stop where a field says, or else read trailing tags as samples.
"""

import os
import re
import struct
from pathlib import Path

import numpy as np

from hsjax.io.audio.length_repair import PatchedFile, is_placeholder
from hsjax.io.limits import RATES, check_size, truncated

_LARGEST = 0xFFFFFFFF
_UNCOMPRESSED = 1, 3, 6, 7, 0xFFFE  # Integer, float, A-law, μ-law, extensible.


def decode(path: Path) -> tuple[np.ndarray, int] | None:
    """Returns None for a whole file that FFmpeg must decode."""
    with _MendedFile(path) as file:
        if file.missing_seconds:
            check_size(path, RATES[0], file.missing_seconds)
            raise truncated(path, f"its last {file.missing_seconds:.3g} s are missing")
        if not file.has_samples:
            raise truncated(path, "it ends before its samples")
        return file.decode() if file.codec in _UNCOMPRESSED else None


class _MendedFile(PatchedFile):
    """If a streaming recorder left the lengths unset, or miscounted its header, it reads as if they were right.

    Attributes:
        missing_seconds: Audio that the header promises and the file lacks.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.missing_seconds, self.codec, self.has_samples = 0.0, 0, False
        self._inspect()

    def _inspect(self) -> None:
        size, header = os.fstat(self.fileno()).st_size, self.read(12)
        riff_size, bytes_per_second, long_sizes = int.from_bytes(header[4:8], "little"), 0, None
        while len(chunk := self.read(8)) == 8 and chunk[:4] != b"data":
            length, start, body = int.from_bytes(chunk[4:], "little"), self.tell(), self.read(16).ljust(16, b"\0")
            if chunk[:4] == b"fmt ":
                self.codec, bytes_per_second = struct.unpack("<H6xI", body[:12])
            elif chunk[:4] == b"ds64":
                long_sizes = start, *struct.unpack("<QQ", body)
            self.seek(start + length + length % 2)
        if chunk[:4] != b"data" or len(chunk) < 8:
            return
        start, declared = self.tell(), int.from_bytes(chunk[4:], "little")
        if long_sizes:
            _, riff_size, declared = long_sizes
        present, self.has_samples = size - start, True
        if declared > size and not is_placeholder(declared) and riff_size + 8 > size:
            self.missing_seconds = (declared - present) / max(bytes_per_second, 1)
            return
        if declared <= present:
            self.seek(start + declared)
            rest = self.read(9)
            if (
                len(rest) < 9
                or self._is_chunk(rest, present - declared)
                or self._is_chunk(rest[1:], present - declared)
            ):
                present = declared
        if long_sizes:
            self.patch(long_sizes[0], struct.pack("<QQ", size - 8, present))
        else:
            self.patch(4, struct.pack("<I", min(size - 8, _LARGEST)))
            self.patch(start - 4, struct.pack("<I", min(present, _LARGEST)))

    @staticmethod
    def _is_chunk(start: bytes, room: int) -> bool:
        """Tells metadata after the samples from more samples."""
        is_named = re.match(rb"[A-Za-z_][\w ]{3}", start) and int.from_bytes(start[4:8], "little") <= room
        return bool(is_named) or start.startswith((b"ID3", b"LIST")) or (start.startswith(b"TAG") and room <= 129)
