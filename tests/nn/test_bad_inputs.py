"""Every public layer gives the float32 result, or names the cause."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from hsjax import InputError, nn
from tests.networks import LAYER_FUNCTIONS, LAYERS, MAP, TOKENS

p = functools.partial
# These take other paths than the layers of the same names.
VARIANTS = {
    "wide heads": (p(nn.SelfAttention, 4, heads=2, head_size=8), TOKENS),
    "pointwise": (p(nn.Conv, 4, 3, (1, 1)), MAP),
    "same": (lambda rngs: p(nn.max_pool, window=(3, 3), stride=1, same=True), MAP),
    "ceil": (lambda rngs: p(nn.max_pool, window=(4, 4), ceil=True), MAP),
    "large window": (lambda rngs: p(nn.max_pool, window=(6, 6)), MAP),
}
CASES = LAYERS | VARIANTS | {name: (lambda rngs, f=f: f, shape) for name, (f, shape) in LAYER_FUNCTIONS.items()}
# They have no weights, so any axis can hold the channels.
ANY_ORDER = {"MixedPool", "avg_pool", "max_pool", "simam", "channel_shuffle", "max_feature_map"}
ANY_ORDER |= {"same", "ceil", "large window"}
ANY_RANK = {"BandPassBank", "Scaler", "channel_shuffle", "max_feature_map", "simam", "pointwise"}


def built(build, rng):
    """Returns a layer with random weights, without compiling its initialisers."""
    if not isinstance(build, functools.partial):
        return build(rngs=None)
    graph, state = nnx.split(nnx.eval_shape(lambda: build(rngs=nnx.Rngs(0))))
    return nnx.merge(graph, jax.tree.map(lambda leaf: rng.uniform(0.01, 0.1, leaf.shape).astype(leaf.dtype), state))


def test_every_layer_is_covered():
    assert set(nn.__all__) == set(CASES) - set(VARIANTS)


@pytest.mark.parametrize("name", CASES)
def test_integers_and_half_precision_give_the_float32_result(name, rng):
    build, shape = CASES[name]
    layer, values = built(build, rng), rng.integers(0, 128, shape)
    getattr(layer, "eval", list)()
    inputs = [(2 * values).astype(np.uint8), (values - 128).astype(np.int8), values > 100]
    inputs += [(480 * values).astype(np.float16), (values / 64 + 2).astype(jnp.bfloat16)]
    reference = jax.jit(lambda x: layer(x))
    for x, result in zip(inputs, jax.jit(lambda inputs: list(map(layer, inputs)))(inputs), strict=True):
        expected = np.asarray(reference(x.astype(np.float32)))
        rounding = max(float(jnp.finfo(result.dtype).eps) if result.dtype == x.dtype and x.itemsize == 2 else 0, 1e-5)
        np.testing.assert_allclose(np.float32(result), expected, rounding, 1e-5 * np.abs(expected).max())


@pytest.mark.parametrize("name", CASES)
def test_a_wrong_shape_or_type_is_named(name, rng):
    build, shape = CASES[name]
    layer, x = built(build, rng), np.ones(shape, np.float32)
    wrong = [x.astype(np.complex64), "a.wav", None]
    if name == "BandPassBank":
        wrong += [np.ones((2, 2000, 1)), np.ones((2000, 2))]
    elif name not in ANY_ORDER:  # Channels first, or the batch last.
        wrong += [
            np.moveaxis(x, -1, 1) if len(set(shape[1:])) > 1 else x.T,
            x[..., :1].repeat(1 + (shape[-1] == 1), -1),
        ]
    if name not in ANY_RANK:
        wrong += [x[0, 0], x[None, None]]
    for value in wrong:
        with pytest.raises(InputError):
            layer(value)


def test_long_sums_neither_wrap_nor_stall_nor_overflow(rng):
    for value, dtype, side in (200, np.uint8, 2), (1, jnp.bfloat16, 32), (2000, np.float16, 8), (4e4, np.float16, 2):
        assert nn.avg_pool(np.full((1, side, side, 1), value, dtype), (side, side)).item() == value
    maps = rng.normal(0, 30, (1, 32, 32, 2)).astype(np.float16)
    np.testing.assert_array_equal(nn.simam(maps), nn.simam(np.float32(maps)).astype(np.float16), strict=True)


@pytest.mark.parametrize(
    "name", ["Conv", "DepthwiseConv", "CBAM", "CoordinateAttention", "SelfAttention", "wide heads"]
)
def test_training_in_bfloat16_gives_the_float32_gradients_on_large_maps(name, rng):
    build, shape = CASES[name]
    layer, x = built(build, rng), rng.uniform(1, 2, (2, 48, 48, 4) if shape == MAP else (32, 96, 4)).astype(np.float32)
    x = np.float32(x.astype(jnp.bfloat16))
    layer.eval()
    gradient = nnx.jit(nnx.grad(lambda layer, x: layer(x).astype(np.float32).sum()))
    expected = jax.tree.leaves(gradient(layer, x))
    layer.set_attributes(dtype=jnp.bfloat16, raise_if_not_found=False)
    assert jax.eval_shape(layer, x).dtype == jnp.bfloat16
    for result, wanted in zip(jax.tree.leaves(gradient(layer, x.astype(jnp.bfloat16))), expected, strict=True):
        np.testing.assert_allclose(result, wanted, atol=0.03 * np.abs(wanted).max() + 1e-4 * max(map(np.max, expected)))
