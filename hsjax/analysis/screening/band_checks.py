"""Checks of a recording's frequency bands for two things that the network misreads: an ECG lead, and a very fast heart.

The network takes a QRS complex for S1, and then finds no murmur. It takes two or three beats of a very fast heart, such
as a rodent's, for one. The checks use NumPy, so that they cost no compilation.
"""

from collections.abc import Callable

import numpy as np
import scipy.ndimage
from numpy.lib.stride_tricks import sliding_window_view

from hsjax.transforms.contrast import SAMPLE_RATE

RATE = 400  # Of each band's samples, in Hz.
_MAINS, _MAINS_WITHIN = np.array([[50], [60]]), 0.6  # Hz.

# For an ECG.
_REACH = round(0.08 * RATE)  # Either side of a complex's middle.
_SPAN = np.arange(-_REACH, _REACH + 1)
_FEWEST_COMPLEXES, _STANDS_OUT_BY = 3, 2.0
_LEAST_BELOW_20_HZ, _MOST_ABOVE_40_HZ = 0.2, 0.06  # Shares of the typical complex's power.
# The more alike the complexes are, the more power they may have above 100 Hz, relative to that below.
_SIMILARITY, _HIGH_POWER_DB = (0.8, 0.93, 0.97), (-40, -35, -15)
_SAME_ABOVE, _SECOND_SOUND_ABOVE = 0.967, 2.6

# For a very fast heart.
FASTEST_BPM = 210
_CYCLES = RATE * 60 / np.geomspace(FASTEST_BPM, 700, 200)  # The lags that are tried, in samples.
_PIECE = 3 * RATE  # The rate drifts little within it.
_REPEATS_ABOVE, _SAME_RATE_WITHIN = 0.1, 0.04
# A heart whose S1 and S2 are alike and evenly spaced repeats at half its cycle, so the bar rises with the quality.
_QUALITY, _SUSPECT_ABOVE, _SURE_ABOVE = (0.82, 0.87, 0.91, 0.93), (0.45, 0.7, 0.95, 1), (0.85, 0.88, 0.98, 1)


class Bands:
    """Splits 2 kHz audio into frequency bands without mains hum, by one FFT and a short inverse FFT for each band."""

    def __init__(self, audio: np.ndarray) -> None:
        self._size = len(audio) * RATE // SAMPLE_RATE
        self._seconds = 2 * (len(audio) // (2 * SAMPLE_RATE) + 1)  # Padded, so that the length has small factors.
        level = np.linspace(audio[0], audio[-1], len(audio))  # A step at either end would ring.
        self._spectrum = np.fft.rfft(audio - level, self._seconds * SAMPLE_RATE)
        self._hertz = np.arange(len(self._spectrum)) / self._seconds
        off_harmonic = np.abs(self._hertz - _MAINS * np.maximum(np.round(self._hertz / _MAINS), 1))
        self._spectrum[off_harmonic.min(axis=0) < _MAINS_WITHIN] = 0

    def between(self, low: float, high: float) -> np.ndarray:
        """Returns a band's analytic signal at `RATE`. Above 200 Hz, only its magnitude means anything."""
        bins = np.flatnonzero((self._hertz > low / 2) & (self._hertz < 2 * high))
        gains = ((1 + (low / self._hertz[bins]) ** 8) * (1 + (self._hertz[bins] / high) ** 8)) ** -0.5
        folded = np.zeros(self._seconds * RATE, complex)
        np.add.at(folded, bins % len(folded), self._spectrum[bins] * gains)
        return np.fft.ifft(folded)[: self._size]


def looks_like_an_ecg(bands: Bands) -> bool:
    """Tells whether the recording's beats are the QRS complexes of an ECG.

    A complex is nearly the same in every beat, and has much power below 20 Hz and almost none above 100 Hz.
    """
    places = _find_complexes(bands.between(8, 40))
    if len(places) < _FEWEST_COMPLEXES:
        return False
    low, high = bands.between(3, 100)[places], bands.between(100, 500)[places]
    complexes = low.real - low.real.mean(axis=1, keepdims=True)
    typical = np.median(complexes, axis=0)
    similarity = np.median(complexes @ typical / (np.linalg.norm(complexes, axis=1) * np.linalg.norm(typical) + 1e-30))
    low_power, high_power = (np.median((np.abs(band) ** 2).mean(axis=1)) for band in (low, high))
    allowed = 10 ** (np.interp(similarity, _SIMILARITY, _HIGH_POWER_DB, left=-np.inf) / 10)
    spectrum = np.abs(np.fft.rfft(typical, RATE)) ** 2  # A bin per hertz.
    shares = spectrum / (spectrum.sum() + 1e-30)
    is_slow_wave = shares[:20].sum() > _LEAST_BELOW_20_HZ and shares[40:].sum() < _MOST_ABOVE_40_HZ
    if not is_slow_wave or high_power >= allowed * low_power:
        return False
    return bool(similarity > _SAME_ABOVE or not _has_second_sound(bands, places[:, _REACH]))


def _has_second_sound(bands: Bands, middles: np.ndarray) -> bool:
    """Tells whether a second sound lies near each complex, given the middles of those.

    A low-pitched S1 can resemble a QRS complex, but S2 stands out in a band where a T wave has no power.
    """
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


def is_too_fast(envelopes: np.ndarray, quality: float, bpm: float | None, slowed_bpm: Callable[[], float]) -> bool:
    """Tells whether the sound repeats about as well after a very short cycle as after any longer one.

    Args:
        envelopes: The envelopes of some bands, at `RATE`.
        quality: The quality of the decoded states.
        bpm: The decoded rate, if there is one.
        slowed_bpm: Finds the rate anew from a slowed copy. It is called only in doubt.
    """
    if envelopes.shape[1] < 2 * RATE:
        return False
    correlations = _autocorrelations(envelopes)
    # Systole is a short lag too, but its multiples are not.
    multiples = correlations[:, np.outer([1, 2, 3, 4], _CYCLES).round().astype(int)]
    scores = multiples.min(axis=1)
    best = scores.argmax(axis=1)
    is_followed = bpm and abs(np.median(_CYCLES[best]) * bpm / (60 * RATE) - 1) < _SAME_RATE_WITHIN
    if is_followed or np.median(scores.max(axis=1)) <= _REPEATS_ABOVE:
        return False
    highest = correlations[:, int(_CYCLES.min()) : round(0.6 * correlations.shape[1])].max(axis=1)
    closeness = np.median(multiples[np.arange(len(best)), 0, best] / np.maximum(highest, 1e-6))
    is_suspect, is_sure = (closeness > np.interp(quality, _QUALITY, bar) for bar in (_SUSPECT_ABOVE, _SURE_ABOVE))
    return bool(is_sure or (is_suspect and slowed_bpm() > FASTEST_BPM))


def _autocorrelations(envelopes: np.ndarray) -> np.ndarray:
    """Returns the autocorrelation of each 3 s, averaged over the bands. Peaks are clipped, to limit knocks."""
    x = scipy.ndimage.uniform_filter1d(envelopes, round(0.015 * RATE))
    x = np.minimum(x, np.quantile(x, 0.97, axis=1, keepdims=True))
    x -= scipy.ndimage.uniform_filter1d(x, RATE)
    size = min(_PIECE, x.shape[1])
    pieces = sliding_window_view(x, size, axis=1)[:, :: size // 2]
    products = np.fft.irfft(np.abs(np.fft.rfft(pieces, 2 * size)) ** 2)[..., :size] / np.arange(size, 0, -1)
    return (products / (products[..., :1] + 1e-30)).mean(axis=0)
