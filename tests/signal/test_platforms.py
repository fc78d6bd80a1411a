import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal

from hsjax import signal
from hsjax.signal.platforms import by_platform, map_signals


def product(x, y):
    return x * jnp.sin(y)


choose = functools.partial(by_platform, cpu=product, default=lambda x, y: x * jnp.cos(y))


def test_a_cpus_program_is_that_of_its_form_alone():
    x = np.ones((2, 3), np.float32)
    chosen, plain = (jax.jit(jax.vmap(lambda x, f=f: f(x, x))).lower(x).as_text() for f in (choose, product))
    assert chosen == plain
    assert "cosine" in jax.export.export(jax.jit(choose), platforms=["cuda"])(x, x).mlir_module()


def test_it_runs_eagerly_batches_and_differentiates():
    x, y = np.arange(6, dtype=np.float32).reshape(3, 2), np.arange(3, dtype=np.float32)
    np.testing.assert_allclose(jax.vmap(choose, (1, None))(x, y), x.T * np.sin(y), rtol=1e-6)
    np.testing.assert_allclose(jax.grad(lambda y: choose(x[:, 0], y).sum())(y), x[:, 0] * np.cos(y), rtol=1e-6)


def test_pieces_give_the_result_of_the_whole_batch(rng):
    x, scale = rng.normal(size=(7, 1, 10)).astype(np.float32), rng.normal(size=(7, 1, 1)).astype(np.float32)
    mapped = jax.jit(lambda x, scale: map_signals(lambda x, scale: (x * scale)[..., ::-1], x, scale, samples=20))
    np.testing.assert_allclose(mapped(x, scale), (x * scale)[..., ::-1], atol=1e-5)
    assert "while" in mapped.lower(x, scale).as_text()
    assert "while" not in jax.export.export(mapped, platforms=["cuda"])(x, scale).mlir_module()


def test_a_large_padded_batch_is_filtered_as_scipy_would(rng):
    sos, lengths = signal.butter(5, sample_rate=4000, low=25, high=400), np.array([800_000, 150_001, 77])
    x = rng.normal(size=(3, 800_000)).astype(np.float32)
    for row, result, length in zip(x, np.asarray(signal.sosfiltfilt(sos, x, length=lengths)), lengths, strict=True):
        np.testing.assert_allclose(result[:length], scipy.signal.sosfiltfilt(sos, row[:length]), atol=2e-5)
        assert not result[length:].any()
