import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from hsjax import InputError, nn
from hsjax.nn._cpu import winograd
from hsjax.nn._cpu.convolution import convolve, convolve_on_cpu, is_fanning_out
from hsjax.nn._cpu.layers import BatchNorm


def value_and_gradients(function, *arguments):
    return jax.jit(lambda *a: (function(*a), jax.grad(lambda a: jnp.sin(function(*a)).sum())(a)))(*arguments)


def assert_trees_close(actual, expected):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=2e-4), actual, expected)


@pytest.mark.parametrize(
    "space, channels, window, stride",
    [
        ((9, 8), 3, (3, 5), 1),
        ((9, 8), 3, (4, 2), 1),
        ((9, 8), 1, (5, 5), 1),
        ((4, 3), 12, (5, 5), 1),
        ((9, 8), 12, (3, 3), 1),
        ((9, 8), 3, (1, 1), 1),
        ((9, 8), 3, (3, 3), 2),
        ((6, 5), 20, (3, 3), 2),
        ((7, 6), 1, (3, 3), 2),
        ((7, 6), 64, (3, 3), 2),
        ((11,), 64, (4,), 3),
        ((21,), 2, (9,), 2),
        ((20,), 2, (4,), 3),
        ((20,), 2, (3,), 1),
    ],
)
def test_conv_and_its_gradients_equal_flax(rng, space, channels, window, stride):
    x, kernel = rng.normal(size=(2, *space, channels)), rng.normal(size=(*window, channels, 4)) / max(4, channels / 2)
    padding = [(w // 2, (w - 1) // 2) for w in window]

    def applying(build):
        def apply(x, kernel):
            layer = build()
            layer.kernel = nnx.Param(kernel)
            return layer(x)

        return value_and_gradients(apply, x, kernel)

    assert_trees_close(
        applying(lambda: nn.Conv(channels, 4, window, stride=stride, rngs=nnx.Rngs(0))),
        applying(lambda: nnx.Conv(channels, 4, window, stride, padding=padding, rngs=nnx.Rngs(0))),
    )


@pytest.mark.parametrize(("taps", "dilation"), [(3, 4), (2, 16)])
def test_a_dilated_kernel_equals_that_of_flax(rng, taps, dilation):
    x, layer = rng.normal(size=(2, 11, 3)), nn.Conv(3, 4, (taps,), dilation=dilation, rngs=nnx.Rngs(0))
    padding = [(taps // 2 * dilation, (taps - 1) // 2 * dilation)]
    theirs = nnx.Conv(3, 4, taps, kernel_dilation=dilation, padding=padding, rngs=nnx.Rngs(0))
    theirs.kernel = layer.kernel
    np.testing.assert_allclose(layer(x), theirs(x), atol=1e-5)
    with pytest.raises(ValueError, match="dilation must be 1"):
        nn.Conv(3, 4, (taps, taps), dilation=dilation, rngs=nnx.Rngs(0))


def test_depthwise_equals_a_grouped_convolution(rng):
    x = rng.normal(size=(2, 6, 7, 3)).astype(np.float32)
    layer = nn.DepthwiseConv(3, (3, 5), rngs=nnx.Rngs(0))
    expected = jax.lax.conv_general_dilated(
        x, layer.kernel[...], (1, 1), "SAME", dimension_numbers=("NHWC", "HWIO", "NHWC"), feature_group_count=3
    )
    np.testing.assert_allclose(layer(x), expected, atol=1e-5)


@pytest.mark.parametrize(
    "ours, flax",
    [
        (lambda x: nn.max_pool(x, (2, 2)), lambda x: nnx.max_pool(x, (2, 2), (2, 2))),
        (lambda x: nn.max_pool(x, (2, 2), ceil=True), lambda x: nnx.max_pool(x, (2, 2), (2, 2), "SAME")),
        (lambda x: nn.max_pool(x, (3, 3), stride=2), lambda x: nnx.max_pool(x, (3, 3), (2, 2))),
        (lambda x: nn.max_pool(x, (3, 3), stride=1, same=True), lambda x: nnx.max_pool(x, (3, 3), (1, 1), "SAME")),
        (
            lambda x: nn.max_pool(x, (2, 4), stride=1, same=True),
            lambda x: nnx.max_pool(x, (2, 4), (1, 1), [(1, 0), (2, 1)]),
        ),
        (lambda x: nn.avg_pool(x, (2, 2)), lambda x: nnx.avg_pool(x, (2, 2), (2, 2))),
    ],
)
def test_pooling_and_its_gradient_equal_flax(rng, ours, flax):
    x = rng.normal(size=(2, 7, 8, 3))
    assert_trees_close(value_and_gradients(ours, x), value_and_gradients(flax, x))


@pytest.mark.parametrize("window, stride", [((56, 56), None), ((56, 37), 3), ((5, 9), None)])
def test_a_large_window_makes_a_small_program_that_equals_flax(rng, window, stride):
    x = rng.integers(40, size=(1, 113, 60, 2)).astype(float)  # With ties, whose gradient goes to the first.
    strides = (stride, stride) if stride else window
    pairs = [(lambda x: nn.max_pool(x, window, stride=stride), lambda x: nnx.max_pool(x, window, strides))]
    pairs += [] if stride else [(lambda x: nn.avg_pool(x, window), lambda x: nnx.avg_pool(x, window, window))]
    for ours, flax in pairs:
        x = x + (rng.uniform(size=x.shape) if stride else 0)  # A sliding window breaks ties an axis at a time.
        assert_trees_close(value_and_gradients(ours, x), value_and_gradients(flax, x))
        assert len(jax.make_jaxpr(ours)(x).eqns) < 200
        assert np.isnan(ours(np.where(np.arange(113)[:, None, None] == 2, np.nan, x))[0, 0, 0]).all()


def test_pooling_refuses_a_map_smaller_than_its_window():
    with pytest.raises(InputError, match="too small"):
        nn.max_pool(jnp.ones((1, 1, 4, 1)), (2, 2))


@pytest.mark.parametrize("stride", [1, 2])
def test_the_accelerators_convolution_equals_the_cpus(rng, stride):
    x, kernel = rng.normal(size=(2, 7, 6, 3)), rng.normal(size=(3, 3, 3, 4)) / 4
    forms = convolve, convolve_on_cpu
    assert_trees_close(*(value_and_gradients(lambda x, k, f=form: f(x, k, stride), x, kernel) for form in forms))


@pytest.mark.parametrize(
    "space, channels, size", [((33, 34), (16, 17), 3), ((32, 35), (17, 16), 5), ((5, 4), (4, 64), 1)]
)
def test_wide_layers_and_their_gradients_equal_the_accelerators(rng, space, channels, size):
    x, kernel = rng.normal(size=(2, *space, channels[0])), rng.normal(size=(size, size, *channels)) / 4 / size
    x, kernel = x.astype(np.float32), kernel.astype(np.float32)
    assert winograd.suits(x, kernel, 1) or is_fanning_out(kernel)

    def by(form):
        y, gradients = jax.vjp(lambda x, kernel: form(x, kernel, 1), x, kernel)
        return y, *gradients(jnp.cos(jnp.arange(y.size)).reshape(y.shape))

    for ours, expected in zip(*jax.jit(lambda: (by(convolve_on_cpu), by(convolve)))(), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=0, atol=5e-5 * abs(expected).max())


def test_a_tie_in_pooling_sends_the_gradient_to_one_place():
    sliding = [functools.partial(nn.max_pool, window=(3, 3), stride=1, same=same) for same in (False, True)]
    for pool in lambda x: nn.max_pool(x, (2, 2)), *sliding, nn.max_feature_map:
        x = jnp.zeros((1, 4, 4, 2))
        assert jax.jit(jax.grad(lambda x, pool=pool: pool(x).sum()))(x).sum() == pool(x).size


@pytest.mark.parametrize("use_scale", [True, False])
def test_batch_norm_equals_flax(use_scale):
    def applying(build):
        def apply(x, shift):
            layer = build(3, use_scale=use_scale, rngs=nnx.Rngs(0))
            nnx.update(layer, jax.tree.map(lambda value: value + shift, nnx.state(layer, nnx.Param)))
            trained = layer(x)
            layer.eval()
            return trained, layer(jax.lax.stop_gradient(x))

        x, shift = 2 + np.random.default_rng(0).normal(size=(4, 5, 3)), np.array([0.1, -0.4, 2])
        return value_and_gradients(lambda *a: jnp.stack(apply(*a)), x, shift)

    assert_trees_close(applying(BatchNorm), applying(functools.partial(nnx.BatchNorm, momentum=0.9)))
