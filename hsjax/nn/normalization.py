"""Batch normalisation with a cheaper gradient."""

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from hsjax.signal.fusion_barriers import materialize
from hsjax.signal.numerics import standard_numerics


@standard_numerics()
class BatchNorm(nnx.BatchNorm):
    """Flax's layer over the last axis, with its variables, and a momentum of 0.9.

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
