"""The 1-D CNN over a feature vector (Li et al. 2020, section 2.4)."""

import dataclasses
import itertools
from typing import Literal

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from hsjax import nn
from hsjax.config import Options, option
from hsjax.errors import InputError
from hsjax.nn._cpu.layers import Dropout, Linear
from hsjax.nn._cpu.windows import patches
from hsjax.signal.numerics import standard_numerics

_FILTERS = (1, 32, 64, 128)
_KERNEL, _DENSE_UNITS = 3, 128


@dataclasses.dataclass(frozen=True)
class FeatureCNNConfig(Options):
    """The network and its variants. The defaults are the paper's."""

    head: Literal["gap", "dense"] = option("gap", "Global average pooling, or a fully connected layer (Figure 4).")
    dropout: float = option(0.25, "Dropout after each block.", low=0, high=1)
    stride: int = option(3, "Stride of the convolutions.", low=1, high=3)
    position_bias: bool = option(False, "Give each position its own biases, so that a filter can tell features apart.")


@standard_numerics()
class FeatureCNN(nnx.Module):
    """Standardises the features, then applies three blocks of unpadded convolution, ReLU, max pooling and dropout."""

    def __init__(
        self, n_features: int, n_outputs: int, config: FeatureCNNConfig | None = None, *, rngs: nnx.Rngs
    ) -> None:
        config = config or FeatureCNNConfig()
        self.stride, lengths, size = config.stride, [], n_features
        for _ in _FILTERS[1:]:
            lengths.append((size - _KERNEL) // config.stride + 1)
            size = lengths[-1] // 2
        if size < 1:
            raise InputError(f"{n_features} features are too few for three blocks of stride {config.stride}")
        self.scaler = nn.Scaler((n_features,))
        self.convs = nnx.List(
            Linear(_KERNEL * a, b, kernel_init=nnx.initializers.he_uniform(), rngs=rngs)
            for a, b in itertools.pairwise(_FILTERS)
        )
        self.biases = nnx.List(
            nnx.Param(jnp.zeros((length, filters)))
            for length, filters in zip(lengths, _FILTERS[1:], strict=True)
            if config.position_bias
        )
        self.dropout = Dropout(config.dropout)
        self.dense = nnx.Linear(size * _FILTERS[-1], _DENSE_UNITS, rngs=rngs) if config.head == "dense" else None
        self.classifier = nnx.Linear(_DENSE_UNITS if self.dense else _FILTERS[-1], n_outputs, rngs=rngs)

    def __call__(
        self, features: Float[Array, "batch n_features"], *, rngs: nnx.Rngs | None = None
    ) -> Float[Array, "batch n_outputs"]:
        x = self.scaler(features)[..., None]
        for i, conv in enumerate(self.convs):
            x = conv(patches(x, (_KERNEL,), self.stride))  # A convolution is a linear map of each patch.
            if len(self.biases):
                x += self.biases[i][...]
            x = self.dropout(nn.max_pool(nnx.relu(x), (2,)), rngs=rngs)
        if self.dense:
            return self.classifier(self.dropout(nnx.relu(self.dense(x.reshape(len(x), -1))), rngs=rngs))
        return self.classifier(x.mean(axis=1))
