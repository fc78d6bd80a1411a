"""Partition attention (Deng et al. 2024, section 3.4)."""

import math
from typing import Literal

from flax import nnx
from jaxtyping import Array, Float

from hsjax.errors import InputError
from hsjax.nn.checking import layer_input
from hsjax.nn.pooling import avg_pool, max_pool
from hsjax.signal.numerics import standard_numerics


@standard_numerics()
def partition(
    x: Float[Array, "batch size size *channels"], *, blocks: int
) -> Float[Array, "batch side side blocks*channels"]:
    """Cuts square images into a grid of blocks, which become channels in reading order.

    If the images have a channel axis, each block's channels stay together.
    """
    x = layer_input("partition", x, "...", exact=True)
    grid, x = math.isqrt(blocks), x[None] if x.ndim == 2 else x
    if x.ndim not in (3, 4) or grid**2 != blocks or x.shape[1] != x.shape[2] or x.shape[1] % grid:
        raise InputError(f"images of {x.shape[1:]} do not divide into {blocks} square blocks")
    side, channels = x.shape[1] // grid, math.prod(x.shape[3:])
    # On a mesh with explicit axes, a reshape may split only one axis, or join only one run of them.
    strips = x.reshape(len(x), grid, side, *x.shape[2:])
    cut = strips.reshape(len(x), grid, side, grid, side, *x.shape[3:])
    return cut.transpose(0, 2, 4, 1, 3, *range(5, cut.ndim)).reshape(len(x), side, side, blocks * channels)


@standard_numerics()
class PartitionAttention(nnx.Module):
    """Partitions an image and weights each block by a function of all the blocks (eq. 7-10).

    `(batch, size, size)` becomes `(batch, side, side, blocks)`, where `side` is `size / √blocks`. With a channel axis,
    `(batch, size, size, channels)` becomes `(batch, side, side, blocks * channels)`.

    Args:
        size: Side of the image.
        blocks: Number of blocks, a square.
        ratio: Pooled values per hidden unit.
        pooling: The 2×2 pooling that shrinks the blocks before they are described.
        activation: Applied to the weights.
    """

    def __init__(
        self,
        size: int,
        *,
        blocks: int = 4,
        ratio: int = 128,
        pooling: Literal["average", "max"] = "average",
        activation: Literal["relu", "sigmoid"] = "relu",
        rngs: nnx.Rngs,
    ) -> None:
        self.blocks, self.pooling, self.activation = blocks, pooling, activation
        descriptors = blocks * (size // math.isqrt(blocks) // 2) ** 2
        hidden = max(1, descriptors // ratio)
        self.reduce = nnx.Linear(descriptors, hidden, rngs=rngs)
        # Every weight starts positive: from a random start, the ReLU can zero all blocks and stop all learning.
        self.allocate = nnx.Linear(
            hidden, blocks, kernel_init=nnx.initializers.zeros, bias_init=nnx.initializers.ones, rngs=rngs
        )

    def block_weights(self, blocks: Float[Array, "batch side side blocks"]) -> Float[Array, "batch blocks"]:
        """Returns the weight of each block of a `partition` (eq. 9)."""
        blocks = layer_input(self, blocks, "batch", "side", "side", self.blocks)
        pooled = (avg_pool if self.pooling == "average" else max_pool)(blocks, (2, 2)).reshape(len(blocks), -1)
        if pooled.shape[-1] != self.reduce.in_features:
            raise InputError(f"PartitionAttention: it was built for another size than blocks of {blocks.shape[1:3]}")
        # Adam moves thousands of correlated inputs' weights in step; unscaled, a few updates would kill the ReLU.
        scores = self.allocate(self.reduce(pooled) / math.sqrt(pooled.shape[-1]))
        return nnx.relu(scores) if self.activation == "relu" else nnx.sigmoid(scores)

    def __call__(self, x: Float[Array, "batch size size *channels"]) -> Float[Array, "batch side side blocks*channels"]:
        """Returns the weighted `partition`. A block's channels share one weight, which their mean decides."""
        x = layer_input(self, x, "...")
        blocks = partition(x, blocks=self.blocks)
        if x.ndim < 4:
            return blocks * self.block_weights(blocks)[:, None, None, :]
        weights = self.block_weights(partition(x.mean(axis=-1), blocks=self.blocks))
        return blocks * weights.repeat(x.shape[-1], axis=-1)[:, None, None, :]
