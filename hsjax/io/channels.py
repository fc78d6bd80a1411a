"""Choosing and combining the channels of a recording."""

import re
from collections.abc import Sequence

import numpy as np

_WANTED = re.compile(r"pcg|phono|sound|audio|steth|^(av|pv|tv|mv|phc)$", re.IGNORECASE)
_ELECTRICAL = re.compile(r"ecg|ekg|^(ml)?i{1,3}$|^v\d$|^av[rlf]$", re.IGNORECASE)
_DEAD_BELOW = 0.05  # Of the loudest channel's amplitude.


def sound_channel(names: Sequence[str]) -> int | None:
    """Finds the first channel that is named as a sound, or else the only one that is not an ECG."""
    named = [index for index, name in enumerate(names) if _WANTED.search(name)]
    others = [index for index, name in enumerate(names) if not _ELECTRICAL.search(name)]
    return named[0] if named else others[0] if len(others) == 1 else None


def to_mono(channels: np.ndarray) -> np.ndarray:
    """Averages `(time, channels)`, after a dead channel is dropped and an inverted one turned over."""
    if channels.shape[1] == 1:
        return np.ascontiguousarray(channels[:, 0])
    covariance = np.atleast_2d(np.cov(channels[:: 1 + len(channels) // 1_000_000].T, bias=True))
    live = covariance.diagonal() >= _DEAD_BELOW**2 * covariance.diagonal().max()
    weights = live * np.where(covariance[live.argmax()] < 0, -1, 1) / live.sum()
    return channels @ weights.astype(np.float32)
