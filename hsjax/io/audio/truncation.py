"""Signs that a stream was cut short, which FFmpeg passes over."""

import os
from pathlib import Path

_LONGEST_OGG_PAGE = 65_307
_AFTER_LAST_BLOCK = 32  # Bytes that a whole Matroska stream can have beyond its last packet.
# Layer III, for MPEG-1 and for the later versions.
_MP3_KILOBITS = (
    (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0),
    (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0),
)


def mp3_states_its_length(path: Path) -> bool:
    """Without a tag in the first frame, FFmpeg's length is a guess from the first frames' bit rate."""
    with open(path, "rb") as file:
        header = file.read(10)
        tag_size = sum(byte << 7 * place for place, byte in enumerate(header[:5:-1]))
        file.seek(10 + tag_size if header.startswith(b"ID3") else 0)
        frame = file.read(64)
    for mark, offset in (b"Xing", 8), (b"Info", 8), (b"VBRI", 14):
        if mark in frame:
            return any(frame[frame.index(mark) + offset :][:4])  # A streaming encoder leaves the count of frames at 0.
    return False


def ogg_ends_within_a_page(path: Path) -> bool:
    """Ogg states no length, but each page states its own."""
    with open(path, "rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - _LONGEST_OGG_PAGE))
        _, mark, page = file.read().rpartition(b"OggS\0")
    page = mark + page
    return bool(mark) and (len(page) < 27 or len(page) < 27 + page[26] + sum(page[27 : 27 + page[26]]))


def ends_within_a_frame(path: Path, format_name: str, last_packet: bytes, last_byte: int) -> bool:
    """Judges a stream that states no length, by its last packet and where that ends."""
    if format_name == "mp3" and len(last_packet) >= 4 and last_packet[0] == 0xFF and last_packet[1] & 0xE6 == 0xE2:
        version, rate_index = last_packet[1] >> 3 & 3, last_packet[2] >> 2 & 3
        rate = (44100, 48000, 32000, 1)[rate_index] / (4, 1, 2, 1)[version]
        size = (144 if version == 3 else 72) * 1000 * _MP3_KILOBITS[version != 3][last_packet[2] >> 4] // rate
        return len(last_packet) < size
    return format_name in ("matroska", "flac", "amr") and path.stat().st_size - last_byte > _AFTER_LAST_BLOCK
