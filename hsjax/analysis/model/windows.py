"""Cutting a recording into fixed windows, and padding it, so that a few compiled programs serve every length."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hsjax import signal
from hsjax.segmentation import FRAME_RATE
from hsjax.signal.normalization import safe_divide
from hsjax.signal.plain_calls import power_of_two
from hsjax.transforms.contrast import SAMPLE_RATE

SECONDS = 8.0
SAMPLES, FRAMES, OVERLAP = round(SECONDS * SAMPLE_RATE), round(SECONDS * FRAME_RATE), 2 * FRAME_RATE
_SMALLEST_FRAME_BUCKET, _SKIPPED_FRAME_BUCKET = 512, 1024


def condition(x: Float[Array, " time"], length: int | Array, remove_hum: bool) -> tuple[Array, Array]:
    """Removes the rumble below 20 Hz from the first `length` samples, and loops them to fill the window.

    Also returns the share of their power that lies in steady tones, whether or not those are removed.
    """
    x = signal.standardize(x, length=length)
    x = signal.bandpass(x, sample_rate=SAMPLE_RATE, low=20, high=None, order=2, length=length)
    clean = signal.remove_hum(x, sample_rate=SAMPLE_RATE, length=length)
    hum = safe_divide(((x - clean) ** 2).sum(keepdims=True), (x**2).sum())
    return signal.standardize(signal.repeat_to(clean if remove_hum else x, size=len(x), length=length)), hum


def frame_bucket(n_frames: int) -> int:
    """Returns the padded size for `n_frames`: the next power of two, and at least 512.

    It skips 1024, so that recordings of up to 41 s need only two programs. Each takes seconds to compile.

    Examples:
        >>> [frame_bucket(n) for n in (50, 600, 2048, 3000)]
        [512, 2048, 2048, 4096]
    """
    size = power_of_two(max(n_frames, _SMALLEST_FRAME_BUCKET))
    return 2 * size if size == _SKIPPED_FRAME_BUCKET else size


def pad_rows(rows: np.ndarray, size: int) -> np.ndarray:
    """Appends zeros along the first axis, up to `size`."""
    padded = np.zeros((size, *rows.shape[1:]), rows.dtype)
    padded[: len(rows)] = rows
    return padded


def spans(total: int, size: int = FRAMES, overlap: int = OVERLAP) -> list[tuple[int, int, np.ndarray]]:
    """Returns the start, stop and cross-fade weights of overlapping windows that cover `total` frames evenly."""
    size = min(size, total)
    count = 1 + math.ceil((total - size) / max(size - overlap, 1))
    fade = np.minimum(np.arange(1, size + 1), np.arange(size, 0, -1))
    return [(start, start + size, fade) for start in np.linspace(0, total - size, count).round().astype(int)]


def traced_spans(total: Array, capacity: int, size: int = FRAMES, overlap: int = OVERLAP) -> tuple[Array, Array]:
    """Returns the starts and weights of `spans` for up to `capacity` frames. Spare windows and frames weigh 0."""
    filled = jnp.minimum(size, total)
    gaps, number = -((filled - total) // max(size - overlap, 1)), jnp.arange(len(spans(capacity, size, overlap)))
    step, rest = jnp.divmod(total - filled, jnp.maximum(gaps, 1))
    whole, part = jnp.divmod(number * rest, jnp.maximum(gaps, 1))
    below = number * step + whole
    starts = jnp.minimum(below + (2 * part + below % 2 > jnp.maximum(gaps, 1)), total - filled)  # Ties go to even.
    fade = jnp.maximum(jnp.minimum(jnp.arange(1, size + 1), filled - jnp.arange(size)), 0)
    return starts, (number <= gaps)[:, None] * fade
