import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from flax import nnx

from hsjax import nn
from hsjax.nn._cpu.layers import Dropout

sigmoid = scipy.special.expit


def built(build):
    return nnx.jit(lambda: build(nnx.Rngs(0)))()


def run(layer, x):
    return np.asarray(nnx.jit(lambda layer, x: layer(x))(layer, x))


def dense(layer, x):
    return x @ np.asarray(layer.kernel[...]) + (0 if layer.bias is None else np.asarray(layer.bias[...]))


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


def test_partition_attention_starts_open_and_follows_equations_9_and_10(rng):
    image = rng.normal(size=(3, 8, 8))
    layer, blocks = (
        built(lambda rngs: nn.PartitionAttention(8, ratio=4, rngs=rngs)),
        np.asarray(nn.partition(image, blocks=4)),
    )
    np.testing.assert_allclose(run(layer, image), blocks, atol=1e-6)
    layer.allocate.kernel[...] = 20 * jnp.asarray(rng.normal(size=(4, 4)))
    pooled = blocks.reshape(3, 2, 2, 2, 2, 4).mean(axis=(2, 4)).reshape(3, 16)
    weights = np.maximum(dense(layer.allocate, dense(layer.reduce, pooled) / 4), 0)
    assert (weights == 0).any()
    np.testing.assert_allclose(run(layer, image), blocks * weights[:, None, None], atol=1e-4)


@pytest.mark.parametrize("kind", [nn.Ghost, nn.FusionGhost])
def test_ghost_maps_derive_from_the_intrinsic_ones(x, kind):
    layer = built(lambda rngs: kind(8, 16, stride=2, rngs=rngs))

    @nnx.jit
    def outputs(layer):
        intrinsic, cheap = layer.primary(x), [layer.cheap] if kind is nn.Ghost else layer.scales
        return layer(x), intrinsic, *(op(intrinsic) for op in cheap)

    out, *parts = outputs(layer)
    assert out.shape == (2, 3, 3, 16)
    np.testing.assert_allclose(out, np.concatenate(parts, axis=-1), atol=1e-6)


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


def test_encoder_applies_distinct_pre_norm_blocks_in_turn(rng):
    x = expected = jnp.asarray(rng.normal(size=(2, 5, 8)))
    encoder = built(lambda rngs: nn.TransformerEncoder(8, depth=2, heads=2, rngs=rngs))
    graph, weights = nnx.split(encoder.blocks)
    blocks = [nnx.merge(graph, jax.tree.map(lambda leaf, i=i: leaf[i], weights)) for i in range(2)]
    assert not np.allclose(blocks[0].expand.kernel[...], blocks[1].expand.kernel[...])
    for block in blocks:
        expected += block.attention(jax.nn.standardize(expected))
        expected += block.contract(jax.nn.gelu(block.expand(jax.nn.standardize(expected))))
    np.testing.assert_allclose(encoder(x), jax.nn.standardize(expected), atol=1e-4)


def test_mixed_pooling_draws_in_training_and_averages_in_evaluation(x):
    pool, peak, mean = nn.MixedPool((2, 2)), nn.max_pool(x, (2, 2)), nn.avg_pool(x, (2, 2))
    drawn = pool(x, rngs=nnx.Rngs(0))
    took_peak, took_mean = ((drawn == other).all(axis=(1, 2)) for other in (peak, mean))
    assert (took_peak ^ took_mean).all() and took_peak.any() and took_mean.any()
    pool.eval()
    np.testing.assert_allclose(pool(x), (peak + mean) / 2)


def test_coordinate_attention_gates_rows_and_columns(x):
    layer = built(lambda rngs: nn.CoordinateAttention(8, rngs=rngs))
    layer.eval()

    def gate(head, profile):
        hidden = dense(layer.squeeze, profile)
        return sigmoid(dense(head, hidden * np.clip(hidden + 3, 0, 6) / 6))

    rows, columns = (
        gate(layer.to_rows, x.mean(axis=2, keepdims=True)),
        gate(layer.to_columns, x.mean(axis=1, keepdims=True)),
    )
    np.testing.assert_allclose(run(layer, x), x * rows * columns, atol=1e-4)


def test_se_and_cbam_follow_their_definitions(x):
    cbam = built(lambda rngs: nn.CBAM(8, kernel_size=1, rngs=rngs))
    mean, peak = (
        dense(cbam.channel.excite, np.maximum(dense(cbam.channel.squeeze, pool(x, axis=(1, 2), keepdims=True)), 0))
        for pool in (np.mean, np.max)
    )
    np.testing.assert_allclose(run(cbam.channel, x), x * sigmoid(mean), atol=1e-5)
    gated = x * sigmoid(mean + peak)
    spatial = np.stack([gated.mean(axis=-1), gated.max(axis=-1)], axis=-1) @ np.asarray(cbam.spatial.kernel[0, 0])
    np.testing.assert_allclose(run(cbam, x), gated * sigmoid(spatial), atol=1e-5)


@pytest.mark.parametrize("rate", [0.25, 0.3])
def test_dropout_keeps_the_mean_and_drops_elements_independently(rate):
    layer, ones = Dropout(rate), jnp.ones((4, 20_000))
    dropped = np.asarray(layer(ones, rngs=nnx.Rngs(0)))
    assert (dropped == 0).mean() == pytest.approx(rate, abs=0.005) and dropped.mean() == pytest.approx(1, abs=0.01)
    assert np.abs(np.corrcoef(dropped) - np.eye(4)).max() < 0.03
    layer.eval()
    assert (layer(ones) == 1).all()
