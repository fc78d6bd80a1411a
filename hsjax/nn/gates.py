"""Attention that multiplies a feature map by gates in (0, 1)."""

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from hsjax.nn._cpu.layers import BatchNorm, Linear
from hsjax.nn.checking import layer_input, map_axes
from hsjax.nn.convolution import Conv
from hsjax.signal.numerics import standard_numerics

FeatureMap = Float[Array, "batch height width channels"]


@standard_numerics()
class _Gated(nnx.Module):
    def gates(self, x: FeatureMap) -> Array:
        """Returns the weights that `x` is multiplied by, in a shape that broadcasts against it."""
        raise NotImplementedError

    def __call__(self, x: FeatureMap) -> FeatureMap:
        return _product(layer_input(self, x, "..."), self.gates(x))


def _product(values: Array, gates: Array) -> Array:
    """Multiplies in float32, since the gradient of what is broadcast is a long sum. The result has the gates' type."""
    return (values.astype(jnp.float32) * gates.astype(jnp.float32)).astype(gates.dtype)


@standard_numerics()
class CoordinateAttention(_Gated):
    """Gates each channel along the height and along the width, from means over the other axis (Hou et al. 2021).

    `(batch, height, width, features)` keeps its shape.
    """

    def __init__(self, features: int, *, reduction: int = 8, rngs: nnx.Rngs) -> None:
        hidden = max(8, features // reduction)
        self.squeeze = nnx.Linear(features, hidden, use_bias=False, rngs=rngs)
        self.norm = BatchNorm(hidden, rngs=rngs)
        self.to_rows = Linear(hidden, features, rngs=rngs)
        self.to_columns = Linear(hidden, features, rngs=rngs)

    def gates(self, x: FeatureMap) -> FeatureMap:
        x = layer_input(self, x, *map_axes(2, self.squeeze.in_features))
        profiles = jnp.concatenate([x.mean(axis=2), x.mean(axis=1)], axis=1)
        rows, columns = jnp.split(nnx.hard_swish(self.norm(self.squeeze(profiles))), [x.shape[1]], axis=1)
        return _product(nnx.sigmoid(self.to_rows(rows))[:, :, None], nnx.sigmoid(self.to_columns(columns))[:, None])


@standard_numerics()
class SqueezeExcitation(_Gated):
    """Gates each channel from the means of all channels (Hu et al. 2018).

    `(batch, height, width, features)` keeps its shape.
    """

    def __init__(self, features: int, *, reduction: int = 8, rngs: nnx.Rngs) -> None:
        hidden = max(8, features // reduction)
        self.squeeze = nnx.Linear(features, hidden, rngs=rngs)
        self.excite = nnx.Linear(hidden, features, rngs=rngs)

    def logits(self, summary: Array) -> Array:
        """Applies the perceptron to one value per channel."""
        return self.excite(nnx.relu(self.squeeze(summary)))

    def gates(self, x: FeatureMap) -> Float[Array, "batch 1 1 channels"]:
        x = layer_input(self, x, *map_axes(2, self.squeeze.in_features))
        return nnx.sigmoid(self.logits(x.mean(axis=(1, 2), keepdims=True)))


@standard_numerics()
class CBAM(_Gated):
    """Gates the channels, and then the positions, each from both means and maxima (Woo et al. 2018).

    `(batch, height, width, features)` keeps its shape.
    """

    def __init__(self, features: int, *, reduction: int = 8, kernel_size: int = 7, rngs: nnx.Rngs) -> None:
        self.channel = SqueezeExcitation(features, reduction=reduction, rngs=rngs)
        self.spatial = Conv(2, 1, (kernel_size, kernel_size), rngs=rngs)

    def gates(self, x: FeatureMap) -> FeatureMap:
        x = layer_input(self, x, *map_axes(2, self.channel.squeeze.in_features))
        mean, peak = (self.channel.logits(pool(x, axis=(1, 2), keepdims=True)) for pool in (jnp.mean, jnp.max))
        channels = nnx.sigmoid(mean + peak)
        gated = x * channels
        summary = jnp.stack([gated.mean(axis=-1), gated.max(axis=-1)], axis=-1)
        return _product(channels, nnx.sigmoid(self.spatial(summary)))
