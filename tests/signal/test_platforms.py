import functools

import jax
import jax.numpy as jnp
import numpy as np

from hsjax.signal.platforms import by_platform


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
