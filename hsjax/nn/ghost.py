"""Convolutions that derive half of their feature maps cheaply from the other half."""

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from hsjax.errors import InputError
from hsjax.nn.convolution import Conv, DepthwiseConv, SeparableConv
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
