"""Opening WAV files whose length fields are wrong."""

import io
import os
import re
import struct
from pathlib import Path
from typing import Any

_LARGEST = 0xFFFFFFFF


class MendedFile(io.FileIO):
    """A file for reading. If a streaming recorder left a WAV's lengths unset, it reads as if they were right.

    Attributes:
        missing_seconds: Audio that a WAV's header promises and the file lacks.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "rb")
        self.name = ""  # Decoders must go by the content: soundfile would take ".raw" as a format.
        self._patches: dict[int, int] = {}
        self.missing_seconds = 0.0
        self._inspect()
        self.seek(0)

    def readinto(self, buffer: Any) -> int:
        start, count = self.tell(), super().readinto(buffer) or 0
        for offset, byte in self._patches.items():
            if start <= offset < start + count:
                buffer[offset - start : offset - start + 1] = bytes([byte])
        return count

    def _inspect(self) -> None:
        size, header = os.fstat(self.fileno()).st_size, self.read(12)
        if header[:4] not in (b"RIFF", b"RF64") or header[8:] != b"WAVE":
            return
        riff_size, bytes_per_second, long_sizes = int.from_bytes(header[4:8], "little"), 0, None
        while len(chunk := self.read(8)) == 8 and chunk[:4] != b"data":
            length, start, body = int.from_bytes(chunk[4:], "little"), self.tell(), self.read(16).ljust(16, b"\0")
            if chunk[:4] == b"fmt ":
                bytes_per_second = int.from_bytes(body[8:12], "little")
            elif chunk[:4] == b"ds64":
                long_sizes = start, *struct.unpack("<QQ", body)
            self.seek(start + length + length % 2)
        if chunk[:4] != b"data" or len(chunk) < 8:
            return
        start, declared = self.tell(), int.from_bytes(chunk[4:], "little")
        if long_sizes:
            _, riff_size, declared = long_sizes
        present = size - start
        if declared > present and not _is_placeholder(declared) and riff_size + 8 > size:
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
            self._patch(long_sizes[0], struct.pack("<QQ", size - 8, present))
        else:
            self._patch(4, struct.pack("<I", min(size - 8, _LARGEST)))
            self._patch(start - 4, struct.pack("<I", min(present, _LARGEST)))

    @staticmethod
    def _is_chunk(start: bytes, room: int) -> bool:
        """Tells metadata after the samples from more samples."""
        is_named = re.match(rb"[A-Za-z_][\w ]{3}", start) and int.from_bytes(start[4:8], "little") <= room
        return bool(is_named) or start.startswith((b"ID3", b"LIST")) or (start.startswith(b"TAG") and room <= 129)

    def _patch(self, offset: int, content: bytes) -> None:
        self._patches |= dict(enumerate(content, start=offset))


def _is_placeholder(length: int) -> bool:
    """Recorders that cannot seek back write a huge round number, or that less the header."""
    return length >= 0x7FFF0000 or (length > 1 << 27 and -length % (1 << 28) <= 1 << 12)
