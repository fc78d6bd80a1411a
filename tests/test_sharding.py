"""Every array function takes a batch that is sharded over a mesh, whichever kind its axes are.

The checks need several devices, so the tests run this file as a program.
"""

import contextlib
import functools
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec


@pytest.mark.slow
def test_every_function_traces_on_a_mesh_and_some_run():
    subprocess.run([sys.executable, "-m", "tests.test_sharding"], check=True, cwd=Path(__file__).parents[1])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_every_function_runs_on_a_mesh():
    subprocess.run([sys.executable, "-m", "tests.test_sharding", "all"], check=True, cwd=Path(__file__).parents[1])


def calls():
    import hsjax
    from hsjax import nn
    from tests.array_functions import FUNCTIONS, X, call_of

    for name in FUNCTIONS:
        function, arguments, options = call_of(name)
        yield name, functools.partial(function, **options), arguments
    maps = X[:, :1024].reshape(2, 8, 8, 16)
    for name, options in {
        "max_pool": {"window": (3, 3), "stride": 1, "same": True},
        "avg_pool": {"window": (2, 2)},
        "simam": {},
        "max_feature_map": {},
        "channel_shuffle": {"groups": 4},
        "partition": {"blocks": 4},
    }.items():
        yield name, functools.partial(getattr(nn, name), **options), (maps,)
    for name in "embed", "murmur_probability":
        yield name, functools.partial(getattr(hsjax, name), sample_rate=2000), (X,)


def on_mesh(mesh, x):
    is_batch = np.ndim(x) > 1 and len(x) == 2
    return jax.device_put(x, NamedSharding(mesh, PartitionSpec("data") if is_batch else PartitionSpec()))


def check(name, function, arguments, runs):
    expected = jax.jit(function)(*arguments) if runs else None
    for kind, is_set in (AxisType.Explicit, True), (AxisType.Explicit, False), (AxisType.Auto, False):
        mesh = jax.make_mesh((2,), ("data",), (kind,))
        sharded = jax.tree.map(functools.partial(on_mesh, mesh), arguments)
        with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
            if is_set or runs:
                jax.jit(function).trace(*sharded)
            for result in (jax.jit(function)(*sharded), function(*sharded)) if runs else ():
                for own, other in zip(jax.tree.leaves(result), jax.tree.leaves(expected), strict=True):
                    scale = np.abs(np.asarray(other)[np.isfinite(other)]).max(initial=0)
                    np.testing.assert_allclose(own, other, rtol=0, atol=1e-3 * scale, err_msg=name)
                    if kind == AxisType.Explicit and name in ("bandpass", "bispectrum"):
                        assert own.sharding.spec[0] == "data"
            if runs and name in ("bandpass", "bispectrum"):
                np.testing.assert_allclose(jax.vmap(function)(*sharded), expected, atol=1e-3 * scale)
                jax.jit(jax.grad(lambda x: abs(function(x)).sum()))(*sharded)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    failures = []
    for name, function, arguments in calls():
        try:
            check(name, function, arguments, runs="all" in sys.argv or name in ("bandpass", "bispectrum", "mtf"))
        except Exception as error:
            failures.append(f"{name}: {type(error).__name__}: {str(error)[:300]}")
    sys.exit("\n".join(failures) or None)
