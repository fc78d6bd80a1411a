"""PANet (Deng et al. 2024, Table 2)."""

import dataclasses
import math
from typing import Literal

import chex
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from hsjax import nn
from hsjax.config import Options, option
from hsjax.nn._cpu.layers import BatchNorm
from hsjax.signal.numerics import standard_numerics


@dataclasses.dataclass(frozen=True)
class PANetConfig(Options):
    """The network and its variants. The defaults give Table 2."""

    width: int = option(64, "Channels after Conv1; the later layers scale with it.", low=8)
    attention: bool = option(True, "Weight the blocks by partition attention (Table 3).")
    blocks: int = option(4, "Blocks that the image is cut into; a square (Table 4).", low=1)
    attention_pooling: Literal["average", "max"] = option("average", "Pooling within the attention (Table 5).")
    attention_activation: Literal["relu", "sigmoid"] = option("relu", "Activation of the block weights (Table 6).")
    attention_ratio: int = option(128, "Reduction ratio r of the attention (Table 7).", low=1)
    ghost: Literal["fusion", "ghost", "conv"] = option("fusion", "Kind of the last modules (Table 8).")
    ghost_modules: int = option(2, "Number of those modules (Table 9).", low=0)
    separable: bool = option(False, "Use separable convolutions within FusionGhost (Table 10).")
    standardize: bool = option(False, "Standardise each pixel by the training set's statistics. The paper does not.")
    batch_norm: bool = option(False, "Normalise before each ReLU. The paper does not.")
    dropout: float = option(0.0, "Dropout before the classification layer. The paper has none.", low=0, high=1)


@standard_numerics()
class PANet(nnx.Module):
    """Classifies square images of side `size`."""

    def __init__(self, size: int, n_outputs: int, config: PANetConfig | None = None, *, rngs: nnx.Rngs) -> None:
        self.config = config = config or PANetConfig()
        self.size, width = size, config.width
        self.scaler = nn.Scaler((size, size)) if config.standardize else None
        self.attention = (
            nn.PartitionAttention(
                size,
                blocks=config.blocks,
                ratio=config.attention_ratio,
                pooling=config.attention_pooling,
                activation=config.attention_activation,
                rngs=rngs,
            )
            if config.attention
            else None
        )
        self.conv1 = nn.Conv(config.blocks, width, (1, 1), rngs=rngs)
        self.inception1 = nn.Inception(width, width, rngs=rngs)
        self.inception2 = nn.Inception(2 * width, 2 * width, rngs=rngs)
        # Two parallel convolutions, joined, are one convolution with twice the filters.
        self.conv2 = nn.Conv(2 * width, 4 * width, (3, 3), stride=2, rngs=rngs)
        self.inception3 = nn.Inception(4 * width, 4 * width, rngs=rngs)
        self.conv3 = nn.Conv(4 * width, 4 * width, (3, 3), stride=2, rngs=rngs)
        tail = [max(8, 4 * width >> i) for i in range(config.ghost_modules + 1)]
        self.ghosts = nnx.List(_ghost_module(config, *pair, rngs) for pair in zip(tail, tail[1:], strict=False))

        widths = [width, width, 2 * width, 4 * width, 4 * width, *tail]
        self.norms = nnx.List(BatchNorm(w, rngs=rngs) for w in widths if config.batch_norm)
        self.dropout = nnx.Dropout(config.dropout)
        side = math.ceil(size // math.isqrt(config.blocks) // 2 / 2 ** (2 + config.ghost_modules))
        self.classifier = nnx.Linear(side**2 * tail[-1], n_outputs, kernel_init=nnx.initializers.zeros, rngs=rngs)

    def stages(self, image: Float[Array, "batch size size"]) -> dict[str, Array]:
        """Returns the output of each row of Table 2 but the last, in order."""
        chex.assert_shape(image, (None, self.size, self.size))
        image = self.scaler(image) if self.scaler else image
        norms = iter(self.norms)

        def activate(x: Array) -> Array:
            return nnx.relu(next(norms)(x) if self.config.batch_norm else x)

        out = {"partition": self.attention(image) if self.attention else nn.partition(image, blocks=self.config.blocks)}
        out["conv1"] = activate(self.conv1(out["partition"]))
        out["inception1"] = activate(self.inception1(out["conv1"]))
        out["pooling"] = jnp.concatenate([nn.avg_pool(out[name], (2, 2)) for name in ("conv1", "inception1")], axis=-1)
        out["inception2"] = activate(self.inception2(out["pooling"]))
        out["conv2"] = nn.channel_shuffle(activate(self.conv2(out["inception2"])), groups=2)
        out["inception3"] = activate(self.inception3(out["conv2"]))
        x = out["conv3"] = activate(self.conv3(out["inception3"]))
        for number, ghost in enumerate(self.ghosts, start=1):
            x = out[f"ghost{number}"] = activate(ghost(x))
        return out

    def __call__(
        self, image: Float[Array, "batch size size"], *, rngs: nnx.Rngs | None = None
    ) -> Float[Array, "batch n_outputs"]:
        *_, features = self.stages(image).values()
        return self.classifier(self.dropout(features.reshape(len(image), -1), rngs=rngs))


def _ghost_module(config: PANetConfig, in_features: int, out_features: int, rngs: nnx.Rngs) -> nnx.Module:
    if config.ghost == "fusion":
        return nn.FusionGhost(in_features, out_features, stride=2, separable=config.separable, rngs=rngs)
    if config.ghost == "ghost":
        return nn.Ghost(in_features, out_features, stride=2, rngs=rngs)
    return nn.Conv(in_features, out_features, (3, 3), stride=2, use_bias=False, rngs=rngs)
