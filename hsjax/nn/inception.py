"""The Inception block and channel shuffling."""

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from hsjax.errors import InputError
from hsjax.nn.convolution import Conv
from hsjax.nn.pooling import max_pool
from hsjax.signal.fusion_barriers import materialize
from hsjax.signal.numerics import standard_numerics


@standard_numerics()
class Inception(nnx.Module):
    """Joins four branches without biases: 1×1, 1×1 then 3×3, 1×1 then 5×5, and max pooling then 1×1.

    Each branch has a quarter of the output's channels (Deng et al. 2024, section 3.6). The output is not activated.

    `(batch, height, width, in_features)` becomes `(batch, height, width, out_features)`.
    """

    def __init__(self, in_features: int, out_features: int, *, rngs: nnx.Rngs) -> None:
        if out_features % 4:
            raise InputError(f"out_features must be a multiple of 4, got {out_features}")
        width = out_features // 4
        # The three branches that open with a 1×1 convolution share one product.
        self.entry = Conv(in_features, 3 * width, (1, 1), use_bias=False, rngs=rngs)
        self.medium = Conv(width, width, (3, 3), use_bias=False, rngs=rngs)
        self.large = Conv(width, width, (5, 5), use_bias=False, rngs=rngs)
        self.pooled = Conv(in_features, width, (1, 1), use_bias=False, rngs=rngs)

    def __call__(self, x: Float[Array, "batch height width in"]) -> Float[Array, "batch height width out"]:
        return materialize(jnp.concatenate(self.branches(x), axis=-1))

    def branches(self, x: Float[Array, "batch height width in"]) -> list[Float[Array, "batch height width quarter"]]:
        """Returns the four parts of the output."""
        small, medium, large = materialize(jnp.split(self.entry(x), 3, axis=-1))
        pooled = self.pooled(max_pool(x, (3, 3), stride=1, same=True))
        return [small, self.medium(nnx.relu(medium)), self.large(nnx.relu(large)), pooled]


@standard_numerics()
def channel_shuffle(x: Float[Array, "... channels"], *, groups: int) -> Float[Array, "... channels"]:
    """Interleaves equal groups of channels.

    Examples:
        >>> channel_shuffle(jnp.arange(6), groups=2).tolist()
        [0, 3, 1, 4, 2, 5]
    """
    if groups < 1 or x.shape[-1] % groups:
        raise InputError(f"{x.shape[-1]} channels do not divide into {groups} groups")
    return materialize(x.reshape(*x.shape[:-1], groups, -1).swapaxes(-1, -2).reshape(x.shape))
