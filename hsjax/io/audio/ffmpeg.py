"""Compressed audio, and the sound of videos, decoded by FFmpeg.

The decoded samples give the length. A length field only helps to tell that a file was truncated.
"""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hsjax.errors import InputError, MissingPackage, require
from hsjax.io import notices
from hsjax.io.limits import check_size, check_unpacked, truncated
from hsjax.io.storage import UnnamedFile

_POINTING = "avisynth concat dash hls imf mlv sdp vapoursynth vobsub webm_dash_manifest"
_GUESSED = "amrnb amrwb sbg"  # Any bytes can pass for the first two, and the last is a script for a synthesiser.
_BY_SUFFIX = {".gsm": "gsm", ".g722": "g722"}  # They have no header, and just one rate.
_MARKS = b"RIFF", b"RF64", b"fLaC", b"OggS", b"FORM", b"caff", b"ftyp", b"\x1a\x45\xdf\xa3"
_EXACT_LENGTHS = {"aiff", "ape", "caf", "flac", "matroska", "mov", "tta", "w64", "wv"}
_VALUES_HELD = 1 << 25  # Beyond this many, the samples are first counted, so that too long a file fills no memory.
_MOST_LOST_SECONDS = 0.25
_MOST_EXPANSION = 1000  # Opus at its lowest bit rate shrinks stereo 500 times.
_LONGEST_OGG_PAGE = 65_307
_AFTER_LAST_BLOCK = 32  # Bytes that a whole Matroska stream can have beyond its last packet.
# Layer III, for MPEG-1 and for the later versions.
_MP3_KILOBITS = (
    (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0),
    (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0),
)


@dataclasses.dataclass
class _Progress:
    """What a pass through a file has met."""

    rate: int = 0
    count: int = 0
    longest_block: int = 0
    lost_seconds: float = 0.0
    ends_badly: bool = False
    last_time: float = 0.0  # Of any track.
    last_byte: int = 0
    last_packet: bytes = b""


def has_audio(path: Path) -> bool:
    """Tells whether FFmpeg finds a sound track, without decoding it."""
    try:
        with _opened(path) as container:
            return any(stream.codec_context and stream.codec_context.sample_rate for stream in container.streams.audio)
    except MissingPackage:
        raise
    except InputError:
        return False


def decode(path: Path) -> tuple[np.ndarray, int]:
    """Decodes the first sound track."""
    progress, blocks = _Progress(), []
    with _opened(path) as container:
        if not container.streams.audio:
            raise InputError(f"{path}: has no audio track")
        if len(container.streams.audio) > 1:
            notices.warn(path, f"has {len(container.streams.audio)} audio tracks, and only the first is read")
        for block in _blocks(path, container, progress):
            if progress.count * block.shape[1] <= _VALUES_HELD:
                blocks.append(block)
        if not progress.count:
            raise truncated(path, "none of its audio can be decoded")
        count = _checked_length(path, container, progress)
    check_unpacked(path, count * block[:1].nbytes, _MOST_EXPANSION)
    if sum(map(len, blocks)) < progress.count:
        with _opened(path) as container:
            blocks = list(_blocks(path, container, _Progress()))
    blocks.append(np.zeros((max(count - progress.count, 0), blocks[0].shape[1]), np.float32))
    return np.concatenate(blocks)[:count], progress.rate


@functools.cache
def _allowed_formats() -> str:
    import av

    names = av.formats_available - {*_POINTING.split(), *_GUESSED.split()}
    return ",".join(sorted(names))


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    av = require("av", f"{path}: reading it")
    # With no protocol allowed, nothing in a file can make FFmpeg open another file or a host.
    options = {"protocol_whitelist": "none", "format_whitelist": _allowed_formats()}
    # Before version 19, PyAV refuses a file for a title that is not UTF-8.
    lenient: dict[str, Any] = {"metadata_errors": "replace"} if int(av.__version__.partition(".")[0]) < 19 else {}
    with UnnamedFile(path) as file:
        start = file.read(8)
        file.seek(0)
        try:
            container = av.open(file, "r", _BY_SUFFIX.get(path.suffix.lower()), container_options=options, **lenient)
        except (av.FFmpegError, OSError, EOFError) as error:
            if start[:4] in _MARKS or start[4:] in _MARKS:
                raise truncated(path, str(getattr(error, "strerror", error))) from error
            raise InputError(f"{path}: not readable as audio") from error
        with container:
            try:
                yield container
            except av.FFmpegError as error:
                raise truncated(path, str(error.strerror)) from error


def _blocks(path: Path, container: Any, progress: _Progress) -> Iterator[np.ndarray]:
    """Yields the samples at the first frame's rate and channels, which a stream may change on its way."""
    import av

    converter: Any = None
    layout: Any = None
    setting, gap = None, 0.0

    def counted(block: np.ndarray) -> np.ndarray:
        progress.count, progress.longest_block = progress.count + len(block), max(progress.longest_block, len(block))
        check_size(path, progress.rate, progress.count / max(progress.rate, 1))
        return block

    def converted(frame: Any) -> Iterator[np.ndarray]:
        parts: list[Any] = converter.resample(frame) if converter else []
        for part in parts:
            yield counted(part.to_ndarray().reshape(part.samples, -1))

    for item in _frames(container, progress):
        if isinstance(item, float):
            gap += item * bool(progress.count)  # A stream may begin within a frame.
            progress.ends_badly = True
            continue
        if setting != (setting := (item.format.name, item.layout.name, item.sample_rate)):
            yield from converted(None)
            progress.rate, layout = progress.rate or item.sample_rate, layout or item.layout
            check_size(path, progress.rate, 0)
            converter = av.AudioResampler(format="flt", layout=layout, rate=progress.rate)
        if gap:  # Silence keeps what follows at its right time.
            progress.lost_seconds += gap
            if progress.lost_seconds > _MOST_LOST_SECONDS:
                raise truncated(path, f"it cannot be decoded at {progress.count / progress.rate:.1f} s")
            yield counted(np.zeros((round(gap * progress.rate), layout.nb_channels), np.float32))
        item.pts, gap, progress.ends_badly = None, 0.0, False
        yield from converted(item)
    yield from converted(None)


def _frames(container: Any, progress: _Progress) -> Iterator[Any]:
    """Yields the first sound track's frames, and the seconds of each packet that cannot be decoded."""
    import av

    track = container.streams.audio[0].index
    for packet in container.demux():
        seconds = float((packet.duration or 0) * (packet.time_base or 0))
        progress.last_time = max(progress.last_time, float((packet.pts or 0) * (packet.time_base or 0)) + seconds)
        progress.last_byte = max(progress.last_byte, (packet.pos or 0) + packet.size)
        if packet.stream.index == track:
            progress.last_packet = bytes(packet) or progress.last_packet
            try:
                yield from packet.decode()
            except av.FFmpegError:
                yield seconds or 1e-3


def _checked_length(path: Path, container: Any, progress: _Progress) -> int:
    """Refuses a file that is surely cut short, warns of one that may be, and returns the number of samples to keep."""
    stream, name = container.streams.audio[0], container.format.name.partition(",")[0]
    seconds, frame = progress.count / progress.rate, progress.longest_block / progress.rate
    if stream.duration:
        declared, reached = float(stream.duration * stream.time_base), seconds
    else:
        declared, reached = (container.duration or 0) / 1e6, max(seconds, progress.last_time)
    is_exact = bool(declared) and (name in _EXACT_LENGTHS or (name == "mp3" and _mp3_states_its_length(path)))
    # Timestamps can skip, where a recorder paused.
    if is_exact and max(reached, progress.last_time * (name == "matroska")) < declared - frame - _MOST_LOST_SECONDS:
        raise truncated(path, f"it holds {seconds:.3g} s of {declared:.3g} s")
    if name == "ogg" and _ogg_ends_within_a_page(path):
        raise truncated(path, "its last page is not whole")
    if progress.lost_seconds:
        notices.warn(path, f"{progress.lost_seconds:.2f} s could not be decoded, and count as silence")
    is_open_ended = not is_exact and _ends_within_a_frame(path, name, progress.last_packet, progress.last_byte)
    if progress.ends_badly or is_open_ended:
        notices.warn(path, f"ends within a frame, so it may be truncated; its first {seconds:.1f} s are read")
    # An AAC encoder pads its last frame, and FFmpeg trims too much of a one-page Vorbis file's.
    is_last_frame = {"mov": 0 < seconds - declared <= 3 * frame, "ogg": 0 < declared - seconds <= frame}.get(name)
    return round(declared * progress.rate) if is_last_frame and stream.codec_context.name != "opus" else progress.count


def _mp3_states_its_length(path: Path) -> bool:
    """Tells whether an MP3's first frame has a tag with its length. Otherwise FFmpeg guesses from the bit rate."""
    with open(path, "rb") as file:
        header = file.read(10)
        tag_size = sum(byte << 7 * place for place, byte in enumerate(header[:5:-1]))
        file.seek(10 + tag_size if header.startswith(b"ID3") else 0)
        frame = file.read(64)
    for mark, offset in (b"Xing", 8), (b"Info", 8), (b"VBRI", 14):
        if mark in frame:
            return any(frame[frame.index(mark) + offset :][:4])  # A streaming encoder leaves the count of frames at 0.
    return False


def _ogg_ends_within_a_page(path: Path) -> bool:
    """Tells whether an Ogg file is truncated. The file states no length, but each of its pages does."""
    with open(path, "rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - _LONGEST_OGG_PAGE))
        _, mark, page = file.read().rpartition(b"OggS\0")
    page = mark + page
    return bool(mark) and (len(page) < 27 or len(page) < 27 + page[26] + sum(page[27 : 27 + page[26]]))


def _ends_within_a_frame(path: Path, format_name: str, last_packet: bytes, last_byte: int) -> bool:
    """Tells whether a stream that states no length is truncated, by its last packet and where that ends."""
    if format_name == "mp3" and len(last_packet) >= 4 and last_packet[0] == 0xFF and last_packet[1] & 0xE6 == 0xE2:
        version, rate_index = last_packet[1] >> 3 & 3, last_packet[2] >> 2 & 3
        rate = (44100, 48000, 32000, 1)[rate_index] / (4, 1, 2, 1)[version]
        size = (144 if version == 3 else 72) * 1000 * _MP3_KILOBITS[version != 3][last_packet[2] >> 4] // rate
        return len(last_packet) < size
    return format_name in ("matroska", "flac", "amr") and path.stat().st_size - last_byte > _AFTER_LAST_BLOCK
