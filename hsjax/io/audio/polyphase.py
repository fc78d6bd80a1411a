"""SciPy's polyphase resampler in NumPy, because importing `scipy.signal` takes longer than analysing a recording."""

import math

import numpy as np
import scipy

_MOST_SAMPLES = 1 << 22  # Beyond them, SciPy's own loop soon repays its import.


def resample_poly(x: np.ndarray, up: int, down: int) -> np.ndarray:
    """Resamples as `scipy.signal.resample_poly` does with `padtype="mean"`, adding the same terms in the same order."""
    if x.dtype != np.float32 or x.ndim != 1 or not 0 < len(x) <= _MOST_SAMPLES:
        return scipy.signal.resample_poly(x, up, down, padtype="mean")
    common = math.gcd(up, down)
    up, down = up // common, down // common
    half, size = 10 * max(up, down), -(-len(x) * up // down)
    taps = np.sinc(np.arange(-half, half + 1) / max(up, down)) * np.kaiser(2 * half + 1, 5.0)
    taps = np.pad((taps / taps.sum()).astype(x.dtype) * up, (0, -len(taps) % up)).reshape(-1, up)
    # A period turns `down` inputs into `up` outputs. Each output has its own first input, and its own column of taps.
    first, column = np.divmod(np.arange(up) * down + half, up)
    periods, mean = -(-size // up), x.mean()
    room = (periods + (first[-1] + len(taps)) // down + 1) * down
    padded = np.pad(x - mean, (len(taps) - 1, room))[:room]
    inputs = np.lib.stride_tricks.sliding_window_view(padded.reshape(-1, down).T.copy(), periods, axis=1)
    y = np.zeros((up, periods), x.dtype)
    for step, weights in enumerate(taps[::-1, column, None]):
        later, row = np.divmod(first + step, down)
        y += inputs[row, later] * weights
    return y.T.ravel()[:size] + mean
