"""Partition attention (Deng et al. 2024, section 3.4)."""

import math
from typing import Literal

from flax import nnx
from jaxtyping import Array, Float

from hsjax.errors import InputError
from hsjax.nn.pooling import avg_pool, max_pool


def partition(x: Float[Array, "batch size size"], *, blocks: int) -> Float[Array, "batch side side blocks"]:
    """Cuts square images into a grid of blocks, which become channels in reading order."""
    grid = math.isqrt(blocks)
    if grid**2 != blocks or x.shape[-1] != x.shape[-2] or x.shape[-1] % grid:
        raise InputError(f"an image of {x.shape[-2:]} does not divide into {blocks} square blocks")
    side = x.shape[-1] // grid
    return x.reshape(-1, grid, side, grid, side).transpose(0, 2, 4, 1, 3).reshape(-1, side, side, blocks)


class PartitionAttention(nnx.Module):
    """Partitions an image and weights each block by a function of all the blocks (eq. 7-10).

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
        pooled = (avg_pool if self.pooling == "average" else max_pool)(blocks, (2, 2)).reshape(len(blocks), -1)
        # Adam moves thousands of correlated inputs' weights in step; unscaled, a few updates would kill the ReLU.
        scores = self.allocate(self.reduce(pooled) / math.sqrt(pooled.shape[-1]))
        return nnx.relu(scores) if self.activation == "relu" else nnx.sigmoid(scores)

    def __call__(self, x: Float[Array, "batch size size"]) -> Float[Array, "batch side side blocks"]:
        blocks = partition(x, blocks=self.blocks)
        return blocks * self.block_weights(blocks)[:, None, None, :]
