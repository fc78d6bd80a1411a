"""Reading a recording."""

import os
from pathlib import Path

import numpy as np

from hsjax.errors import InputError
from hsjax.io.audio.decoders import decode
from hsjax.io.audio.polyphase import resample_poly
from hsjax.io.lab_exports.channels import ChannelChoice, select


def load_audio(
    path: str | os.PathLike[str],
    *,
    sample_rate: int | None = None,
    file_rate: int | None = None,
    channel: ChannelChoice = None,
) -> tuple[np.ndarray, int]:
    """Reads a file as mono float32 samples and their rate.

    Channels that hold the same sound are averaged. Of channels that differ, it reads the one that is named as a sound,
    or else the first that is neither a trigger nor nearly silent, and a warning names it.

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
    try:
        audio, rate = select(path, decode(Path(path), file_rate), channel)
        return change_rate(audio, rate, sample_rate or rate), sample_rate or rate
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
    return resample_poly(audio, to_rate, from_rate).astype(np.float32)
