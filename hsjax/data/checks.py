"""Checks that a recording can be analysed: its length, silence, sample rate and clipping."""

from pathlib import Path

import numpy as np

from hsjax.data.records import RecordInfo, Recording
from hsjax.errors import InputError
from hsjax.io import notices
from hsjax.io.audio.aligned import Specs, load_signals
from hsjax.io.lab_exports.channels import ChannelChoice

_NEAR_THE_LIMIT, _CLIPPED_ABOVE = 0.01, 0.02  # Shares of the range, and of the samples.


def check_samples(audio: np.ndarray, sample_rate: int, *, name: str, min_seconds: float) -> None:
    """Refuses audio that is too short or not finite."""
    if len(audio) < min_seconds * sample_rate:
        raise InputError(f"{name}: {len(audio) / sample_rate:.2f} s is too short; {min_seconds:g} s is the minimum")
    if not np.isfinite(audio).all():
        raise InputError(f"{name}: some samples are not finite")


def is_silent(audio: np.ndarray) -> bool:
    """Tells whether every sample is the same."""
    return bool(audio.min() == audio.max())


def require_signal(audio: np.ndarray, sample_rate: int, *, name: str, min_seconds: float) -> None:
    """Refuses audio that is too short, not finite, or silent."""
    check_samples(audio, sample_rate, name=name, min_seconds=min_seconds)
    if is_silent(audio):
        raise InputError(f"{name}: the recording is silent")


def warn_of_low_rate(sample_rate: int, highest_frequency: float, *, name: str) -> None:
    """Logs a warning if the rate cannot hold the band that a model listens to."""
    if sample_rate < 2 * highest_frequency:
        held = f"its rate of {sample_rate} Hz holds nothing above {sample_rate // 2} Hz"
        notices.warn(name, f"{held}, and the model listens up to {highest_frequency:.0f} Hz")


def clipped_share(audio: np.ndarray) -> float:
    """Returns the share of the samples that lie at either end of their range."""
    low, high = float(audio.min()), float(audio.max())
    margin = _NEAR_THE_LIMIT * (high - low)
    return np.count_nonzero((audio < low + margin) | (audio > high - margin)) / len(audio)


def warn_of_clipping(audio: np.ndarray, *, name: str) -> None:
    """Logs a warning if many samples are clipped."""
    if (share := clipped_share(audio)) >= _CLIPPED_ABOVE:
        notices.warn(name, f"{share:.0%} of its samples are clipped, which can hide a murmur or imitate one")


def load_recording(
    path: Path,
    *,
    min_seconds: float,
    highest_frequency: float = 0.0,
    file_rate: int | None = None,
    info: RecordInfo | None = None,
    channel: ChannelChoice = None,
    channels: Specs = (),
) -> Recording:
    """Reads a file to be analysed, refusing one that is silent or too short, and warning of a low rate."""
    audio, sample_rate, further = load_signals(path, channels, file_rate=file_rate, channel=channel)
    require_signal(audio, sample_rate, name=str(path), min_seconds=min_seconds)
    warn_of_low_rate(sample_rate, highest_frequency, name=str(path))
    return Recording(info or RecordInfo(str(path)), audio, sample_rate, channels=further)
