"""On a CPU, JAX 0.10.2 can miscompute a product that it fuses with a sum, past its 32,768th row (JAX issue 39103).

These functions' programs hold such a fusion. The features and the murmur model get theirs by calling them.
"""

import functools

import jax
import numpy as np
import pytest

from hsjax import segmentation, transforms


@pytest.mark.parametrize(
    "function, shape, batch",
    [
        (functools.partial(transforms.mtf, size=2, n_bins=3), (4,), 33_000),
        (functools.partial(transforms.elevated_phases, width=0.5), (3, 3), 33_000),
        (functools.partial(transforms.band_contrast, sample_rate=2000), (4000,), 330),  # 100 frames each.
        pytest.param(functools.partial(segmentation.segment, sample_rate=2000), (4000,), 330, marks=pytest.mark.slow),
    ],
)
def test_late_rows_of_a_large_batch_equal_early_ones(rng, function, shape, batch):
    x = np.resize(rng.normal(size=(3, *shape)).astype(np.float32), (batch, *shape))
    for result in map(np.float32, jax.tree.leaves(jax.jit(jax.vmap(function))(x))):
        np.testing.assert_allclose(result, np.resize(result[:3], result.shape), atol=1e-4 * abs(result).max())
