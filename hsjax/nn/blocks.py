"""Convolutional blocks: Ghost, FusionGhost, Inception and the light CNN's, with the channel operations they use."""

from collections.abc import Callable

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from hsjax.errors import InputError
from hsjax.nn._cpu.layers import BatchNorm
from hsjax.nn._cpu.pooling import max_of_halves
from hsjax.nn.checking import layer_input
from hsjax.nn.convolution import Conv, DepthwiseConv, SeparableConv
from hsjax.nn.pooling import max_pool
from hsjax.signal.numerics import standard_numerics


@standard_numerics()
class Ghost(nnx.Module):
    """A 3×3 primary convolution, joined with a depthwise 3×3 convolution of its output (Han et al. 2020).

    `(batch, height, width, in_features)` becomes `(batch, ceil(height / stride), ceil(width / stride), out_features)`.
    """

    def __init__(self, in_features: int, out_features: int, *, stride: int = 1, rngs: nnx.Rngs) -> None:
        if out_features % 2:
            raise InputError(f"out_features must be even, got {out_features}")
        self.primary = Conv(in_features, out_features // 2, (3, 3), stride=stride, use_bias=False, rngs=rngs)
        self.cheap = DepthwiseConv(out_features // 2, (3, 3), rngs=rngs)

    def __call__(self, x: Float[Array, "batch height width in"]) -> Float[Array, "batch new_height new_width out"]:
        intrinsic = self.primary(x)
        return jnp.concatenate([intrinsic, self.cheap(intrinsic)], axis=-1)


@standard_numerics()
class FusionGhost(nnx.Module):
    """A 3×3 primary convolution, joined with 1×1, 3×3 and 5×5 convolutions of its output (Deng et al. 2024).

    The three scales share the ghost maps equally, the smaller kernels taking any remainder. With `separable` they are
    depthwise separable (Table 10).

    `(batch, height, width, in_features)` becomes `(batch, ceil(height / stride), ceil(width / stride), out_features)`.
    """

    def __init__(
        self, in_features: int, out_features: int, *, stride: int = 1, separable: bool = False, rngs: nnx.Rngs
    ) -> None:
        intrinsic = out_features // 2
        ghosts = out_features - intrinsic
        if ghosts < 3:
            raise InputError(f"out_features must be at least 5, got {out_features}")
        layer = SeparableConv if separable else Conv
        self.primary = Conv(in_features, intrinsic, (3, 3), stride=stride, use_bias=False, rngs=rngs)
        self.scales = nnx.List(
            layer(intrinsic, (ghosts + 2 - i) // 3, (size, size), use_bias=False, rngs=rngs)
            for i, size in enumerate((1, 3, 5))
        )

    def __call__(self, x: Float[Array, "batch height width in"]) -> Float[Array, "batch new_height new_width out"]:
        intrinsic = self.primary(x)
        return jnp.concatenate([intrinsic, *(scale(intrinsic) for scale in self.scales)], axis=-1)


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
        return jnp.concatenate(self.branches(x), axis=-1)

    def branches(self, x: Float[Array, "batch height width in"]) -> list[Float[Array, "batch height width quarter"]]:
        """Returns the four parts of the output."""
        small, medium, large = jnp.split(self.entry(x), 3, axis=-1)
        pooled = self.pooled(max_pool(x, (3, 3), stride=1, same=True))
        return [small, self.medium(nnx.relu(medium)), self.large(nnx.relu(large)), pooled]


@standard_numerics()
def channel_shuffle(x: Float[Array, "... channels"], *, groups: int) -> Float[Array, "... channels"]:
    """Interleaves equal groups of channels.

    Examples:
        >>> channel_shuffle(jnp.arange(6), groups=2).tolist()
        [0, 3, 1, 4, 2, 5]
    """
    x = layer_input("channel_shuffle", x, "...", "channels", exact=True)
    if groups < 1 or x.shape[-1] % groups:
        raise InputError(f"{x.shape[-1]} channels do not divide into {groups} groups")
    return jnp.reshape(x, (*x.shape[:-1], groups, -1)).swapaxes(-1, -2).reshape(x.shape)


@standard_numerics()
def max_feature_map(x: Float[Array, "... channels"]) -> Float[Array, "... channels/2"]:
    """Keeps the larger of each channel and its partner in the other half (Wu et al. 2018).

    Examples:
        >>> max_feature_map(jnp.array([1, 5, 3, 2])).tolist()
        [3, 5]
    """
    x = layer_input("max_feature_map", x, "...", "channels", exact=True)
    if x.shape[-1] % 2:
        raise InputError(f"max_feature_map: the last axis must hold an even number of channels, got shape {x.shape}")
    return max_of_halves(x)


@standard_numerics()
class LCNNBlock(nnx.Module):
    """A max-feature-map convolution, then optional 2×2 max pooling, batch norm without scale, and activation.

    `(batch, height, width, in_features)` becomes `(batch, height, width, out_features)`; `pool` halves both sides.
    This is the block of a light CNN (Han et al. 2023, Figure 7).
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
