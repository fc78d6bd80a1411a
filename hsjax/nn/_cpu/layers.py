"""Flax's dense layer, batch normalisation and dropout, in forms that train faster or more exactly on a CPU."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from flax.nnx.nn.dtypes import promote_dtype
from jaxtyping import Array, Float

from hsjax.signal.numerics import standard_numerics
from hsjax.signal.platforms import materialize


@standard_numerics()
class Linear(nnx.Linear):
    """As `nnx.Linear`, but the bias is added in float32 under any `dtype`. In bfloat16, its gradient's sum stalls."""

    def __init__(self, in_features: int, out_features: int, *, rngs: nnx.Rngs, **options: Any) -> None:
        super().__init__(in_features, out_features, promote_dtype=_promote_factors, rngs=rngs, **options)

    def __call__(self, x: Float[Array, "... in"]) -> Float[Array, "... out"]:  # type: ignore[override]
        y = super().__call__(x)
        return y.astype(self.dtype or y.dtype)


def _promote_factors(args: Any, /, **options: Any) -> Any:
    x, kernel, bias = args
    return *promote_dtype((x, kernel), **options), jnp.asarray(bias)


@standard_numerics()
class BatchNorm(nnx.BatchNorm):
    """Normalises the last axis as `nnx.BatchNorm` does, with the same variables and a momentum of 0.9.

    In training it applies one gain and one offset per channel, so that the gradient needs just two sums.
    """

    def __init__(self, features: int, *, use_scale: bool = True, rngs: nnx.Rngs) -> None:
        super().__init__(features, use_scale=use_scale, momentum=0.9, rngs=rngs)

    def __call__(self, x: Float[Array, "... features"]) -> Float[Array, "... features"]:  # type: ignore[override]
        if self.use_running_average:
            return super().__call__(x)
        assert self.bias is not None
        rows = x.astype(jnp.promote_types(x.dtype, jnp.float32))
        axes = tuple(range(x.ndim - 1))
        mean, square = (total / (x.size // x.shape[-1]) for total in materialize((rows.sum(axes), (rows**2).sum(axes))))
        variance = jnp.maximum(square - mean**2, 0)
        for average, value in (self.mean, mean), (self.var, variance):
            average[...] = jax.lax.stop_gradient(self.momentum * average[...] + (1 - self.momentum) * value)
        gain = jax.lax.rsqrt(variance + self.epsilon) * (1 if self.scale is None else self.scale[...])
        gain, offset = materialize((gain, self.bias[...] - mean * gain))
        return (rows * gain + offset).astype(self.dtype or rows.dtype)


@standard_numerics()
class Dropout(nnx.Dropout):
    """Drops elements as `nnx.Dropout` does, with a quarter of the random numbers if the rate is a multiple of 1/256.

    Each byte of a random word then decides one element, so the same key gives another mask than in Flax.
    """

    def __call__(self, x: Array, *, rngs: nnx.Rngs | None = None) -> Array:  # type: ignore[override]
        dropped = 256 * self.rate
        if self.deterministic or rngs is None or dropped not in range(1, 256) or x.size % 4:
            return super().__call__(x, rngs=rngs)
        words = materialize(jax.random.bits(rngs.dropout(), (x.size // 4,), jnp.uint32))
        # Stacked rather than broadcast, the four would be assembled whole on each device that shares the batch.
        draws = words >> jnp.arange(0, 32, 8, dtype=jnp.uint32)[:, None] & 255
        return x * materialize(jnp.where(draws < int(dropped), 0, 1 / (1 - self.rate)).astype(x.dtype)).reshape(x.shape)
