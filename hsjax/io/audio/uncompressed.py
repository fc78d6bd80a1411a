"""WAV and AIFF files, read as if their length fields were right.

Recorders that stream leave those fields unset or wrong. FFmpeg would refuse such a file, stop where a field says, or
read trailing tags as samples.
"""

import os
import re
import struct
from pathlib import Path
from typing import Any

import numpy as np

from hsjax.errors import require
from hsjax.io.limits import RATES, check_size, truncated
from hsjax.io.storage import UnnamedFile

_LARGEST = 0xFFFFFFFF
_UNCOMPRESSED = 1, 3, 6, 7, 0xFFFE  # Integer, float, A-law, μ-law, extensible.
_SOX_PLACEHOLDER = 0x7F000000
_OFFSET_FIELDS = 8  # They open the chunk of samples.


class _PatchedFile(UnnamedFile):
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


def _is_placeholder(length: int) -> bool:
    """Tells whether a length is the huge round number, perhaps minus the header, that a streaming recorder writes."""
    return length >= 0x7FFF0000 or (length > 1 << 27 and -length % (1 << 28) <= 1 << 12)


def decode_wav(path: Path) -> tuple[np.ndarray, int] | None:
    """Returns a WAV file's `(time, channels)` and rate, or None if it is whole but compressed."""
    with _RepairedWav(path) as file:
        if file.missing_seconds:
            check_size(path, RATES[0], file.missing_seconds)
            raise truncated(path, f"its last {file.missing_seconds:.3g} s are missing")
        if not file.has_samples:
            raise truncated(path, "it ends before its samples")
        return file.decode() if file.codec in _UNCOMPRESSED else None


class _RepairedWav(_PatchedFile):
    """A WAV file that reads as if its lengths were right, where a recorder left them unset or miscounted.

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
        if declared > size and not _is_placeholder(declared) and riff_size + 8 > size:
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


def decode_aiff(path: Path) -> tuple[np.ndarray, int] | None:
    """Returns `(time, channels)` and the rate of an AIFF file that states no length, and None for any other."""
    with _PatchedFile(path) as file:
        size, form_size = os.fstat(file.fileno()).st_size, int.from_bytes(file.read(12)[4:8])
        while len(chunk := file.read(8)) == 8 and chunk[:4] != b"SSND":
            file.seek(int.from_bytes(chunk[4:]) + chunk[7] % 2, os.SEEK_CUR)
        stated, start = int.from_bytes(chunk[4:]), file.tell()
        is_unset = stated <= _OFFSET_FIELDS or abs(stated - _SOX_PLACEHOLDER) < 1 << 12 or _is_placeholder(stated)
        if len(chunk) < 8 or not is_unset or form_size + 8 == size or not start < size < 1 << 32:
            return None
        file.patch(4, struct.pack(">I", size - 8))
        file.patch(start - 4, struct.pack(">I", size - start))
        return file.decode()
