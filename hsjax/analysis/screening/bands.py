"""Frequency bands of an excerpt, in NumPy, so that the checks of a recording cost no compilation."""

import numpy as np

from hsjax.transforms.contrast import SAMPLE_RATE

RATE = 400  # Of each band's samples, in Hz.
_MAINS, _MAINS_WITHIN = np.array([[50], [60]]), 0.6  # Hz.


class Bands:
    """One Fourier transform of 2 kHz audio, less mains hum. Each band follows from it by a short inverse one."""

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
