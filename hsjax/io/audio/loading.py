"""Reading a recording: choosing its decoder by its content, then its channel and its rate."""

import contextlib
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import numpy as np
import scipy

from hsjax.errors import InputError
from hsjax.io.audio import ffmpeg, uncompressed
from hsjax.io.lab_exports import edf, samples, wfdb_records
from hsjax.io.lab_exports.array_files import is_array_file
from hsjax.io.lab_exports.channels import Channel, ChannelChoice, as_channels, select
from hsjax.io.text import text_of_start

Kind = Literal["empty", "wav", "aiff", "edf", "samples", "playlist", "media"]

_START = 4096
_PLAYLIST = re.compile(r"\s*(#EXT|ffconcat|\[playlist|\[reference|<\?xml|<asx|<mpd|v=0|\w+://|file\s+')", re.IGNORECASE)
_MOST_RESAMPLED_IN_NUMPY = 1 << 22  # Beyond them, SciPy's own loop soon repays its import.


def load_audio(
    path: str | os.PathLike[str],
    *,
    sample_rate: int | None = None,
    file_rate: int | None = None,
    channel: ChannelChoice = None,
) -> tuple[np.ndarray, int]:
    """Reads a file as mono float32 samples and their rate.

    Channels that hold the same sound are averaged. Of channels that differ, it reads the one that is named as a sound,
    or else the first that is neither a trigger nor nearly silent, and a warning names it. Constant channels, counters
    and channels sampled below 100 Hz are passed over.

    Two channels hold the same sound if they correlate by at least 0.8 from 20 to 1,000 Hz, with mains hum turned down.
    They stay apart if an octave is much stronger in one, if a delay would cancel an octave, or if they are named as
    different sounds, such as `AV` and `MV`. In a mean, an inverted channel is turned over, and one below 5% of the
    loudest's amplitude is left out.

    Args:
        path: Audio or video that FFmpeg plays, a WFDB, EDF or BDF record, or samples in a MATLAB, NumPy, HDF5 or
            text file.
        sample_rate: The rate to resample to. Defaults to the file's own.
        file_rate: The rate of a file of samples that does not state one. A file's own comes first.
        channel: The channel to read, by its name or its number from 1. `mean` averages channels even if they differ.

    Raises:
        InputError: The file is missing, empty, truncated, not audio, over two hours long, or not finite, or it lacks
            that channel.
    """
    if sample_rate is not None and sample_rate < 1:
        raise InputError(f"{path}: sample_rate must be positive, got {sample_rate}")
    with naming_failures(path):
        audio, rate = select(path, decode(Path(path), file_rate), channel)
        return change_rate(audio, rate, sample_rate or rate), sample_rate or rate


@contextlib.contextmanager
def naming_failures(path: object) -> Iterator[None]:
    """Turns whatever reading a recording raises into an `InputError` that names the file."""
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from error
    except MemoryError as error:
        raise InputError(f"{path}: too large for the memory; cut it up") from error
    except Exception as error:  # No decoder's surprise may end a batch.
        raise InputError(f"{path}: not readable as audio ({type(error).__name__}: {error})") from error


def change_rate(audio: np.ndarray, from_rate: int, to_rate: int) -> np.ndarray:
    """Resamples a waveform in NumPy, where a new length costs no compilation. An offset causes no ringing."""
    if from_rate == to_rate:
        return audio
    return _resample_poly(audio, to_rate, from_rate).astype(np.float32)


def kind_of(path: Path) -> Kind:
    """Tells what kind of file it is by its content, since its name is often wrong."""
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
    repair = {"wav": uncompressed.decode_wav, "aiff": uncompressed.decode_aiff}.get(kind)
    return as_channels(*(repair and repair(path)) or ffmpeg.decode(path))


def _resample_poly(x: np.ndarray, up: int, down: int) -> np.ndarray:
    """Resamples as `scipy.signal.resample_poly` does with `padtype="mean"`, adding the same terms in the same order.

    Importing `scipy.signal` takes longer than analysing a recording.
    """
    if x.dtype != np.float32 or x.ndim != 1 or not 0 < len(x) <= _MOST_RESAMPLED_IN_NUMPY:
        return scipy.signal.resample_poly(x, up, down, padtype="mean")
    common = math.gcd(up, down)
    up, down = up // common, down // common
    half, size = 10 * max(up, down), -(-len(x) * up // down)
    taps = np.sinc(np.arange(-half, half + 1) / max(up, down)) * np.kaiser(2 * half + 1, 5.0)
    taps = np.pad((taps / taps.sum()).astype(x.dtype) * up, (0, -len(taps) % up)).reshape(-1, up)
    # A period turns `down` inputs into `up` outputs. Each output has its own first input, and its own column of taps.
    first, column = np.divmod(np.arange(up) * down + half, up)
    periods, mean = -(-size // up), x.mean()
    room = (periods + (first[-1] + len(taps)) // down + 1) * down
    padded = np.pad(x - mean, (len(taps) - 1, room))[:room]
    inputs = np.lib.stride_tricks.sliding_window_view(padded.reshape(-1, down).T.copy(), periods, axis=1)
    y = np.zeros((up, periods), x.dtype)
    for step, weights in enumerate(taps[::-1, column, None]):
        later, row = np.divmod(first + step, down)
        y += inputs[row, later] * weights
    return y.T.ravel()[:size] + mean
