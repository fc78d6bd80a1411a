"""Forward mode, reverse mode and second derivatives agree, through every public layer, transform and model."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from hsjax import models, nn, signal, transforms

MAP, IMAGE, TOKENS, WAVE = (2, 6, 6, 4), (2, 8, 8), (2, 5, 4), (256,)
SOS, FRAMES = signal.butter(2, sample_rate=2000, low=25, high=400), {"n_fft": 32, "hop_length": 16}
STARTS, LENGTHS, RATE = np.array([1.5, 3.0]), np.array([3.0, 4.0]), {"sample_rate": 2000}
p = functools.partial

# The function, or what builds the layer from rngs, and the shape of its input.
LAYERS = {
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
FUNCTIONS = {
    "avg_pool": (p(nn.avg_pool, window=(2, 4)), MAP),
    "channel_shuffle": (p(nn.channel_shuffle, groups=2), MAP),
    "max_feature_map": (nn.max_feature_map, MAP),
    "max_pool": (p(nn.max_pool, window=(3, 2), stride=2), MAP),
    "partition": (p(nn.partition, blocks=4), IMAGE),
    "simam": (nn.simam, MAP),
    "band_contrast": (p(transforms.band_contrast, **RATE), WAVE),
    "bicoherence": (p(transforms.bicoherence, n_bins=4, **FRAMES), WAVE),
    "bispectrum": (p(transforms.bispectrum, n_bins=4, **FRAMES), WAVE),
    "cqt": (p(transforms.cqt, hop_length=64, n_bins=3, fmin=300, **RATE), WAVE),
    "cut_cycles": (lambda x: transforms.cut_cycles(x, STARTS, LENGTHS, size=4), (3, 8)),
    "cycle_average": (lambda x: transforms.cycle_average(x, np.arange(20) % 16 // 4 + 1, **RATE)[:, 4], (800,)),
    "envelope_map": (lambda x: transforms.envelope_map(x, STARTS, LENGTHS, size=4), (8,)),
    "gadf": (p(transforms.gadf, size=8), (16,)),
    "gasf": (p(transforms.gasf, size=8), (16,)),
    "local_overlay": (lambda x: transforms.local_overlay(x, x**2, np.arange(8) < 3), (8, 8)),
    "mel_spectrogram": (p(transforms.mel_spectrogram, n_mels=4, **FRAMES, **RATE), WAVE),
    "mfcc": (p(transforms.mfcc, n_mels=4, n_mfcc=3, **FRAMES, **RATE), WAVE),
    "mfsc": (p(transforms.mfsc, n_mels=4, **FRAMES, **RATE), WAVE),
    "power_to_db": (lambda x: transforms.power_to_db(x**2 + 1), IMAGE),
    "spectrogram": (p(transforms.spectrogram, **FRAMES), WAVE),
    "stft": (p(transforms.stft, **FRAMES), WAVE),
    "bayes_shrink": (p(signal.bayes_shrink, wavelet="db2", level=1), (32,)),
    "hilbert_envelope": (signal.hilbert_envelope, WAVE),
    "resample": (p(signal.resample, from_rate=4, to_rate=3), WAVE),
    "sosfiltfilt": (p(signal.sosfiltfilt, SOS), WAVE),
}
STEPWISE = {"mtf", "elevated_phases", "mel_filter_bank", "CYCLE_BAND_EDGES", "CYCLE_PHASES"}


def test_every_public_layer_and_transform_is_listed():
    assert {*nn.__all__, *transforms.__all__} - STEPWISE <= {*LAYERS, *FUNCTIONS}


@pytest.mark.parametrize("name", [*LAYERS, *FUNCTIONS])
def test_derivatives_agree(name, rng):
    function, shape = (LAYERS | FUNCTIONS)[name]
    graph, weights, rest = None, {}, None
    if name in LAYERS:
        graph, weights, rest = nnx.split(nnx.eval_shape(lambda: function(rngs=nnx.Rngs(0))), nnx.Param, ...)
        rest = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), rest)
    point, direction = (
        jax.tree.map(lambda leaf: 0.5 * rng.normal(size=leaf.shape).astype(np.float32), (np.zeros(shape), weights))
        for _ in range(2)
    )

    def along(step):
        x, own = jax.tree.map(lambda start, way: start + step * way, point, direction)
        y = (nnx.merge(graph, own, rest, copy=True) if graph else function)(x)
        return jnp.arcsinh(jnp.real(y) + 0.3).mean()

    @jax.jit
    def derivatives(step):
        (value, forward), reverse = jax.jvp(along, (step,), (1.0,)), jax.grad(along)(step)
        return value, forward, reverse, jax.hessian(along)(step), jax.jacfwd(jax.jacfwd(along))(step)

    before, (_, forward, reverse, hessian, twice_forward), after = np.array(
        [derivatives(s) for s in (-2e-4, 0.0, 2e-4)]
    )
    assert forward == pytest.approx(reverse, rel=1e-3, abs=1e-6) and forward != 0
    assert forward == pytest.approx((after[0] - before[0]) / 4e-4, rel=0.03, abs=6e-3)
    assert hessian == pytest.approx(twice_forward, rel=1e-3, abs=1e-5)


@pytest.mark.parametrize(
    "build, shapes",
    [
        (p(models.PANet, 16, 2, models.PANetConfig(width=8)), [(1, 16, 16)]),
        (p(models.CNNViT, 64, (8, 8), 2, models.CNNViTConfig(conv_modules=1)), [(1, 64), (1, 8, 8)]),
        (p(models.ReLCNN, {}, 2, models.ReLCNNConfig(width=0.125)), [(1, 8, 8)]),
        (p(models.LCACNN, (8, 8), 2, models.LCACNNConfig(modules=3, attention="cbam")), [(1, 8, 8)]),
        (p(models.FeatureCNN, 497, 2), [(1, 497)]),
        (p(models.MurmurNet, 4, 2), [(1, 4, 8)]),
    ],
)
def test_every_model_has_a_hessian(build, shapes):
    def hessian(*inputs):
        model = build(rngs=nnx.Rngs(0))
        model.eval()
        return jax.hessian(model)(*inputs)

    assert jax.eval_shape(hessian, *map(jnp.zeros, shapes)).shape == (1, 2, *shapes[0], *shapes[0])
