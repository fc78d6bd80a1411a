"""Inputs to logits: a network per file. Networks with dropout take `rngs` when called in training mode."""

from hsjax.models.cnn_vit import CNNViT, CNNViTConfig
from hsjax.models.feature_cnn import FeatureCNN, FeatureCNNConfig
from hsjax.models.findings import FindingsNet, FindingsNetConfig
from hsjax.models.lcacnn import LCACNN, LCACNNConfig
from hsjax.models.murmur import MurmurNet, MurmurNetConfig
from hsjax.models.panet import PANet, PANetConfig
from hsjax.models.relcnn import ReLCNN, ReLCNNConfig

__all__ = [
    "LCACNN",
    "CNNViT",
    "CNNViTConfig",
    "FeatureCNN",
    "FeatureCNNConfig",
    "FindingsNet",
    "FindingsNetConfig",
    "LCACNNConfig",
    "MurmurNet",
    "MurmurNetConfig",
    "PANet",
    "PANetConfig",
    "ReLCNN",
    "ReLCNNConfig",
]
