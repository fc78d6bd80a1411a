"""The random settings of a simulation."""

from typing import cast

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from hsjax.signal.platforms import materialize

Bound = float | np.ndarray | Array


class RandomDraws:
    """Draws in turn from one vector of `capacity` random numbers: a key for each would take far longer to compile.

    If the frames are padded, give their true number as `n_frames`. The draws are then those of the unpadded frames.
    """

    def __init__(self, key: PRNGKeyArray, capacity: int = 4096, n_frames: Array | None = None) -> None:
        self._draws, self._n_frames = jax.random.uniform(key, (capacity,)), n_frames
        self._used: int | Array = 0
        self._most_used = 0

    def uniform(self, low: Bound = 0.0, high: Bound = 1.0, size: int | None = None) -> Array:
        draws = self._take(size or 1)
        return cast(Array, low + (high - low) * (draws if size else draws[0]))

    def per_frame(self, low: float, high: float, n_frames: int) -> Array:
        return low + (high - low) * self._take(n_frames, self._n_frames)

    def chance(self, probability: float | Array) -> Array:
        return self.uniform() < probability

    def decibels(self, low: float, high: float) -> Array:
        """A ratio of powers, drawn evenly in decibels."""
        return materialize(10 ** (self.uniform(low, high) / 10))

    def curve(self, size: int, spacing: int, true_size: Array | None = None) -> Array:
        """A random line in [-1, 1] that turns every `spacing` points."""
        knots = -1 + 2 * self._take(size // spacing + 2, None if true_size is None else true_size // spacing + 2)
        share = np.arange(spacing, dtype=np.float32) / spacing
        return materialize((knots[:-1, None] * (1 - share) + knots[1:, None] * share).reshape(-1)[:size])

    def drift(self, n_frames: int, spacing: int) -> Array:
        """A `curve` along the frames."""
        return self.curve(n_frames, spacing, self._n_frames)

    def _take(self, size: int, true_size: Array | None = None) -> Array:
        start, self._used = self._used, self._used + (size if true_size is None else true_size)
        self._most_used += size
        draws = jax.lax.slice(self._draws, (self._most_used - size,), (self._most_used,))  # Fails past the capacity.
        return draws if isinstance(start, int) else jax.lax.dynamic_slice(self._draws, (start,), (size,))
