"""The two-branch CNN-ViT (Xiong, Jiang and Cao, Tables 1 and 2)."""

import dataclasses
from collections.abc import Sequence
from typing import Literal

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from hsjax import nn
from hsjax.config import Options, option
from hsjax.nn._cpu.layers import BatchNorm, Linear
from hsjax.signal.numerics import standard_numerics


@dataclasses.dataclass(frozen=True)
class CNNViTConfig(Options):
    """The network and its variants. The paper gives the module counts and channels, but not the transformer's sizes."""

    branches: Literal["both", "waveform", "image"] = option("both", "The branches that reach the head.")
    conv_modules: int = option(3, "Convolution modules per branch (Figure 9).", low=1)
    transformer_blocks: int = option(6, "Transformer blocks per branch (Figure 9).", low=0)
    waveform_channels: int = option(32, "Channels of the first waveform module; each next one doubles them.", low=1)
    image_channels: int = option(64, "Channels of the first image module; each next one doubles them.", low=1)
    waveform_kernel: int = option(3, "Size of the waveform branch's kernels.", low=1)
    transformer_width: int = option(64, "Size of a token.", low=1)
    heads: int = option(4, "Attention heads.", low=1)
    mlp_ratio: int = option(2, "Width of a block's perceptron, in tokens.", low=1)
    readout: Literal["token", "mean"] = option("token", "Summarise a branch by a class token, or by the mean token.")
    batch_norm: bool = option(False, "Normalise after each convolution. The paper does not.")
    dropout: float = option(0.1, "Dropout in the head.", low=0, high=1)
    transformer_dropout: float = option(0.1, "Dropout in the transformer blocks.", low=0, high=1)
    image_modules: int = option(
        0, "The image branch's modules, each of which quarters its side. 0: conv_modules.", low=0
    )


class _Branch(nnx.Module):
    """Convolution, SimAM, leaky ReLU and max pooling, several times; then a transformer over the positions left."""

    def __init__(self, shape: Sequence[int], config: CNNViTConfig, *, rngs: nnx.Rngs) -> None:
        is_image, width = len(shape) == 2, config.transformer_width
        first = config.image_channels if is_image else config.waveform_channels
        modules = config.image_modules if is_image and config.image_modules else config.conv_modules
        channels = [1, *(first << i for i in range(modules))]
        kernel = (3, 3) if is_image else (config.waveform_kernel,)
        self.pools = tuple((2, 2) if is_image else (2,) if i else (3,) for i in range(modules))
        self.convs = nnx.List(
            nn.Conv(a, b, kernel, stride=2, rngs=rngs) for a, b in zip(channels, channels[1:], strict=False)
        )
        self.norms = nnx.List(BatchNorm(c, rngs=rngs) for c in channels[1:] if config.batch_norm)

        tokens = nnx.eval_shape(_Branch._tokens, self, jax.ShapeDtypeStruct((1, *shape), jnp.float32)).shape[1]
        self.embedding = Linear(channels[-1], width, rngs=rngs)
        self.positions = nnx.Param(0.02 * jax.random.normal(rngs.params(), (tokens, width)))
        self.class_token = nnx.Param(jnp.zeros(width)) if config.readout == "token" else None
        self.encoder = nn.TransformerEncoder(
            width,
            depth=config.transformer_blocks,
            heads=config.heads,
            mlp_ratio=config.mlp_ratio,
            dropout=config.transformer_dropout,
            rngs=rngs,
        )

    def _tokens(self, x: Array) -> Array:
        x = x[..., None]
        for i, (conv, pool) in enumerate(zip(self.convs, self.pools, strict=True)):
            x = self.norms[i](conv(x)) if len(self.norms) else conv(x)
            x = nn.max_pool(nnx.leaky_relu(nn.simam(x)), pool, stride=2, ceil=True)
        return x.reshape(len(x), -1, x.shape[-1])

    def __call__(self, x: Array, rngs: nnx.Rngs | None) -> Float[Array, "batch width"]:
        tokens = self.embedding(self._tokens(x)) + self.positions[...]
        if self.class_token is None or not self.encoder.depth:
            return self.encoder(tokens, rngs=rngs).mean(axis=1)
        first = jnp.broadcast_to(self.class_token[...], (len(x), 1, tokens.shape[-1]))
        return self.encoder(jnp.concatenate([first, tokens], axis=1), rngs=rngs)[:, 0]


@standard_numerics()
class CNNViT(nnx.Module):
    """Classifies a waveform of `n_samples` together with an image of it."""

    def __init__(
        self,
        n_samples: int,
        image_shape: Sequence[int],
        n_outputs: int,
        config: CNNViTConfig | None = None,
        *,
        rngs: nnx.Rngs,
    ) -> None:
        config = config or CNNViTConfig()
        shapes = {"waveform": (n_samples,), "image": image_shape}
        self.branches = nnx.Dict(
            {
                name: _Branch(shape, config, rngs=rngs)
                for name, shape in shapes.items()
                if config.branches in (name, "both")
            }
        )
        self.hidden = nnx.Linear(len(self.branches) * config.transformer_width, 2 * config.transformer_width, rngs=rngs)
        self.dropout = nnx.Dropout(config.dropout)
        self.classifier = nnx.Linear(2 * config.transformer_width, n_outputs, rngs=rngs)

    def __call__(
        self,
        waveform: Float[Array, "batch time"],
        image: Float[Array, "batch height width"],
        *,
        rngs: nnx.Rngs | None = None,
    ) -> Float[Array, "batch n_outputs"]:
        inputs = {"waveform": waveform, "image": image}
        joined = jnp.concatenate(
            [self.branches[name](x, rngs) for name, x in inputs.items() if name in self.branches], axis=-1
        )
        return self.classifier(self.dropout(nnx.leaky_relu(self.hidden(joined)), rngs=rngs))
