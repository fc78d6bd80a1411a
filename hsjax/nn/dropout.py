"""Dropout for large feature maps."""

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array

from hsjax.signal.fusion_barriers import materialize
from hsjax.signal.numerics import standard_numerics


@standard_numerics()
class Dropout(nnx.Dropout):
    """Flax's layer. If the rate is a multiple of 1/256, each costly random word decides four elements."""

    def __call__(self, x: Array, *, rngs: nnx.Rngs | None = None) -> Array:  # type: ignore[override]
        dropped = 256 * self.rate
        if self.deterministic or rngs is None or dropped not in range(1, 256) or x.size % 4:
            return super().__call__(x, rngs=rngs)
        words = materialize(jax.random.bits(rngs.dropout(), (x.size // 4,), jnp.uint32))
        # Stacked rather than broadcast, the four would be assembled whole on each device that shares the batch.
        draws = words >> jnp.arange(0, 32, 8, dtype=jnp.uint32)[:, None] & 255
        return x * materialize(jnp.where(draws < int(dropped), 0, 1 / (1 - self.rate)).astype(x.dtype)).reshape(x.shape)
