"""Turning what a caller passes as audio, such as a path or an array, into a `Recording`."""

import dataclasses
import functools
import os
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import jax
import numpy as np

from hsjax.data.records import RecordInfo, Recording
from hsjax.errors import InputError
from hsjax.io.audio.aligned import Signals, Specs, align, load_signals, parse_specs, split
from hsjax.io.lab_exports.channels import Channel, ChannelChoice, as_channels
from hsjax.signal.checking import is_traced, whole_number

Audio = (
    str
    | os.PathLike[str]
    | Recording
    | np.ndarray
    | jax.Array
    | Sequence[float]
    | tuple[np.ndarray, int]
    | Mapping[str, Any]
)
_MAX_CHANNELS = 8


def is_collection(given: Any) -> bool:
    """Tells a list of recordings from a list of samples, and from the pair that `load_audio` returns."""
    if not isinstance(given, list | tuple) or _is_pair(given):
        return False
    return not given or any(map(_is_recording, given))


def as_recording(
    given: Audio,
    sample_rate: int | None = None,
    name: str | None = None,
    channel: ChannelChoice = None,
    channels: Specs = (),
) -> Recording:
    """Reads a file, samples or a dict of samples by name, as `load_audio` does.

    A rate that comes with the audio takes precedence. `channels` names further channels to read, as `--channels` does.
    """
    wanted = parse_specs(channels)
    if isinstance(given, Recording):
        renamed = {
            new: given.channel(old if given.has_channel(old) else new)
            for new, old in wanted.items()
            if not given.has_channel(new)
        }
        return dataclasses.replace(given, channels={**given.channels, **renamed}) if renamed else given
    if isinstance(given, str | os.PathLike):
        name, specs = name or os.fspath(given), [f"{new}={old}" for new, old in wanted.items()]
        audio, rate, further = load_signals(given, specs, file_rate=sample_rate, channel=channel)
    else:
        name, is_table = name or "the recording", isinstance(given, Mapping) or (wanted and hasattr(given, "columns"))
        audio, rate, further = (_by_name if is_table else _by_position)(given, sample_rate, name, channel, wanted)
    return Recording(RecordInfo(name), audio, rate, channels=further)


def with_channels(recording: Recording, channels: Mapping[str, Any]) -> Recording:
    """Adds channels by name: each as samples at the recording's rate, or as a pair of samples and their rate."""
    name, rate, further = recording.info.name, recording.sample_rate, dict(recording.channels)
    for key, given in channels.items():
        place = f"{name}, channel {key!r}"
        samples, own_rate = _with_rate(given, rate, place)
        if (samples := np.squeeze(samples)).ndim != 1:
            raise InputError(f"{place}: give one signal, got shape {samples.shape}")
        further[key] = align(name, key, samples, own_rate, len(recording.audio), rate)
    return dataclasses.replace(recording, channels=further)


def _is_recording(item: Any) -> bool:
    """Tells whether an item of a list is a whole recording. A few numbers are instead one sample of each channel."""
    if isinstance(item, list | tuple):
        return _is_pair(item) or len(item) > _MAX_CHANNELS
    return isinstance(item, str | os.PathLike | Recording | Mapping) or bool(getattr(item, "ndim", 0))


def _is_pair(given: Any) -> bool:
    return isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) > 0 and np.isscalar(given[1])


def _with_rate(given: Any, sample_rate: int | None, name: str) -> tuple[np.ndarray, int]:
    samples, rate = given if _is_pair(given) else (given, sample_rate)
    if is_traced(samples):
        raise InputError(
            f"{name}: is traced by jit, vmap or grad; use hsjax.murmur_probability or another pure function"
        )
    if rate is None:
        raise InputError(f"{name}: samples need a sample_rate")
    rate = whole_number(f"{name}: sample_rate", rate)
    try:
        return np.asarray(samples).astype(np.float32, casting="same_kind", copy=False), rate
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: give a path, or real samples ({error})") from error


def _by_position(
    given: Any, sample_rate: int | None, name: str, channel: ChannelChoice, wanted: Mapping[str, str]
) -> Signals:
    x, rate = _with_rate(given, sample_rate, name)
    is_named = bool(wanted) or (isinstance(channel, Integral | str) and channel != "")
    if x.ndim == 1 and not is_named:
        return x, rate, {}
    # An array of more than two rows is more likely a batch of patients than the channels of one.
    if x.ndim not in (1, 2) or not (is_named or min(x.shape) in (1, 2)):
        raise InputError(f"{name}: give mono or stereo samples, got shape {x.shape}; pass a batch as a list")
    x = np.atleast_2d(x)
    return split(name, as_channels(x if x.shape[1] <= x.shape[0] else x.T, rate), channel, wanted)


def _by_name(
    given: Any, sample_rate: int | None, name: str, channel: ChannelChoice, wanted: Mapping[str, str]
) -> Signals:
    def read(key: Any) -> tuple[np.ndarray, int]:
        one = as_recording(given[key], sample_rate, name)
        return one.audio, one.sample_rate

    # A run may know a channel as its files did, such as `ecg=2`, and yet be given it under its own name.
    keys = {str(key).lower() for key in given}
    wanted = {new: new if new in keys and old.lower() not in keys else old for new, old in wanted.items()}
    return split(name, [Channel(str(key), functools.partial(read, key)) for key in given], channel, wanted)
