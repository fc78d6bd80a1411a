"""Whether two channels hold the same sound, and whether a channel holds a sound at all."""

import numpy as np

_BAND_EDGES = 20, 40, 80, 160, 320, 640, 1000  # Hz. Drift lies below, and hiss above.
_MOST_FRAMES = 64
_LEAST_CORRELATION = 0.8
_HUM_WEIGHT, _HUM_WIDTH = 0.01, 2.5
_NOTABLE_SHARE, _MOST_IMBALANCE = 0.02, 4
_COHERENT_ABOVE, _MOST_PHASE = 0.7, np.pi / 3
_MOST_SAMPLES = 1_000_000


def are_one_sound(a: np.ndarray, b: np.ndarray, rate: int) -> bool:
    """Tells whether two channels differ by so little, besides gain and polarity, that their mean loses nothing."""
    size = min(rate, len(a))
    frequencies = np.fft.rfftfreq(size, 1 / rate)
    frequencies = frequencies[frequencies < _BAND_EDGES[-1]]
    x, y = (_frames(samples, size)[:, : len(frequencies)] for samples in (a, b))
    # Unrelated channels of one recorder share its mains hum.
    is_hum = np.any([np.abs((frequencies + mains / 2) % mains - mains / 2) < _HUM_WIDTH for mains in (50, 60)], axis=0)
    bands = np.digitize(frequencies, _BAND_EDGES) == np.arange(1, len(_BAND_EDGES))[:, None]
    weights = bands * np.where(is_hum, _HUM_WEIGHT, 1)
    xx, yy, xy = (weights @ product.sum(axis=0) for product in (np.abs(x) ** 2, np.abs(y) ** 2, x * y.conj()))
    if not xx.sum() * yy.sum():
        return False
    correlation = xy.sum().real / np.sqrt(xx.sum() * yy.sum())
    less, more = np.sort([xx / xx.sum(), yy / yy.sum()], axis=0)
    is_in_one_only = (more > _NOTABLE_SHARE) & (more > _MOST_IMBALANCE * less)
    # A delayed copy agrees in the low bands, and cancels in higher ones.
    cancels = (np.abs(xy) > _COHERENT_ABOVE * np.sqrt(xx * yy)) & (np.abs(np.angle(xy * correlation)) > _MOST_PHASE)
    return bool(abs(correlation) >= _LEAST_CORRELATION and not (is_in_one_only | cancels).any())


def is_control_signal(samples: np.ndarray) -> bool:
    """Tells a trigger, which switches between levels, or a counter, which rises by one step."""
    x = samples[:_MOST_SAMPLES].astype(float)
    if len(np.unique(x)) <= 4:
        return True
    steps, is_high = np.diff(x), x > (x.min() + x.max()) / 2
    if (step := np.median(steps)) > 0 and np.mean(np.abs(steps - step) < step / 100) > 0.9:
        return True
    high, low = x[is_high], x[~is_high]
    has_two_levels = max(high.std(), low.std()) < 0.07 * (high.mean() - low.mean())
    # One loud pop would make any sound look flat.
    return bool(has_two_levels and np.count_nonzero(np.diff(is_high)) > 3 and 0.002 < is_high.mean() < 0.998)


def _frames(samples: np.ndarray, size: int) -> np.ndarray:
    if len(samples) < 4 * size:  # The window would hide much of a short clip.
        samples = np.pad(samples, size // 2, mode="edge")
    count = min(_MOST_FRAMES, 2 * len(samples) // size)
    starts = np.linspace(0, len(samples) - size, count).astype(int)
    frames = np.stack([samples[start : start + size] for start in starts]).astype(float)
    return np.fft.rfft((frames - frames.mean(axis=1, keepdims=True)) * np.hanning(size))
