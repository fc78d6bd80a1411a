"""The random settings of a simulation."""

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from hsjax.signal.staging import materialize


class RandomDraws:
    """Draws in turn from one vector of `capacity` random numbers: a key for each would take far longer to compile."""

    def __init__(self, key: PRNGKeyArray, capacity: int = 4096) -> None:
        self._draws, self._used = jax.random.uniform(key, (capacity,)), 0

    def uniform(self, low: float | Array = 0.0, high: float | Array = 1.0, size: int | None = None) -> Array:
        start, self._used = self._used, self._used + (size or 1)
        draws = jax.lax.slice(self._draws, (start,), (self._used,))
        return low + (high - low) * (draws if size else draws[0])

    def chance(self, probability: float | Array) -> Array:
        return self.uniform() < probability

    def decibels(self, low: float, high: float) -> Array:
        """A ratio of powers, drawn evenly in decibels."""
        return materialize(10 ** (self.uniform(low, high) / 10))

    def curve(self, size: int, spacing: int) -> Array:
        """A random line in [-1, 1] that turns every `spacing` points."""
        knots, share = self.uniform(-1, 1, size // spacing + 2), np.arange(spacing, dtype=np.float32) / spacing
        return materialize((knots[:-1, None] * (1 - share) + knots[1:, None] * share).reshape(-1)[:size])
