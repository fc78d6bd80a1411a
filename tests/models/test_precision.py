"""A layer that reads many positions sums its bias's gradient over them all, which stalls in bfloat16."""

import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from hsjax import models
from hsjax.models.murmur import PerFrame


@pytest.mark.parametrize(
    "build",
    [lambda rngs: PerFrame(3, 8, rngs=rngs), lambda rngs: models.FeatureCNN(497, 2, rngs=rngs).convs[0]],
    ids=["murmur", "feature_cnn"],
)
def test_a_bias_counts_every_position_in_bfloat16(build):
    layer = build(nnx.Rngs(0))
    layer.set_attributes(dtype=jnp.bfloat16)
    gradient = nnx.jit(nnx.grad(lambda layer: layer(jnp.ones((7, 1001, 3))).astype(np.float32).sum()))(layer)
    np.testing.assert_array_equal(gradient["bias"][...], 7007)
