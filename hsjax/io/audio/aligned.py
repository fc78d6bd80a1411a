"""Further channels beside the sound, such as an ECG: finding them by name, and giving them the sound's time axis."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import scipy

from hsjax.errors import InputError
from hsjax.io.audio.loading import change_rate, decode, naming_failures
from hsjax.io.lab_exports import wfdb_records
from hsjax.io.lab_exports.channels import MEAN, Channel, ChannelChoice, choose, describe, find

SOUND = "sound"  # The name of the main channel.
Specs = str | Iterable[str]
Signals = tuple[np.ndarray, int, dict[str, np.ndarray]]  # The sound, its rate, and the further channels by name.

_SLACK = 2  # Samples at the slower of two rates, by which two durations may differ through rounding.


def parse_specs(specs: Specs) -> dict[str, str]:
    """Returns each further channel's name or number in the file, by its name in hsjax.

    Examples:
        >>> parse_specs("ECG"), parse_specs(["ecg=2", "Resp=Flow"])
        ({'ecg': 'ECG'}, {'ecg': '2', 'resp': 'Flow'})
    """
    wanted: dict[str, str] = {}
    for spec in filter(None, specs.split(",") if isinstance(specs, str) else map(str, specs)):
        name, equals, source = (part.strip() for part in spec.partition("="))
        if not name or name.isdecimal() or (equals and not source):
            raise InputError(f"channels must each have a name, as in ECG, ecg=2 or resp=Flow, got {spec!r}")
        if name.lower() == SOUND:
            raise InputError(f"channels lists those beside the sound, got {spec!r}; choose the sound with --channel")
        if name.lower() in wanted:
            raise InputError(f"channels names {name.lower()!r} twice")
        wanted[name.lower()] = source or name
    return wanted


def load_signals(
    path: str | os.PathLike[str], specs: Specs = (), *, file_rate: int | None = None, channel: ChannelChoice = None
) -> Signals:
    """Reads a file's sound as `load_audio` does, and the further channels that `specs` name."""
    wanted = parse_specs(specs)
    with naming_failures(path):
        channels = decode(file := Path(path), file_rate)
        # A WFDB record is listed by its WAV file, and only its header knows of the other signals.
        has_header = wanted and len(channels) == 1 and (header := file.with_suffix(".hea")).is_file()
        if has_header and file.suffix.lower() == ".wav" and file.name in (files := wfdb_records.listed_files(header)):
            sound, at, channels = channels[0], files.index(file.name), decode(header)
            channels[at] = sound._replace(name=channels[at].name)  # The header would scale it otherwise.
            channel = at + 1 if callable(channel) or channel in (None, "", MEAN) else channel
        return split(path, channels, channel, wanted)


def split(source: object, channels: Sequence[Channel], choice: ChannelChoice, wanted: Mapping[str, str]) -> Signals:
    """Finds the wanted channels, and chooses the sound among the rest."""
    names, places = [channel.name for channel in channels], {}
    for name, spec in wanted.items():
        if len(found := find(source, names, spec)) > 1:
            raise InputError(f"{source}: {spec!r} fits {describe(names, found)}; give one, as in {name}={found[0] + 1}")
        places[name] = found[0]
    audio, rate, index = choose(source, channels, choice, taken=tuple(places.values()))
    read = {name: (channels[at].read_exact or channels[at].read)() for name, at in places.items()}
    # The sound's rate was rounded, and a channel of another rate would drift away from it.
    read_sound = channels[index].read_exact if any(len(x) != len(audio) for x, _ in read.values()) else None
    exact = read_sound()[1] if read_sound else rate
    return audio, rate, {name: align(source, name, x, own, len(audio), exact) for name, (x, own) in read.items()}


def align(source: object, name: str, samples: np.ndarray, rate: float, length: int, sound_rate: float) -> np.ndarray:
    """Returns a channel at the sound's rate and length, with NaN where it is invalid. Another duration is refused."""
    samples = np.where(np.isfinite(samples), samples, np.nan).astype(np.float32)
    if np.isnan(samples).all():
        raise InputError(f"{source}: the channel {name!r} holds no valid sample")
    if len(samples) == length and abs(rate - sound_rate) <= 0.5:
        return samples
    if rate == sound_rate or abs(len(samples) / rate - length / sound_rate) > _SLACK / min(rate, sound_rate):
        raise InputError(
            f"{source}: the channel {name!r} has {len(samples)} samples at {rate:g} Hz, and the sound {length} at "
            f"{sound_rate:g} Hz; they must last equally long"
        )
    return resample_channel(samples, rate, sound_rate, length)


def resample_channel(samples: np.ndarray, from_rate: float, to_rate: float, length: int) -> np.ndarray:
    """Returns `length` samples at another rate, which need not be whole. A gap of NaN stays where it is."""
    if from_rate == to_rate and len(samples) == length:
        return samples
    own, places, gaps = np.arange(len(samples)), np.arange(length) * (from_rate / to_rate), np.isnan(samples)
    if gaps.all():
        return np.full(length, np.nan, np.float32)
    is_invalid = np.interp(places, own, gaps) > 0
    filled = np.interp(own, own[~gaps], samples[~gaps]).astype(np.float32)
    if (fast := round(from_rate)) > (slow := round(to_rate)):  # A spline alone would alias.
        filled, places = change_rate(filled, fast, slow), places * (slow / fast)
    resampled = scipy.ndimage.map_coordinates(filled, [places], order=3, mode="nearest")
    return np.where(is_invalid, np.nan, resampled).astype(np.float32)
