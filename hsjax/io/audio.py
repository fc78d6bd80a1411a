"""Reading a recording."""

import os
from pathlib import Path

import numpy as np
import scipy.signal

from hsjax.errors import InputError
from hsjax.io.channels import to_mono
from hsjax.io.decoders import decode


def load_audio(
    path: str | os.PathLike[str], *, sample_rate: int | None = None, file_rate: int | None = None
) -> tuple[np.ndarray, int]:
    """Reads a file as mono float32 samples and their rate.

    Channels are averaged, after a dead one is dropped and an inverted one turned over.

    Args:
        path: Audio or video that FFmpeg plays, a WFDB record, or samples in a MATLAB, NumPy or text file.
        sample_rate: The rate to resample to. Defaults to the file's own.
        file_rate: The rate of a file of samples that does not state one. A file's own comes first.

    Raises:
        InputError: The file is missing, empty, truncated, not audio, over two hours long, or not finite.
    """
    if sample_rate is not None and sample_rate < 1:
        raise InputError(f"{path}: sample_rate must be positive, got {sample_rate}")
    try:
        channels, rate = decode(Path(path), file_rate)
        if not channels.size:
            raise InputError(f"{path}: the file holds no samples")
        if not np.isfinite(channels).all():
            raise InputError(f"{path}: some samples are not finite")
        return change_rate(to_mono(channels), rate, sample_rate or rate), sample_rate or rate
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from error
    except MemoryError as error:
        raise InputError(f"{path}: too large for the memory; cut it up") from error
    except Exception as error:  # No decoder's surprise may end a batch.
        raise InputError(f"{path}: not readable as audio ({type(error).__name__}: {error})") from error


def change_rate(audio: np.ndarray, from_rate: int, to_rate: int) -> np.ndarray:
    """Resamples on the host, where a new length costs no compilation. An offset causes no ringing at the ends."""
    if from_rate == to_rate:
        return audio
    return scipy.signal.resample_poly(audio, to_rate, from_rate, padtype="mean").astype(np.float32)
