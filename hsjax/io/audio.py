"""Finding and reading audio files."""

import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import scipy.signal

from hsjax.errors import InputError
from hsjax.io.decoders import decode

AUDIO_SUFFIXES = (".wav", ".wave", ".rf64", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".m4a", ".aif", ".aiff", ".hea")
_DEAD_BELOW = 0.05  # Of the loudest channel's amplitude.


def load_audio(path: str | os.PathLike[str], *, sample_rate: int | None = None) -> tuple[np.ndarray, int]:
    """Reads a file as mono float32 samples and their rate.

    Channels are averaged, after a dead one is dropped and an inverted one turned over.

    Args:
        path: A WAV, FLAC, OGG, MP3 or M4A file, or a WFDB record, whose PCG channel is read.
        sample_rate: The rate to resample to. Defaults to the file's own.

    Raises:
        InputError: The file is missing, empty, truncated, not audio, over two hours long, or not finite.
    """
    if sample_rate is not None and sample_rate < 1:
        raise InputError(f"{path}: sample_rate must be positive, got {sample_rate}")
    try:
        channels, rate = decode(Path(path))
    except IsADirectoryError as error:
        raise InputError(f"{path}: a directory with no audio file to read") from error
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    if not channels.size:
        raise InputError(f"{path}: the file holds no samples")
    if not np.isfinite(channels).all():
        raise InputError(f"{path}: some samples are not finite")
    return change_rate(_to_mono(channels), rate, sample_rate or rate), sample_rate or rate


def _to_mono(channels: np.ndarray) -> np.ndarray:
    if channels.shape[1] == 1:
        return np.ascontiguousarray(channels[:, 0])
    covariance = np.atleast_2d(np.cov(channels[:: 1 + len(channels) // 1_000_000].T, bias=True))
    live = covariance.diagonal() >= _DEAD_BELOW**2 * covariance.diagonal().max()
    weights = live * np.where(covariance[live.argmax()] < 0, -1, 1) / live.sum()
    return channels @ weights.astype(np.float32)


def change_rate(audio: np.ndarray, from_rate: int, to_rate: int) -> np.ndarray:
    """Resamples on the host, where a new length costs no compilation. An offset causes no ringing at the ends."""
    if from_rate == to_rate:
        return audio
    return scipy.signal.resample_poly(audio, to_rate, from_rate, padtype="mean").astype(np.float32)


def audio_below(folder: Path) -> list[Path]:
    """Lists the audio files below a folder, sorted. Hidden files are skipped, and so is a WAV file's WFDB header."""
    found = [
        path
        for path in folder.rglob("*")
        if path.suffix.lower() in AUDIO_SUFFIXES
        and not path.is_dir()
        and not any(part.startswith((".", "__MACOSX")) for part in path.relative_to(folder).parts)
    ]
    waves = {path.with_suffix("") for path in found if path.suffix.lower() == ".wav"}
    return sorted(path for path in found if path.suffix.lower() != ".hea" or path.with_suffix("") not in waves)


def find_audio(paths: Iterable[str | os.PathLike[str]]) -> list[Path]:
    """Replaces each folder by the audio files below it. A folder without any is kept, and so fails to load."""
    files = [file for path in map(Path, paths) for file in (audio_below(path) if path.is_dir() else []) or [path]]
    return list(dict.fromkeys(files))
