"""A decoder per family of formats. Each returns float32 `(time, channels)` and the rate."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import soundfile

from hsjax.errors import InputError
from hsjax.io.riff import MendedFile

MAX_SECONDS = 2 * 3600
_RATES = range(100, 768_001)
_BLOCK = 1 << 18
_UNKNOWN_LENGTH = 1 << 62
_PCG_NAME = re.compile(r"pcg|phono|sound|audio|steth|^(av|pv|tv|mv|phc)$", re.IGNORECASE)
_ECG_NAME = re.compile(r"ecg|ekg|^(ml)?i{1,3}$|^v\d$|^av[rlf]$", re.IGNORECASE)


def decode(path: Path) -> tuple[np.ndarray, int]:
    """Chooses a decoder: by suffix for WFDB, and otherwise by content."""
    if path.suffix.lower() in (".hea", ".dat", "") and not path.is_dir() and path.with_suffix(".hea").is_file():
        return _decode_wfdb(path)
    with MendedFile(path) as file:
        start = file.read(8)
        file.seek(0)
        if not start:
            raise InputError(f"{path}: the file is empty")
        return _decode_mp4(path, file) if start[4:] == b"ftyp" else _decode_with_libsndfile(path, file)


def _check_header(path: Path, rate: float, seconds: float) -> None:
    if round(rate) not in _RATES:
        raise InputError(f"{path}: its rate of {rate:g} Hz is outside {_RATES[0]} to {_RATES[-1]} Hz")
    if seconds > MAX_SECONDS:
        raise InputError(f"{path}: too long, at {seconds / 3600:.2f} hours; the limit is {MAX_SECONDS // 3600} hours")


def _gather(path: Path, blocks: Iterable[np.ndarray], rate: int) -> np.ndarray:
    """Joins blocks, and keeps the limit where a header gave no length."""
    parts, count = [], 0
    for block in blocks:
        parts.append(block)
        count += len(block)
        _check_header(path, rate, count / rate)
    return np.concatenate(parts) if parts else np.zeros((0, 1), np.float32)


def _truncated(path: Path, detail: str) -> InputError:
    return InputError(f"{path}: the file is truncated or damaged ({detail})")


def _decode_with_libsndfile(path: Path, file: MendedFile) -> tuple[np.ndarray, int]:
    try:
        sound = soundfile.SoundFile(file)
    except soundfile.LibsndfileError as error:
        file.seek(0)
        if file.read(4) in (b"RIFF", b"RF64", b"fLaC", b"OggS"):
            raise _truncated(path, error.error_string) from error
        raise InputError(f"{path}: not readable as audio; use WAV, FLAC, OGG, MP3, M4A or WFDB") from error
    with sound:
        rate, declared = sound.samplerate, sound.frames if sound.frames < _UNKNOWN_LENGTH else 0
        _check_header(path, rate, declared / rate + file.missing_seconds)
        if file.missing_seconds:
            raise _truncated(path, f"its last {file.missing_seconds:.3g} s are missing")

        def blocks() -> Iterable[np.ndarray]:
            while len(block := sound.read(_BLOCK, dtype="float32", always_2d=True)):
                yield block

        try:
            channels = _gather(path, blocks(), rate)
        except soundfile.LibsndfileError as error:
            raise _truncated(path, error.error_string) from error
        # An MP3 without a length tag declares only an estimate.
        if len(channels) < declared * (0.8 if sound.format == "MP3" else 1):
            raise _truncated(path, f"it holds {len(channels) / rate:.3g} s of {declared / rate:.3g} s")
        if sound.format == "OGG" and re.search("end-of-stream|ended unexpectedly", sound.extra_info, re.IGNORECASE):
            raise _truncated(path, "its last page is missing")
        return channels, rate


def _decode_mp4(path: Path, file: MendedFile) -> tuple[np.ndarray, int]:
    import av  # Slow to import, and few files need it.

    try:
        # Naming the format keeps FFmpeg from following a playlist to other files or hosts.
        with av.open(file, "r", format="mov") as container:
            if not container.streams.audio:
                raise InputError(f"{path}: has no audio track")
            stream = container.streams.audio[0]
            rate, seconds = stream.codec_context.sample_rate, float((stream.duration or 0) * (stream.time_base or 0))
            _check_header(path, rate, seconds)
            planar = av.AudioResampler(format="fltp", rate=rate)
            blocks = (part.to_ndarray().T for frame in container.decode(stream) for part in planar.resample(frame))
            channels = _gather(path, blocks, rate)
    except av.FFmpegError as error:
        raise _truncated(path, str(error.strerror)) from error
    if len(channels) / rate < seconds - 0.5:
        raise _truncated(path, f"it holds {len(channels) / rate:.3g} s of {seconds:.3g} s")
    return channels[: round(seconds * rate) or None], rate  # The encoder pads its last frame.


def _decode_wfdb(path: Path) -> tuple[np.ndarray, int]:
    import wfdb  # Slow to import, and few files need it.

    record = str(path.absolute().with_suffix(""))  # An absolute path is never taken for a URL.
    try:
        header = wfdb.rdheader(record)
        _check_header(path, header.fs, (header.sig_len or 0) / max(header.fs, 1))
        channel = _pcg_channel(path, [name or "" for name in header.sig_name])
        samples = wfdb.rdrecord(record, channels=[channel], return_res=32).p_signal
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{path}: its signal file {Path(error.filename or '').name} is missing") from error
    except Exception as error:  # wfdb raises many types.
        raise _truncated(path, f"not a whole WFDB record: {error}") from error
    return samples, round(header.fs)


def _pcg_channel(path: Path, names: list[str]) -> int:
    named = [index for index, name in enumerate(names) if _PCG_NAME.search(name)]
    others = [index for index, name in enumerate(names) if not _ECG_NAME.search(name)]
    if not named and len(others) != 1:
        raise InputError(f"{path}: no channel is named PCG, among {', '.join(map(repr, names))}")
    return (named or others)[0]
