"""Every public array function and every training step lowers for CUDA and TPU. Nothing here runs on either."""

import functools
import re

import jax
import numpy as np
import pytest

import hsjax
from hsjax import data, systems, training
from hsjax.cli import flags
from hsjax.data.records import MURMUR, OUTCOME
from hsjax.training.inputs.covariates import Covariate
from hsjax.training.loop.network import Network
from tests.array_functions import FUNCTIONS, KEY, call_of

PLATFORMS = "cuda", "tpu"


def lower(function, *arguments):
    """Raises if a platform lacks an operation, or if there is a host callback."""
    return jax.export.export(jax.jit(function), platforms=PLATFORMS)(*arguments)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_function_lowers(name):
    function, arguments, options = call_of(name)
    exported = lower(functools.partial(function, **options), *arguments)
    assert "xf64" not in exported.mlir_module()  # A TPU has none.


@pytest.mark.parametrize("name", systems.SYSTEMS)
@pytest.mark.slow
def test_training_lowers_in_mixed_precision_and_prediction_in_full(name):
    argv = flags.expand_presets(name, ["--preset=demo", "--precision=bfloat16", "--micro_batch_size=2"])
    _, system = flags.parse_flags("", argv, training.RunConfig(), systems.SYSTEMS[name])
    front_end, recording = system.front_end, data.simulate(0)
    x = np.zeros(round((front_end.window_seconds or 2) * front_end.sample_rate), np.float32)
    cached = {key: np.zeros(value.shape, value.dtype) for key, value in jax.eval_shape(front_end, x, len(x)).items()}
    inputs = system.select(cached) | system.context(recording.info)
    tasks, shapes = (MURMUR, OUTCOME, data.Task("height")), {key: value.shape for key, value in inputs.items()}
    network, inputs = Network(system, tasks, shapes, columns=[Covariate("age")]), inputs | {"covariates": x[:1]}
    example = inputs | front_end.annotate(recording, 0), np.zeros(network.slices[-1].stop, np.float32)
    batch = jax.tree.map(lambda value: np.broadcast_to(value, (2, 2, *value.shape)), example)
    state = jax.eval_shape(network._initialize, KEY)
    arguments = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), state)
    exported = lower(network._update, *arguments, batch, example[1], 1e-3, KEY, 0)
    assert ("xbf16" in exported.mlir_module()) != ("precision" in system.unused_options((MURMUR, OUTCOME)))
    assert all(aval.dtype != jax.numpy.bfloat16 for aval in exported.out_avals)
    shaped = {key: np.zeros((2, *value.shape), np.float32) for key, value in inputs.items()}
    assert_full_precision(lower(network._apply, arguments[0], shaped))


def assert_full_precision(exported):
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", exported.mlir_module())
    assert products and all("HIGHEST" in line for line in products)


def test_the_shipped_model_serialises_and_multiplies_at_full_precision():
    run = functools.partial(hsjax.murmur_probability, sample_rate=4000)
    exported = lower(lambda x, length: run(x, length=length), np.zeros((2, 40_000), np.float32), np.array([9000, 9000]))
    exported = jax.export.deserialize(exported.serialize())  # The example in docs/composing.md also runs the result.
    assert_full_precision(exported)
    assert "xf64" not in exported.mlir_module()
