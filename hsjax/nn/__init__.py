"""Flax NNX layers, each usable alone. Feature maps are `(batch, *space, channels)`."""

from hsjax.nn.convolution import Conv, DepthwiseConv, SeparableConv
from hsjax.nn.ghost import FusionGhost, Ghost
from hsjax.nn.inception import Inception, channel_shuffle
from hsjax.nn.partition import PartitionAttention, partition
from hsjax.nn.pooling import avg_pool, max_pool
from hsjax.nn.scaler import Scaler

__all__ = [
    "Conv",
    "DepthwiseConv",
    "FusionGhost",
    "Ghost",
    "Inception",
    "PartitionAttention",
    "Scaler",
    "SeparableConv",
    "avg_pool",
    "channel_shuffle",
    "max_pool",
    "partition",
]
