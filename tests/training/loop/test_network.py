import jax
import numpy as np
import optax
from flax import nnx

from hsjax import data
from hsjax.training.loop import network
from tests.training.toy import TOY

DATASET = data.load_dataset(data.DataConfig())


def test_a_cpu_takes_large_examples_in_pieces_with_the_same_update(monkeypatch, rng):
    class Plain(type(TOY)):
        def build_model(self, shapes, n_outputs, rngs):
            return nnx.Linear(8, n_outputs, rngs=rngs)

        def training_logits(self, model, inputs, rngs):
            return model(inputs["bands"]), 0.0

        def optimizer(self, learning_rate):
            return optax.sgd(learning_rate)

    batch, key, results = ({"bands": rng.normal(size=(1, 16, 8))}, rng.uniform(size=(1, 16, 2))), jax.random.key(0), {}
    for large in 8, 9:
        monkeypatch.setattr(network, "_LARGE_EXAMPLE", large)
        net = network.Network(Plain(TOY.front_end, TOY.training), DATASET.tasks, {"bands": (8,)})
        results[net._pieces] = net.update(*net.initialize(key), batch, np.ones(2), 1.0, key, 0)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), results[8], results[1])
