"""Choosing a file's decoder."""

import re
from pathlib import Path
from typing import Literal

from hsjax.errors import InputError
from hsjax.io.audio import aiff, ffmpeg, riff
from hsjax.io.lab_exports import edf, samples, wfdb_records
from hsjax.io.lab_exports.channels import Channel, as_channels
from hsjax.io.lab_exports.variables import is_array_file
from hsjax.io.text import text_of_start

Kind = Literal["empty", "wav", "aiff", "edf", "samples", "playlist", "media"]

_START = 4096
_PLAYLIST = re.compile(r"\s*(#EXT|ffconcat|\[playlist|\[reference|<\?xml|<asx|<mpd|v=0|\w+://|file\s+')", re.IGNORECASE)


def kind_of(path: Path) -> Kind:
    """Goes by the content, since a file's name is often wrong."""
    with open(path, "rb") as file:
        start = file.read(_START)
    if not start:
        return "empty"
    if start[:4] in (b"RIFF", b"RF64") and start[8:12] == b"WAVE":
        return "wav"
    if start[:4] == b"FORM" and start[8:12] in (b"AIFF", b"AIFC"):
        return "aiff"
    if edf.is_edf(start):
        return "edf"
    if (text := text_of_start(start)) is not None:
        return "playlist" if _PLAYLIST.match(text) or path.suffix.lower() in (".m3u", ".m3u8", ".cue") else "samples"
    return "samples" if is_array_file(path, start) else "media"


def decode(path: Path, file_rate: int | None = None) -> list[Channel]:
    """Lists the channels of any recording. `file_rate` stands in where the file states no rate."""
    if path.is_dir():
        raise InputError(f"{path}: a directory with no audio file to read")
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: not a regular file; save the stream to one")
    if path.suffix.lower() in (".hea", ".dat", ".mat", "") and path.with_suffix(".hea").is_file():
        return wfdb_records.decode(path)
    kind = kind_of(path)
    if kind == "empty":
        raise InputError(f"{path}: the file is empty")
    if kind == "playlist":
        raise InputError(f"{path}: points to other files, which are never followed; name the recordings themselves")
    if kind == "samples":
        return samples.decode(path, file_rate)
    if kind == "edf":
        return edf.decode(path)
    mended = riff.decode(path) if kind == "wav" else aiff.decode(path) if kind == "aiff" else None
    return as_channels(*mended or ffmpeg.decode(path))
