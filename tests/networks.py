"""Every public layer and model, small, with the shapes of its inputs."""

import functools

from hsjax import models, nn

MAP, IMAGE, TOKENS = (2, 6, 6, 4), (2, 8, 8), (2, 5, 4)
p = functools.partial

# Each entry of LAYERS and MODELS builds its module from rngs.
LAYERS = {
    "BandPassBank": (lambda rngs: nn.BandPassBank(2, sample_rate=100, seconds=0.1), (2, 16)),
    "CBAM": (p(nn.CBAM, 4, kernel_size=3), MAP),
    "Conv": (p(nn.Conv, 4, 3, (3, 3), stride=2), MAP),
    "CoordinateAttention": (p(nn.CoordinateAttention, 4), MAP),
    "DepthwiseConv": (p(nn.DepthwiseConv, 4, (3, 3)), MAP),
    "FusionGhost": (p(nn.FusionGhost, 4, 6), MAP),
    "Ghost": (p(nn.Ghost, 4, 4), MAP),
    "Inception": (p(nn.Inception, 4, 4), MAP),
    "LCNNBlock": (p(nn.LCNNBlock, 1, 2, 3, pool=True, batch_norm=True), (2, 5, 6, 1)),
    "MixedPool": (lambda rngs: nn.MixedPool((2, 2), deterministic=True), MAP),
    "PartitionAttention": (p(nn.PartitionAttention, 8, ratio=4), IMAGE),
    "Scaler": (lambda rngs: nn.Scaler((8, 8)), IMAGE),
    "SelfAttention": (p(nn.SelfAttention, 4, heads=2), TOKENS),
    "SeparableConv": (p(nn.SeparableConv, 4, 2, (3,)), TOKENS),
    "SqueezeExcitation": (p(nn.SqueezeExcitation, 4), MAP),
    "TransformerBlock": (p(nn.TransformerBlock, 4, heads=2), TOKENS),
    "TransformerEncoder": (p(nn.TransformerEncoder, 4, depth=2, heads=2), TOKENS),
}
LAYER_FUNCTIONS = {
    "avg_pool": (p(nn.avg_pool, window=(2, 4)), MAP),
    "channel_shuffle": (p(nn.channel_shuffle, groups=2), MAP),
    "max_feature_map": (nn.max_feature_map, MAP),
    "max_pool": (p(nn.max_pool, window=(3, 2), stride=2), MAP),
    "partition": (p(nn.partition, blocks=4), IMAGE),
    "simam": (nn.simam, MAP),
}
MODELS = {
    "PANet": (p(models.PANet, 16, 2, models.PANetConfig(width=8)), [(1, 16, 16)]),
    "CNNViT": (p(models.CNNViT, 64, (8, 8), 2, models.CNNViTConfig(conv_modules=1)), [(1, 64), (1, 8, 8)]),
    "ReLCNN": (p(models.ReLCNN, {}, 2, models.ReLCNNConfig(width=0.125)), [(1, 8, 8)]),
    "LCACNN": (p(models.LCACNN, (8, 8), 2, models.LCACNNConfig(modules=3, attention="cbam")), [(1, 8, 8)]),
    "FeatureCNN": (p(models.FeatureCNN, 497, 2), [(1, 497)]),
    "MurmurNet": (p(models.MurmurNet, 4, 2), [(1, 4, 8)]),
    "FindingsNet": (p(models.FindingsNet, 2, 2, models.FindingsNetConfig(width=8, context_width=8)), [(1, 6, 8)]),
}
