"""Reading audio files."""

import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import scipy.signal
import soundfile

from hsjax.data.records import RecordInfo, Recording
from hsjax.errors import InputError

AUDIO_SUFFIXES = (".wav", ".flac", ".ogg", ".mp3")


def load_audio(path: str | os.PathLike[str], *, sample_rate: int | None = None) -> tuple[np.ndarray, int]:
    """Reads a file as mono float32 samples and their rate. Channels are averaged.

    Args:
        path: A WAV, FLAC, OGG or MP3 file.
        sample_rate: The rate to resample to. Defaults to the file's own.

    Raises:
        InputError: The file is missing, empty, not audio, or holds samples that are not finite.
    """
    if sample_rate is not None and sample_rate < 1:
        raise InputError(f"{path}: sample_rate must be positive, got {sample_rate}")
    try:
        with open(path, "rb") as file:
            if not file.peek(1):
                raise InputError(f"{path}: the file is empty")
            channels, rate = soundfile.read(file, dtype="float32", always_2d=True)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except soundfile.LibsndfileError as error:
        raise InputError(f"{path}: not readable as audio ({error.error_string})") from error
    if not channels.size:
        raise InputError(f"{path}: the file holds no samples")
    if not np.isfinite(channels).all():
        raise InputError(f"{path}: some samples are not finite")
    return change_rate(channels.mean(axis=1), rate, sample_rate or rate), sample_rate or rate


def change_rate(audio: np.ndarray, from_rate: int, to_rate: int) -> np.ndarray:
    """Resamples on the host, where a new length costs no compilation. An offset causes no ringing at the ends."""
    if from_rate == to_rate:
        return audio
    return scipy.signal.resample_poly(audio, to_rate, from_rate, padtype="mean").astype(np.float32)


def require_signal(audio: np.ndarray, sample_rate: int, *, name: str, min_seconds: float) -> None:
    """Refuses audio that is too short or too flat to say anything about."""
    if len(audio) < min_seconds * sample_rate:
        raise InputError(f"{name}: {len(audio) / sample_rate:.2f} s is too short; {min_seconds:g} s is the minimum")
    if not np.isfinite(audio).all():
        raise InputError(f"{name}: some samples are not finite")
    if audio.min() == audio.max():
        raise InputError(f"{name}: the recording is silent")


def load_recording(path: Path, *, min_seconds: float, info: RecordInfo | None = None) -> Recording:
    """Reads a file to be analysed, refusing one that is silent or too short."""
    audio, sample_rate = load_audio(path)
    require_signal(audio, sample_rate, name=str(path), min_seconds=min_seconds)
    return Recording(info or RecordInfo(str(path)), audio, sample_rate)


def find_audio(paths: Iterable[str | os.PathLike[str]]) -> list[Path]:
    """Replaces each folder by the audio files below it, sorted. A folder without any is kept, and so fails to load."""
    files = []
    for path in map(Path, paths):
        below = path.rglob("*") if path.is_dir() else ()
        files += sorted(p for p in below if p.suffix.lower() in AUDIO_SUFFIXES and p.is_file()) or [path]
    return list(dict.fromkeys(files))
