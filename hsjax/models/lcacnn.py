"""LCACNN (Wang et al. 2023, section 2.5)."""

import dataclasses
from collections.abc import Sequence
from typing import Literal

from flax import nnx
from jaxtyping import Array, Float

from hsjax import nn
from hsjax.config import Options, option
from hsjax.nn._cpu.layers import BatchNorm
from hsjax.signal.numerics import standard_numerics

_ATTENTION = {"coordinate": nn.CoordinateAttention, "se": nn.SqueezeExcitation, "cbam": nn.CBAM}
_STANDARD_MODULES = 2


@dataclasses.dataclass(frozen=True)
class LCACNNConfig(Options):
    """The network and its variants. The paper gives no widths."""

    modules: int = option(4, "Modules of convolution, mixed pooling and attention (Table 1).", low=1)
    attention: Literal["coordinate", "se", "cbam", "none"] = option("coordinate", "Kind of attention (Table 4).")
    width: int = option(16, "Channels of the first module; each next one doubles them.", low=1)
    standardize: bool = option(False, "Standardise each pixel by the training set's statistics.")
    dropout: float = option(0.2, "Dropout before the output layer.", low=0, high=1)


@standard_numerics()
class LCACNN(nnx.Module):
    """Classifies a map. The first two convolutions are standard, and the later ones depthwise separable."""

    def __init__(
        self, shape: Sequence[int], n_outputs: int, config: LCACNNConfig | None = None, *, rngs: nnx.Rngs
    ) -> None:
        config = config or LCACNNConfig()
        sizes = [1, *(config.width << i for i in range(config.modules))]
        self.scaler = nn.Scaler(shape) if config.standardize else None
        self.convs = nnx.List(
            (nn.Conv if i < _STANDARD_MODULES else nn.SeparableConv)(
                sizes[i], sizes[i + 1], (3, 3), use_bias=False, rngs=rngs
            )
            for i in range(config.modules)
        )
        self.norms = nnx.List(BatchNorm(size, rngs=rngs) for size in sizes[1:])
        self.pool = nn.MixedPool((2, 2))
        self.attentions = nnx.List(
            _ATTENTION[config.attention](size, rngs=rngs) for size in sizes[1:] if config.attention != "none"
        )
        self.dropout = nnx.Dropout(config.dropout)
        positions = (shape[0] >> config.modules) * (shape[1] >> config.modules)
        self.classifier = nnx.Linear(
            max(positions, 1) * sizes[-1], n_outputs, kernel_init=nnx.initializers.zeros, rngs=rngs
        )

    def features(
        self, image: Float[Array, "batch rows phases"], *, rngs: nnx.Rngs | None = None
    ) -> tuple[Array, list[Array]]:
        """Returns the last feature map, and each module's attention gates averaged over its channels."""
        x, maps = (self.scaler(image) if self.scaler else image)[..., None], []
        for i, (conv, norm) in enumerate(zip(self.convs, self.norms, strict=True)):
            x = self.pool(nnx.relu(norm(conv(x))), rngs=rngs)
            if len(self.attentions):
                gates = self.attentions[i].gates(x)
                x = x * gates
                maps.append(gates.mean(axis=-1))
        return x, maps

    def __call__(
        self, image: Float[Array, "batch rows phases"], *, rngs: nnx.Rngs | None = None
    ) -> Float[Array, "batch n_outputs"]:
        x, _ = self.features(image, rngs=rngs)
        return self.classifier(self.dropout(x.reshape(len(x), -1), rngs=rngs))
