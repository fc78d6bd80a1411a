"""Shapes and parameter counts at the papers' full sizes, traced without being computed."""

import jax
import jax.numpy as jnp
import pytest
from flax import nnx

from hsjax import models


def size(module):
    return sum(leaf.size for leaf in jax.tree.leaves(nnx.state(module, nnx.Param)))


def abstract(network, *arguments):
    return nnx.eval_shape(lambda: network(*arguments, rngs=nnx.Rngs(0)))


def test_panet_has_the_shapes_and_parameters_of_table_2():
    model = abstract(models.PANet, 256, 2)
    stages = nnx.eval_shape(lambda model: model.stages(jnp.zeros((1, 256, 256))), model)
    assert {name: value.shape[2:] for name, value in stages.items()} == {
        "partition": (128, 4), "conv1": (128, 64), "inception1": (128, 64), "pooling": (64, 128),
        "inception2": (64, 128), "conv2": (32, 256), "inception3": (32, 256), "conv3": (16, 256),
        "ghost1": (8, 128), "ghost2": (4, 64),
    }  # fmt: skip
    printed = {
        "attention": 2_097_796,
        "conv1": 320,
        "inception2": 51_200,
        "conv2": 295_168,
        "conv3": 590_080,
        "classifier": 2050,
    }
    assert {name: size(getattr(model, name)) for name in printed} == printed
    assert [size(ghost.primary) for ghost in model.ghosts] == [147_456, 36_864]


def test_relcnn_attends_over_1764_tokens_at_50_seconds():
    def tokens(model):
        x = jnp.zeros((1, 140, 782, 1))
        for block in model.main.blocks:
            x = block(x)
        return x.reshape(-1, x.shape[-1])

    assert nnx.eval_shape(tokens, abstract(models.ReLCNN, {}, 2)).shape == (1764, 32)


def test_plain_lcnn_has_no_activation_residual_or_attention():
    tower = abstract(models.ReLCNN, {}, 2, models.ReLCNNConfig(architecture="lcnn")).main
    assert tower.attention is None and not len(tower.residuals) and not any(block.activation for block in tower.blocks)


def test_cnn_vit_has_the_convolutions_of_tables_1_and_2():
    branches = abstract(models.CNNViT, 4000, (128, 128), 5).branches
    assert [conv.kernel.shape for conv in branches["waveform"].convs] == [(3, 1, 32), (3, 32, 64), (3, 64, 128)]
    assert [conv.kernel.shape for conv in branches["image"].convs] == [(3, 3, 1, 64), (3, 3, 64, 128), (3, 3, 128, 256)]
    assert branches["image"].encoder.blocks.expand.kernel.shape[0] == 6


def test_lcacnn_has_two_standard_and_two_separable_convolutions():
    assert [size(conv) for conv in abstract(models.LCACNN, (32, 32), 2).convs] == [
        9 * 16,
        9 * 16 * 32,
        9 * 32 + 32 * 64,
        9 * 64 + 64 * 128,
    ]


@pytest.mark.parametrize("head, extra", [("gap", 0), ("dense", 2 * 128 * 128 + 128)])
def test_feature_cnn_parameter_count(head, extra):
    convolutions = (3 * 32 + 32) + (3 * 32 * 64 + 64) + (3 * 64 * 128 + 128)
    assert (
        size(abstract(models.FeatureCNN, 497, 2, models.FeatureCNNConfig(head=head)))
        == convolutions + 2 * 128 + 2 + extra
    )
