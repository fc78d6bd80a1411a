"""The parts of a light CNN (Wu et al. 2018; Han et al. 2023, Figure 7)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from hsjax.nn.convolution import Conv
from hsjax.nn.normalization import BatchNorm
from hsjax.nn.pooling import max_pool
from hsjax.signal.fusion_barriers import materialize
from hsjax.signal.numerics import standard_numerics


@standard_numerics()
def max_feature_map(x: Float[Array, "... channels"]) -> Float[Array, "... channels/2"]:
    """Keeps the larger of each channel and its partner in the other half.

    Examples:
        >>> max_feature_map(jnp.array([1, 5, 3, 2])).tolist()
        [3, 5]
    """
    return _max_feature_map(x)


@jax.custom_jvp
def _max_feature_map(x: Array) -> Array:
    first, second = jnp.split(x, 2, axis=-1)
    return jnp.where(first > second, first, second)


@_max_feature_map.defjvp
@standard_numerics()
def _max_feature_map_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """As a sum over the two halves, its gradient is a broadcast, which is far cheaper than a concatenation."""
    first, second = jnp.split(*primals, 2, axis=-1)
    halves = tangents[0].reshape(*first.shape[:-1], 2, first.shape[-1])
    winner = materialize(jnp.where(first > second, 0.0, 1.0))[..., None, :]
    tangent = jnp.where(winner == jnp.arange(2.0)[:, None], halves, 0).sum(axis=-2)
    return _max_feature_map(*primals), materialize(tangent)


@standard_numerics()
class LCNNBlock(nnx.Module):
    """A max-feature-map convolution, then optional 2×2 max pooling, batch norm without scale, and activation.

    `(batch, height, width, in_features)` becomes `(batch, height, width, out_features)`; `pool` halves both sides.
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        kernel_size: int,
        *,
        pool: bool = False,
        batch_norm: bool = False,
        activation: Callable[[Array], Array] | None = None,
        rngs: nnx.Rngs,
    ) -> None:
        self.conv = Conv(in_features, 2 * out_features, (kernel_size, kernel_size), rngs=rngs)
        self.norm = BatchNorm(out_features, use_scale=False, rngs=rngs) if batch_norm else None
        self.pool, self.activation = pool, activation

    def __call__(self, x: Float[Array, "batch height width in"]) -> Float[Array, "batch new_height new_width out"]:
        x = max_feature_map(self.conv(x))
        if self.pool:
            x = max_pool(x, (2, 2), ceil=True)
        if self.norm:
            x = self.norm(x)
        return self.activation(x) if self.activation else x
