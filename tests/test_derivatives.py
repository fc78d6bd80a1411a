"""Forward mode, reverse mode and second derivatives agree, through every public layer, transform and model."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from hsjax import nn, signal, transforms
from hsjax.nn._cpu import pooling
from tests.networks import IMAGE, LAYER_FUNCTIONS, LAYERS, MODELS

WAVE, STEP = (256,), 5e-4
SOS, FRAMES = signal.butter(2, sample_rate=2000, low=25, high=400), {"n_fft": 32, "hop_length": 16}
STARTS, LENGTHS, RATE = np.array([1.5, 3.0]), np.array([3.0, 4.0]), {"sample_rate": 2000}
p = functools.partial

# The function, and the shape of its input.
FUNCTIONS = LAYER_FUNCTIONS | {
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


def compare_derivatives(name, rng):
    """Moves the input and the weights along a random line. Every tolerance is relative to the slope's own size."""
    function, shape = (LAYERS | FUNCTIONS)[name]
    graph, weights, rest = None, {}, None
    if name in LAYERS:
        graph, weights, rest = nnx.split(nnx.eval_shape(lambda: function(rngs=nnx.Rngs(0))), nnx.Param, ...)
        rest = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), rest)
    point, direction = (
        jax.tree.map(lambda leaf: 0.5 * rng.normal(size=leaf.shape).astype(np.float32), (np.zeros(shape), weights))
        for _ in range(2)
    )

    def outputs(step):
        x, own = jax.tree.map(lambda start, way: start + step * way, point, direction)
        y = (nnx.merge(graph, own, rest, copy=True) if graph else function)(x)
        return jnp.arcsinh(jnp.real(y) + 0.3).ravel()

    def forward_mode(step):
        values, slopes = jax.jvp(outputs, (step,), (1.0,))
        return slopes, (values, slopes)

    @jax.jit
    def derivatives(step):
        curvatures, (values, slopes) = jax.jacfwd(forward_mode, has_aux=True)(step)
        # With these weights, the outputs' slopes add up instead of cancelling.
        hessian, reverse = jax.jacfwd(lambda s: (jax.grad(lambda s: slopes @ outputs(s))(s),) * 2, has_aux=True)(step)
        return values, slopes, curvatures, reverse, hessian

    before, (_, slopes, curvatures, reverse, hessian), after = jax.device_get(
        list(map(derivatives, (-STEP, 0.0, STEP)))
    )
    assert reverse == pytest.approx(slopes @ slopes, rel=1e-3, abs=0) and reverse > 0
    assert abs(hessian - slopes @ curvatures) <= 1e-3 * np.abs(slopes) @ np.abs(curvatures)
    error = np.linalg.norm((after[0] - before[0]) / (2 * STEP) - slopes) / np.linalg.norm(slopes)
    assert error < 0.02, "the derivative is not the slope"


@pytest.mark.parametrize("name", [*LAYERS, *FUNCTIONS])
@pytest.mark.slow
def test_derivatives_agree(name, rng):
    compare_derivatives(name, rng)


@pytest.mark.parametrize("factor", [-1, 1.05])
def test_a_wrong_sign_or_scale_in_a_derivative_is_caught(factor, rng, monkeypatch):
    monkeypatch.setattr(pooling, "materialize", lambda tangent: factor * tangent)  # Only its tangent passes there.
    with pytest.raises(AssertionError, match="not the slope"):
        compare_derivatives("avg_pool", rng)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_every_model_has_a_hessian(name):
    build, shapes = MODELS[name]

    def hessian(*inputs):
        model = build(rngs=nnx.Rngs(0))
        model.eval()
        return jax.hessian(model)(*inputs)

    assert jax.eval_shape(hessian, *map(jnp.zeros, shapes)).shape == (1, 2, *shapes[0], *shapes[0])
