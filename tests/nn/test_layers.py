from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from flax import nnx

from hsjax import nn
from hsjax.nn._cpu.layers import Dropout
from hsjax.nn.weights import assemble

sigmoid = scipy.special.expit


def built(build):
    return nnx.jit(lambda: build(nnx.Rngs(0)))()


def run(layer, x):
    return np.asarray(nnx.jit(lambda layer, x: layer(x))(layer, x))


def dense(layer, x):
    return x @ np.asarray(layer.kernel[...]) + (0 if layer.bias is None else np.asarray(layer.bias[...]))


def with_weights(build, weights=None, *, others=0.0):
    """Builds a layer in evaluation mode. Its variables are `weights`, by path, and else equal `others`."""
    graph, structure = nnx.split(nnx.eval_shape(lambda: build(rngs=nnx.Rngs(0))))
    shapes = {".".join(map(str, path)): variable.shape for path, variable in nnx.to_flat_state(structure)}
    values = dict.fromkeys(shapes, others) | (weights or {})
    layer = assemble(graph, structure, {path: np.full(shapes[path], v, np.float32) for path, v in values.items()})
    layer.eval()
    return layer


@pytest.fixture
def x(rng):
    return rng.normal(size=(2, 6, 5, 8)).astype(np.float32)


def test_partition_makes_blocks_into_channels():
    image = np.arange(16.0).reshape(1, 4, 4)
    blocks = nn.partition(image, blocks=4)
    np.testing.assert_array_equal(blocks[0, ..., 1], image[0, :2, 2:])
    np.testing.assert_array_equal(blocks[0, ..., 2], image[0, 2:, :2])


def test_partition_attention_takes_a_channel_axis(rng):
    layer, image = nn.PartitionAttention(8, ratio=4, rngs=nnx.Rngs(0)), rng.normal(size=(2, 8, 8)).astype(np.float32)
    layer.allocate.kernel[...] += rng.normal(size=layer.allocate.kernel.shape)
    plain = layer(image)
    np.testing.assert_allclose(layer(image[..., None]), plain, rtol=1e-6)
    both = layer(image[..., None] * np.float32([0.5, 1.5])).reshape(*plain.shape, 2)
    np.testing.assert_allclose(both, plain[..., None] * np.float32([0.5, 1.5]), rtol=1e-4)


def test_partition_attention_starts_with_weights_of_one(rng):
    image, layer = rng.normal(size=(3, 8, 8)), built(lambda rngs: nn.PartitionAttention(8, ratio=4, rngs=rngs))
    np.testing.assert_allclose(run(layer, image), nn.partition(image, blocks=4), atol=1e-6)


@pytest.mark.parametrize("pooling, expected", [("average", [1, 2.5, 8.5, 0]), ("max", [1, 3, 11, 0])])
def test_partition_attention_of_a_worked_example(pooling, expected):
    """The first and last blocks have the means 2.5 and 12.5, and the maxima 5 and 15. The hidden unit is 7.5 or 10."""
    weights = {"reduce.kernel": [[1], [0], [0], [1]], "allocate.kernel": [0, 0.2, 1, -1], "allocate.bias": 1}
    layer = with_weights(partial(nn.PartitionAttention, 4, ratio=4, pooling=pooling), weights)
    blocks = np.array([[0, 1, 4, 5], [2, 3, 6, 7], [8, 9, 12, 13], [10, 11, 14, 15]]).T
    np.testing.assert_allclose(run(layer, np.arange(16.0).reshape(1, 4, 4)).reshape(4, 4), blocks * expected, rtol=1e-6)


def impulse_response(layer):
    """Feeds a layer of stride 2 one pixel of -1, which lies under two of its 3×3 windows along each axis."""
    return run(layer, np.pad(np.float32([[-1]]), 5)[None, :, :, None])[0].transpose(2, 0, 1)


# With kernels of ones, these are the response of the primary convolution, and its sums over 3×3 and 5×5 pixels.
PRIMARY, OVER_3, OVER_5 = (-np.outer(v, v) for v in ([0, 0, 1, 1, 0, 0], [0, 1, 2, 2, 1, 0], [1, 2, 2, 2, 2, 1]))


def test_each_ghost_map_filters_one_intrinsic_map():
    layer = with_weights(partial(nn.Ghost, 1, 4, stride=2), {"primary.kernel": [1, 10]}, others=1)
    np.testing.assert_array_equal(impulse_response(layer), [PRIMARY, 10 * PRIMARY, OVER_3, 10 * OVER_3])


@pytest.mark.parametrize("separable", [False, True])
def test_fusion_ghost_filters_all_intrinsic_maps_at_three_scales(separable):
    build = partial(nn.FusionGhost, 1, 7, stride=2, separable=separable)
    intrinsic = [PRIMARY, 10 * PRIMARY, 100 * PRIMARY]
    ghosts = [111 * PRIMARY, 111 * PRIMARY, 111 * OVER_3, 111 * OVER_5]  # The 1×1 kernel takes the odd map.
    response = impulse_response(with_weights(build, {"primary.kernel": [1, 10, 100]}, others=1))
    np.testing.assert_array_equal(response, intrinsic + ghosts)


def test_inception_branches_see_1_3_5_and_3_pixels():
    layer = built(lambda rngs: nn.Inception(1, 4, rngs=rngs))
    nnx.update(layer, jax.tree.map(jnp.ones_like, nnx.state(layer)))
    impulse = np.pad(np.float32([[1]]), 4)[None, :, :, None]
    assert (run(layer, impulse) != 0).sum(axis=(0, 1, 2)).tolist() == [1, 9, 25, 9]


@pytest.mark.parametrize("space", [(30,), (6, 5)])
def test_simam_follows_its_energy_function(x, space):
    flat = x.reshape(2, 30, 8)
    variance = flat.var(axis=1, ddof=1, keepdims=True) + 1e-4
    energy = 4 * variance / ((flat - flat.mean(axis=1, keepdims=True)) ** 2 + 2 * variance)
    np.testing.assert_allclose(
        nn.simam(x.reshape(2, *space, 8)).reshape(flat.shape), flat * sigmoid(1 / energy), atol=1e-5
    )


@pytest.mark.parametrize("tokens, head_size", [(7, 4), (7, 32), (300, 4), (300, 32)])
@pytest.mark.filterwarnings("error::UserWarning")
def test_self_attention_equals_the_textbook_form(rng, tokens, head_size):
    x = rng.normal(size=(2, tokens, 8))
    layer = built(lambda rngs: nn.SelfAttention(8, heads=2, head_size=head_size, rngs=rngs))
    layer.query.bias[...] = jnp.asarray(rng.normal(size=2 * head_size))
    heads = (dense(part, x).reshape(2, tokens, 2, head_size) for part in (layer.query, layer.key, layer.value))
    expected = dense(layer.out, np.asarray(jax.nn.dot_product_attention(*heads)).reshape(2, tokens, -1))
    np.testing.assert_allclose(run(layer, x), expected, atol=1e-4)


def test_a_transformer_block_of_a_worked_example():
    """A token of two values normalises to ±(1, -1). Without queries, attention adds three times their mean: (1, -1).

    All three tokens then normalise to (1, -1), so the perceptron adds GELU(1) = 0.841 and GELU(-1) = -0.159.
    """
    weights = {f"{name}.kernel": np.eye(2) for name in ("attention.value", "expand", "contract")}
    weights |= {"attention.out.kernel": 3 * np.eye(2), "attention_norm.scale": 1, "mlp_norm.scale": 1}
    block = with_weights(partial(nn.TransformerBlock, 2, heads=1, mlp_ratio=1), weights)
    expected = [[[4.841, -0.159], [1.841, -0.159], [3.841, -1.159]]]
    np.testing.assert_allclose(run(block, np.float32([[[3, 1], [0, 1], [2, 0]]])), expected, atol=1e-3)


def test_encoder_applies_distinct_blocks_in_turn(rng):
    x = rng.normal(size=(2, 5, 8)).astype(np.float32)
    encoder = built(lambda rngs: nn.TransformerEncoder(8, depth=2, heads=2, rngs=rngs))
    graph, weights = nnx.split(encoder.blocks)
    first, second = (nnx.merge(graph, jax.tree.map(lambda leaf, i=i: leaf[i], weights)) for i in range(2))
    assert not np.allclose(first.expand.kernel[...], second.expand.kernel[...])
    np.testing.assert_allclose(run(encoder, x), scipy.stats.zscore(run(second, run(first, x)), axis=-1), atol=1e-4)


def test_mixed_pooling_draws_per_map_in_training_and_averages_in_evaluation():
    """Each of the 16 maps has two windows, with the maxima 6 and 8 and the means 3 and 2."""
    pool, x = nn.MixedPool((2, 2)), np.tile(np.float32([[1, 2, 0, 0], [3, 6, 0, 8]])[:, :, None], (2, 1, 1, 8))
    drawn = np.asarray(pool(x, rngs=nnx.Rngs(0)))[:, 0]
    assert set(map(tuple, drawn[0].T)) == {(6, 8), (3, 2)} and (drawn[0] != drawn[1]).any()
    pool.eval()
    assert (pool(x) == np.array([[4.5], [5]])).all()


def test_coordinate_attention_of_a_worked_example():
    """The rows have the means 0 and 3, and the columns 0, 1.5 and 3. Hard swish turns 1.5 into 9/8, and keeps 0 and 3.

    Eight equal hidden units then give the logits 0 and log 3, and 0, -log 8 and -log 256.
    """
    weights = {"squeeze.kernel": 1, "norm.scale": 1, "norm.var": 1}
    weights |= {"to_rows.kernel": np.log(3) / 24, "to_columns.kernel": -np.log(2) / 3}
    x = np.float32([[-0.5, -1, 1.5], [0.5, 4, 4.5]])
    result = run(with_weights(partial(nn.CoordinateAttention, 1), weights), x[None, :, :, None])
    np.testing.assert_allclose(result[0, :, :, 0], x * np.outer([1 / 2, 3 / 4], [1 / 2, 1 / 9, 1 / 257]), rtol=1e-3)


def test_se_and_cbam_of_a_worked_example():
    """The two channels have the means 1 and -1, and the maxima 2. Each one's logit is log 2 times the other's ReLU.

    CBAM's channel gates are then 4/5 and 8/9. The two positions get the means -16/9 and 76/45, and the maxima 0 and
    16/9, which makes their logits -1 and 2.95.
    """
    weights = {"channel.squeeze.kernel": np.eye(2, 8), "channel.excite.kernel": np.log(2) * np.eye(8, 2)[:, ::-1]}
    cbam = with_weights(partial(nn.CBAM, 2, kernel_size=1), weights | {"spatial.kernel": [[9 / 16], [9 / 8]]})
    x = np.float32([[[[0, -4], [2, 2]]]])
    np.testing.assert_allclose(run(cbam.channel, x), x * [1 / 2, 2 / 3], rtol=1e-5)
    np.testing.assert_allclose(run(cbam, x), x * [4 / 5, 8 / 9] * sigmoid([[-1], [2.95]]), rtol=1e-5)


@pytest.mark.parametrize("rate", [0.25, 0.3])
def test_dropout_keeps_the_mean_and_drops_elements_independently(rate):
    layer, ones = Dropout(rate), jnp.ones((4, 20_000))
    dropped = np.asarray(layer(ones, rngs=nnx.Rngs(0)))
    assert (dropped == 0).mean() == pytest.approx(rate, abs=0.005) and dropped.mean() == pytest.approx(1, abs=0.01)
    assert np.abs(np.corrcoef(dropped) - np.eye(4)).max() < 0.03
    layer.eval()
    assert (layer(ones) == 1).all()
