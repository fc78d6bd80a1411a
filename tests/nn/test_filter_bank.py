import jax
import numpy as np
import optax
import pytest
import scipy.signal
from flax import nnx

from hsjax import InputError, nn


def test_each_band_is_scipys_windowed_sinc_and_their_sum_is_the_whole_band(rng):
    x = rng.normal(size=(2, 900)).astype(np.float32)
    options = {"sample_rate": 2000, "low": 25, "high": 400}

    def reference(edges):
        kernel = scipy.signal.firwin(257, edges, pass_zero=False, scale=False, fs=2000)
        return scipy.signal.convolve(x, kernel[None], "same")

    bands = np.stack([reference([25, 100]), reference([100, 400])], axis=1)
    np.testing.assert_allclose(nnx.jit(lambda bank: bank(x))(nn.BandPassBank(2, **options)), bands, atol=2e-5)
    whole = nnx.jit(lambda bank: bank(x))(nn.BandPassBank(2, combine=True, **options))
    np.testing.assert_allclose(whole, reference([25, 400]), atol=2e-5)
    with pytest.raises(InputError, match="from 20.0 to 1000 Hz"):
        nn.BandPassBank(2, sample_rate=2000, high=1000)


def test_gradient_descent_finds_a_hidden_band(rng):
    x = rng.normal(size=2000).astype(np.float32)
    wanted = np.convolve(x, scipy.signal.firwin(257, [120, 300], pass_zero=False, scale=False, fs=2000), "same")
    bank, optimizer = nn.BandPassBank(1, sample_rate=2000, low=60, high=500), optax.adam(0.02)

    def step(state, _):
        gradients = jax.grad(lambda bank: ((bank(x)[0] - wanted) ** 2).mean())(state[0])
        updates, moments = optimizer.update(gradients, state[1])
        return (optax.apply_updates(state[0], updates), moments), None

    (bank, _), _ = jax.lax.scan(step, (bank, optimizer.init(bank)), length=300)
    np.testing.assert_allclose(bank.edges(), [[120, 300]], atol=2)
