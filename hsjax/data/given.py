"""A recording in whichever form a caller has it."""

import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from hsjax.data.records import RecordInfo, Recording
from hsjax.errors import InputError
from hsjax.io.audio import load_audio
from hsjax.io.channels import to_mono
from hsjax.signal.checking import is_traced, whole_number

Audio = str | os.PathLike[str] | Recording | np.ndarray | jax.Array | Sequence[float] | tuple[np.ndarray, int]


def is_collection(given: Any) -> bool:
    """Tells a list of recordings from a list of samples, and from the pair that `load_audio` returns."""
    if not isinstance(given, list | tuple) or _is_pair(given):
        return False
    return not given or any(
        isinstance(item, str | os.PathLike | Recording) or _is_pair(item) or getattr(item, "ndim", 0) for item in given
    )


def as_recording(given: Audio, sample_rate: int | None = None, name: str | None = None) -> Recording:
    """Reads a file, or makes one or two channels of samples mono. A rate that comes with the audio takes precedence."""
    if isinstance(given, Recording):
        return given
    if isinstance(given, str | os.PathLike):
        return Recording(RecordInfo(name or os.fspath(given)), *load_audio(given, file_rate=sample_rate))
    name = name or "the recording"
    samples, rate = given if _is_pair(given) else (given, sample_rate)
    if is_traced(samples):
        raise InputError(
            f"{name}: is traced by jit, vmap or grad; use hsjax.murmur_probability or another pure function"
        )
    if rate is None:
        raise InputError(f"{name}: samples need a sample_rate")
    return Recording(RecordInfo(name), _mono(samples, name), whole_number(f"{name}: sample_rate", rate))


def _is_pair(given: Any) -> bool:
    return isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) > 0 and np.isscalar(given[1])


def _mono(samples: Any, name: str) -> np.ndarray:
    try:
        x = np.asarray(samples).astype(np.float32, casting="same_kind", copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: give a path, or real samples ({error})") from error
    if x.ndim == 1:
        return x
    # More channels are more likely a batch, whose mean would be no patient's.
    if x.ndim != 2 or min(x.shape) not in (1, 2):
        raise InputError(f"{name}: give mono or stereo samples, got shape {x.shape}; pass a batch as a list")
    channels = x if x.shape[1] <= x.shape[0] else x.T
    return to_mono(channels) if np.isfinite(x).all() else channels.sum(axis=1)
