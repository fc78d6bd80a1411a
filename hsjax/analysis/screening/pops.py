"""Finding and removing pops: brief sounds that are far louder than the heart.

A pop raises the floor of `band_contrast`, and so can hide a soft murmur.
"""

import numpy as np
import scipy.ndimage

from hsjax.analysis.screening.rhythm import s1_onsets
from hsjax.analysis.screening.usable import stretches
from hsjax.transforms.contrast import HOP_LENGTH

_LOUDER_BY, _EDGE_LOUDER_BY = 14.0, 1.5  # Than the typical beat, in RMS over a frame.
_LONGEST_FRAMES, _MARGIN_FRAMES = 30, 2
_RUMBLE_SAMPLES = 100  # Their running mean holds what lies below about 20 Hz.
_CYCLES_AWAY = np.array([1, -1, 2, -2, 3, -3, 4, -4])


def find_pops(audio: np.ndarray, states: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Returns each pop's start and stop in samples, given 2 kHz audio, its states and its usable frames."""
    onsets, pops = s1_onsets(states), []
    if len(onsets) >= 2:
        sound = audio - scipy.ndimage.uniform_filter1d(audio, _RUMBLE_SAMPLES)
        level = np.sqrt(np.add.reduceat(sound**2, np.arange(0, len(sound), HOP_LENGTH)))
        peaks = np.maximum.reduceat(level, onsets)
        beat = np.quantile(peaks[usable[onsets]] if usable[onsets].any() else peaks, 0.5, method="lower")
        loud = stretches(scipy.ndimage.binary_dilation(level > _EDGE_LOUDER_BY * beat, iterations=_MARGIN_FRAMES))
        pops = [(a, b) for a, b in loud if b - a <= _LONGEST_FRAMES and level[a:b].max() > _LOUDER_BY * beat]
    return np.minimum(HOP_LENGTH * np.array(pops, int).reshape(-1, 2), len(audio))


def without_pops(audio: np.ndarray, pops: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Replaces each pop by the same phase of a nearby cycle.

    A silent gap would not do, because the noise beside one passes for a murmur.
    """
    cycle = HOP_LENGTH * int(np.median(np.diff(s1_onsets(states))))
    repaired = audio.copy()
    for start, stop in pops:
        size, sources = stop - start, start + cycle * _CYCLES_AWAY
        is_free = ((sources[:, None] >= pops[:, 1]) | (sources[:, None] + size <= pops[:, 0])).all(axis=1)
        sources = sources[is_free & (sources >= 0) & (sources + size <= len(audio))]
        patch = audio[sources[0] :][:size] if len(sources) else np.zeros(size)
        edges = [audio[at] for at in (start - 1, stop) if 0 <= at < len(audio)] or [0]
        ramp = np.linspace(edges[0] - patch[0], edges[-1] - patch[-1], size)  # A step at either edge would click.
        repaired[start:stop] = patch + ramp
    return repaired / (np.abs(repaired).max() or 1)


def describe_pops(times: list[float], *, are_removed: bool) -> str:
    """Returns the text of the warning, given each pop's time in seconds."""
    where = f"at {times[0]:.1f} s"
    what, verb = (f"a loud pop {where}", "was") if len(times) == 1 else (f"{len(times)} pops, first {where},", "were")
    return f"{what} {verb} cut out" if are_removed else f"{what} can hide a murmur"
