import jax
import numpy as np
import pytest

from hsjax.signal import order


@pytest.mark.parametrize("method", [order._by_bisection, order._by_sorting])
def test_each_platforms_form_equals_numpy(rng, method):
    x = np.stack([rng.normal(size=53) * 10.0 ** rng.integers(-30, 30, 53), rng.integers(-2, 2, 53), -np.zeros(53)])
    x, ranks = x.astype(np.float32), np.array([0, 1, 26, 40, 52])
    np.testing.assert_array_equal(jax.jit(lambda x: method(x, ranks))(x), np.sort(x)[:, ranks])
