"""LCNN and ReLCNN, with a tower per spectrogram (Han et al. 2023, Figure 6)."""

import dataclasses
from collections.abc import Mapping
from typing import Literal

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from hsjax import nn
from hsjax.config import Options, option
from hsjax.signal.numerics import standard_numerics

# Filters, kernel, pooling, batch norm and activation of blocks 1 to 9.
_BLOCKS = (
    (32, 5, True, False, True),
    (32, 1, False, True, False),
    (48, 3, True, True, True),
    (48, 1, False, True, True),
    (64, 3, True, False, True),
    (64, 1, False, True, True),
    (32, 3, False, True, False),
    (32, 1, False, True, True),
    (32, 1, False, False, False),
)
# By the block that a residual joins: the block that it leaves, its kernel, and whether time was halved on the way.
_RESIDUALS = {3: (1, 3, True), 6: (3, 1, True), 8: (6, 1, False)}
_ACTIVATIONS = {"swish": nnx.swish, "relu": nnx.relu, "none": None}
_BOTTLENECK = 4


@dataclasses.dataclass(frozen=True)
class ReLCNNConfig(Options):
    """The network and its variants. The defaults give the paper's best."""

    architecture: Literal["relcnn", "lcnn"] = option("relcnn", "lcnn has no activations, residuals or attention.")
    heads: int = option(8, "Self-attention heads; 0 for none (Table 8 has 0, 4, 8 and 10).", low=0)
    head_size: int = option(256, "Key size of each head.", low=1)
    activation: Literal["swish", "relu", "none"] = option("swish", "Activation within the blocks (Table 9).")
    width: float = option(1.0, "Scales the filters of the main tower.", low=1 / 32)
    extra_width: float = option(1.0, "Scales the filters of the other towers.", low=1 / 32)
    dropout: float = option(0.0, "Dropout before the output layer.", low=0, high=1)


class _Tower(nnx.Module):
    def __init__(self, width: float, config: ReLCNNConfig, *, rngs: nnx.Rngs) -> None:
        full = config.architecture == "relcnn"
        activation = _ACTIVATIONS[config.activation] if full else None
        sizes = [1, *(round(width * block[0]) for block in _BLOCKS)]
        self.features = sizes[-1]
        self.blocks = nnx.List(
            nn.LCNNBlock(
                sizes[i],
                sizes[i + 1],
                kernel,
                pool=pool,
                batch_norm=norm,
                activation=activation if active else None,
                rngs=rngs,
            )
            for i, (_, kernel, pool, norm, active) in enumerate(_BLOCKS)
        )
        self.residuals = nnx.Dict(
            {
                f"to_{end}": nn.Conv(sizes[start], sizes[end], (kernel,), rngs=rngs)
                for end, (start, kernel, _) in _RESIDUALS.items()
                if full
            }
        )
        self.attention = (
            nn.SelfAttention(self.features, heads=config.heads, head_size=config.head_size, rngs=rngs)
            if full and config.heads
            else None
        )

    def __call__(self, image: Float[Array, "batch frequency time"]) -> Float[Array, "batch features"]:
        outputs = [image[..., None]]
        for number, block in enumerate(self.blocks, start=1):
            x = block(outputs[-1])
            if f"to_{number}" in self.residuals:
                start, _, halved = _RESIDUALS[number]
                shortcut = self.residuals[f"to_{number}"](outputs[start].mean(axis=1))
                x += (nn.max_pool(shortcut, (2,), ceil=True) if halved else shortcut)[:, None]
            outputs.append(x)
        tokens = outputs[-1].reshape(len(image), -1, self.features)
        return (self.attention(tokens) if self.attention else tokens).mean(axis=1)


@standard_numerics()
class ReLCNN(nnx.Module):
    """Classifies a spectrogram, helped by further named inputs that each pass a small bottleneck.

    Args:
        extras: The shape of one example of each further input: two axes for an image, one for a vector.
        n_outputs: Number of logits.
        config: The variant.
    """

    def __init__(
        self,
        extras: Mapping[str, tuple[int, ...]],
        n_outputs: int,
        config: ReLCNNConfig | None = None,
        *,
        rngs: nnx.Rngs,
    ) -> None:
        config, names = config or ReLCNNConfig(), sorted(extras)
        self.main = _Tower(config.width, config, rngs=rngs)
        self.towers = nnx.Dict({n: _Tower(config.extra_width, config, rngs=rngs) for n in names if len(extras[n]) == 2})
        sizes = {name: self.towers[name].features if name in self.towers else extras[name][0] for name in names}
        self.bottlenecks = nnx.Dict({name: nnx.Linear(size, _BOTTLENECK, rngs=rngs) for name, size in sizes.items()})
        self.dropout = nnx.Dropout(config.dropout)
        self.classifier = nnx.Linear(self.main.features + _BOTTLENECK * len(names), n_outputs, rngs=rngs)

    def __call__(
        self, spectrogram: Float[Array, "batch frequency time"], *, rngs: nnx.Rngs | None = None, **extras: Array
    ) -> Float[Array, "batch n_outputs"]:
        parts = [self.main(spectrogram)]
        for name in sorted(self.bottlenecks):
            vector = self.towers[name](extras[name]) if name in self.towers else extras[name]
            parts.append(nnx.swish(self.bottlenecks[name](vector)))
        return self.classifier(self.dropout(jnp.concatenate(parts, axis=-1), rngs=rngs))
