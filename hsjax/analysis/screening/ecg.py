"""Telling an ECG lead from a heart sound. The network takes a QRS complex for S1, and then hears no murmur."""

import numpy as np
import scipy.ndimage
from numpy.lib.stride_tricks import sliding_window_view

from hsjax.analysis.screening.bands import RATE, Bands

_REACH = round(0.08 * RATE)  # Either side of a complex's middle.
_SPAN = np.arange(-_REACH, _REACH + 1)
_FEWEST_COMPLEXES, _STANDS_OUT_BY = 3, 2.0
_LEAST_BELOW_20_HZ, _MOST_ABOVE_40_HZ = 0.2, 0.06  # Shares of the typical complex's power.
# The more alike the complexes are, the more power they may have above 100 Hz, relative to that below.
_LIKENESS, _HIGH_POWER_DB = (0.8, 0.93, 0.97), (-40, -35, -15)
_SAME_ABOVE, _SECOND_SOUND_ABOVE = 0.967, 2.6


def looks_like_an_ecg(bands: Bands) -> bool:
    """A QRS complex is nearly the same in every beat, and has much power below 20 Hz and almost none above 100 Hz."""
    places = _find_complexes(bands.between(8, 40))
    if len(places) < _FEWEST_COMPLEXES:
        return False
    low, high = bands.between(3, 100)[places], bands.between(100, 500)[places]
    complexes = low.real - low.real.mean(axis=1, keepdims=True)
    typical = np.median(complexes, axis=0)
    likeness = np.median(complexes @ typical / (np.linalg.norm(complexes, axis=1) * np.linalg.norm(typical) + 1e-30))
    low_power, high_power = (np.median((np.abs(band) ** 2).mean(axis=1)) for band in (low, high))
    allowed = 10 ** (np.interp(likeness, _LIKENESS, _HIGH_POWER_DB, left=-np.inf) / 10)
    spectrum = np.abs(np.fft.rfft(typical, RATE)) ** 2  # A bin per hertz.
    shares = spectrum / (spectrum.sum() + 1e-30)
    is_slow_wave = shares[:20].sum() > _LEAST_BELOW_20_HZ and shares[40:].sum() < _MOST_ABOVE_40_HZ
    if not is_slow_wave or high_power >= allowed * low_power:
        return False
    return bool(likeness > _SAME_ABOVE or not _has_second_sound(bands, places[:, _REACH]))


def _has_second_sound(bands: Bands, middles: np.ndarray) -> bool:
    """A low-pitched S1 can resemble a QRS complex, but S2 stands out in a band where a T wave has no power."""
    level = scipy.ndimage.uniform_filter1d(np.abs(bands.between(45, 150)), round(0.03 * RATE))
    offsets = np.arange(-round(0.4 * RATE), round(0.4 * RATE) + 1)
    typical = np.median(level.take(middles[:, None] + offsets, mode="clip"), axis=0)
    return bool(typical[np.abs(offsets) > 0.15 * RATE].max() > _SECOND_SOUND_ABOVE * np.quantile(typical, 0.25))


def _find_complexes(band: np.ndarray) -> np.ndarray:
    """Returns a row of samples for each lone peak, shifted to match the typical one. Not every beat needs a row."""
    level = np.abs(band)
    peaks = np.flatnonzero(level == scipy.ndimage.maximum_filter1d(level, round(0.8 * RATE)))
    peaks = peaks[(peaks >= 2 * _REACH) & (peaks < len(level) - 2 * _REACH)]
    if not len(peaks) or np.median(level[peaks]) <= _STANDS_OUT_BY * np.median(level):
        return np.zeros((0, len(_SPAN)), int)
    around = sliding_window_view(band.real, len(_SPAN))
    matches = around[peaks[:, None] + _SPAN - _REACH] @ np.median(around[peaks - _REACH], axis=0)
    return (peaks + _SPAN[matches.argmax(axis=1)])[:, None] + _SPAN
