"""A host program's 64-bit types and strict promotion change no result."""

import contextlib
import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import hsjax
from hsjax import data, models, nn, signal
from hsjax.parallel import spread
from hsjax.signal.numerics import standard_numerics
from tests.array_functions import FUNCTIONS, KEY, SOS, X, call_of
from tests.networks import LAYER_FUNCTIONS, LAYERS, MODELS

SETTINGS = {"jax_enable_x64": True, "jax_numpy_rank_promotion": "raise", "jax_numpy_dtype_promotion": "strict"}


@contextlib.contextmanager
def in_every_thread(settings=SETTINGS):
    """As the environment variables set them."""
    before = {name: jax.config.values[name] for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


@contextlib.contextmanager
def in_this_thread():
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def widen(tree):
    return jax.tree.map(lambda x: x.astype(np.float64) if getattr(x, "dtype", None) == np.float32 else x, tree)


def assert_32_bits(tree):
    assert {leaf.dtype.name for leaf in jax.tree.leaves(tree)} <= {"float32", "complex64", "int32", "bool"}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_of_float64_arrays_computes_in_32_bits(name):
    function, arguments, options = call_of(name)
    with in_this_thread():
        program = jax.make_jaxpr(functools.partial(function, **options))(*widen(arguments))
    assert_32_bits(program.out_avals)
    assert not [step for step in program.eqns for made in step.outvars if made.aval.dtype.name.endswith("t64")]


def test_every_model_is_listed():
    assert {name for name in models.__all__ if not name.endswith("Config")} == set(MODELS)


@pytest.mark.parametrize("name", [*LAYERS, *MODELS])
def test_a_network_is_built_and_run_in_32_bits(name):
    build, shapes = MODELS.get(name) or (LAYERS[name][0], [LAYERS[name][1]])

    def step(key, *inputs):
        def loss(model):
            options = {"rngs": nnx.Rngs(key)} if "rngs" in inspect.signature(model.__call__).parameters else {}
            return model(*inputs, **options).sum()

        model = build(rngs=nnx.Rngs(key))
        return nnx.state(model), (nnx.value_and_grad(loss) if name in LAYERS else loss)(model)

    with in_this_thread():
        assert_32_bits(jax.eval_shape(step, KEY, *map(np.zeros, shapes)))


@pytest.mark.parametrize("name", LAYER_FUNCTIONS)
def test_a_derivative_that_is_traced_after_the_call_is_in_32_bits(name):
    function, shape = LAYER_FUNCTIONS[name]
    with in_this_thread():
        assert_32_bits(jax.eval_shape(lambda x: jax.jvp(jax.jit(function), (x,), (x,)), np.zeros(shape)))


@pytest.mark.parametrize("settings", [*({name: value} for name, value in SETTINGS.items()), SETTINGS], ids=" ".join)
def test_values_and_gradients_are_the_same(settings):
    def loss(x):
        return nn.max_pool(signal.sosfilt(SOS, x).reshape(1, -1, 2), (2,)).sum()

    def results(x):
        return jax.device_get([loss(x[0]), jax.jit(jax.vmap(jax.grad(jax.jit(loss))))(x)])

    expected = results(X[:, :64])
    with in_every_thread(settings):
        value, gradient = results(jnp.asarray(widen(X[:, :64])))
    assert (value.dtype, gradient.dtype) == (np.float32, np.float64 if "jax_enable_x64" in settings else np.float32)
    assert value == expected[0]
    np.testing.assert_allclose(gradient, expected[1], atol=1e-6)


@pytest.mark.parametrize("strict", [in_every_thread, in_this_thread])
def test_the_shipped_model_and_the_simulator_give_the_same(strict):
    def results():
        audio = data.simulate(0, seconds=4, murmur="ejection").audio
        functions = hsjax.murmur_probability, hsjax.embed, hsjax.frame_probabilities
        arrays = jax.device_get([function(jnp.asarray(widen(audio)), sample_rate=2000) for function in functions])
        assert_32_bits(arrays)
        return audio, arrays, hsjax.analyze(audio, sample_rate=2000).summary()

    expected = results()
    with strict():
        np.testing.assert_equal(results(), expected)


def test_the_shipped_model_is_traced_in_32_bits():
    with in_this_thread():
        assert_32_bits(jax.eval_shape(functools.partial(hsjax.embed, sample_rate=2000), widen(X[0])))


def test_workers_are_standard_and_the_callers_settings_and_objects_survive():
    @standard_numerics()
    def fail(notes, pair):
        notes.append([leaf.dtype.name for leaf in pair])
        raise KeyError

    with in_every_thread():
        assert [call.result().dtype for call in spread(lambda n: jnp.ones((1, 2)) + jnp.arange(n), [2])] == [np.float32]
        with pytest.raises(KeyError):
            fail(notes := [], (jnp.ones(1), jnp.arange(1)))
        assert notes == [["float32", "int32"]] and jnp.ones(1).dtype == np.float64
