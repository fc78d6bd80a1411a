"""Flax NNX layers, each usable alone. Feature maps are `(batch, *space, channels)`."""

from hsjax.nn.blocks import FusionGhost, Ghost, Inception, LCNNBlock, channel_shuffle, max_feature_map
from hsjax.nn.convolution import Conv, DepthwiseConv, SeparableConv
from hsjax.nn.filter_bank import BandPassBank
from hsjax.nn.gates import CBAM, CoordinateAttention, SqueezeExcitation
from hsjax.nn.partition import PartitionAttention, partition
from hsjax.nn.pooling import MixedPool, avg_pool, max_pool
from hsjax.nn.scaler import Scaler
from hsjax.nn.simam import simam
from hsjax.nn.transformer import SelfAttention, TransformerBlock, TransformerEncoder

__all__ = [
    "CBAM",
    "BandPassBank",
    "Conv",
    "CoordinateAttention",
    "DepthwiseConv",
    "FusionGhost",
    "Ghost",
    "Inception",
    "LCNNBlock",
    "MixedPool",
    "PartitionAttention",
    "Scaler",
    "SelfAttention",
    "SeparableConv",
    "SqueezeExcitation",
    "TransformerBlock",
    "TransformerEncoder",
    "avg_pool",
    "channel_shuffle",
    "max_feature_map",
    "max_pool",
    "partition",
    "simam",
]
