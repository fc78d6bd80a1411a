"""Hearts too fast for the network, such as a rodent's. It takes two or three of their beats for one."""

from collections.abc import Callable

import numpy as np
import scipy.ndimage
from numpy.lib.stride_tricks import sliding_window_view

from hsjax.analysis.screening.bands import RATE

FASTEST_BPM = 210
_CYCLES = RATE * 60 / np.geomspace(FASTEST_BPM, 700, 200)  # The lags that are tried, in samples.
_PIECE = 3 * RATE  # The rate drifts little within it.
_REPEATS_ABOVE, _SAME_RATE_WITHIN = 0.1, 0.04
# A heart whose S1 and S2 are alike and evenly spaced repeats at half its cycle, so the bar rises with the quality.
_QUALITY, _SUSPECT_ABOVE, _SURE_ABOVE = (0.82, 0.87, 0.91, 0.93), (0.45, 0.7, 0.95, 1), (0.85, 0.88, 0.98, 1)


def is_too_fast(envelopes: np.ndarray, quality: float, bpm: float | None, slowed_bpm: Callable[[], float]) -> bool:
    """Tells whether the sound repeats about as well after a very short cycle as after any longer one.

    Args:
        envelopes: Of some bands, at `RATE`.
        quality: That of the decoded states.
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
    """Returns a row per piece, averaged over the bands. No knock counts for more than a beat."""
    x = scipy.ndimage.uniform_filter1d(envelopes, round(0.015 * RATE))
    x = np.minimum(x, np.quantile(x, 0.97, axis=1, keepdims=True))
    x -= scipy.ndimage.uniform_filter1d(x, RATE)
    size = min(_PIECE, x.shape[1])
    pieces = sliding_window_view(x, size, axis=1)[:, :: size // 2]
    products = np.fft.irfft(np.abs(np.fft.rfft(pieces, 2 * size)) ** 2)[..., :size] / np.arange(size, 0, -1)
    return (products / (products[..., :1] + 1e-30)).mean(axis=0)
