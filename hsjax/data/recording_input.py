"""Turning what a caller passes as audio, such as a path or an array, into a `Recording`."""

import os
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import jax
import numpy as np

from hsjax.data.records import RecordInfo, Recording
from hsjax.errors import InputError
from hsjax.io.audio.loading import load_audio
from hsjax.io.lab_exports.channels import ChannelChoice, as_channels, select
from hsjax.signal.checking import is_traced, whole_number

Audio = str | os.PathLike[str] | Recording | np.ndarray | jax.Array | Sequence[float] | tuple[np.ndarray, int]
_MAX_CHANNELS = 8


def is_collection(given: Any) -> bool:
    """Tells a list of recordings from a list of samples, and from the pair that `load_audio` returns."""
    if not isinstance(given, list | tuple) or _is_pair(given):
        return False
    return not given or any(map(_is_recording, given))


def as_recording(
    given: Audio, sample_rate: int | None = None, name: str | None = None, channel: ChannelChoice = None
) -> Recording:
    """Reads a file, or samples, as `load_audio` does. A rate that comes with the audio takes precedence."""
    if isinstance(given, Recording):
        return given
    if isinstance(given, str | os.PathLike):
        return Recording(
            RecordInfo(name or os.fspath(given)), *load_audio(given, file_rate=sample_rate, channel=channel)
        )
    name = name or "the recording"
    samples, rate = given if _is_pair(given) else (given, sample_rate)
    if is_traced(samples):
        raise InputError(
            f"{name}: is traced by jit, vmap or grad; use hsjax.murmur_probability or another pure function"
        )
    if rate is None:
        raise InputError(f"{name}: samples need a sample_rate")
    rate = whole_number(f"{name}: sample_rate", rate)
    return Recording(RecordInfo(name), _mono(samples, rate, name, channel), rate)


def _is_recording(item: Any) -> bool:
    """Tells whether an item of a list is a whole recording. A few numbers are instead one sample of each channel."""
    if isinstance(item, list | tuple):
        return _is_pair(item) or len(item) > _MAX_CHANNELS
    return isinstance(item, str | os.PathLike | Recording) or bool(getattr(item, "ndim", 0))


def _is_pair(given: Any) -> bool:
    return isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) > 0 and np.isscalar(given[1])


def _mono(samples: Any, rate: int, name: str, channel: ChannelChoice) -> np.ndarray:
    try:
        x = np.asarray(samples).astype(np.float32, casting="same_kind", copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: give a path, or real samples ({error})") from error
    is_named = isinstance(channel, Integral | str) and channel != ""
    if x.ndim == 1 and not is_named:
        return x
    # An array of more than two rows is more likely a batch of patients than the channels of one.
    if x.ndim not in (1, 2) or not (is_named or min(x.shape) in (1, 2)):
        raise InputError(f"{name}: give mono or stereo samples, got shape {x.shape}; pass a batch as a list")
    x = np.atleast_2d(x)
    return select(name, as_channels(x if x.shape[1] <= x.shape[0] else x.T, rate), channel)[0]
