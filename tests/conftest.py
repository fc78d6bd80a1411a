import functools
import logging
from pathlib import Path

import jax
import jax.numpy as jnp
import numba
import numpy as np
import pytest
import soundfile

from hsjax import data

# Given types, it compiles at once, even with NUMBA_DISABLE_JIT: librosa would take 20 s to import.
_guvectorize = numba.guvectorize
numba.guvectorize = lambda *types_and_layout, **options: _guvectorize(types_and_layout[-1], **options)


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HSJAX_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("NO_PROXY", "127.0.0.1")
        yield


@pytest.fixture(autouse=True)
def logs_reach_caplog():
    """A command takes over the package's logger for the rest of the process."""
    logging.getLogger("hsjax").handlers, logging.getLogger("hsjax").propagate = [], True


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def shared_data():
    path = Path(__file__).parents[2] / "shared" / "data"
    if not path.is_dir():
        pytest.skip("needs the real recordings in ../shared/data")
    return path


@pytest.fixture
def check():
    """Compares a function with a float64 reference under jit and vmap, and checks its gradient at silence."""

    def run(function, reference, x, *, tolerance=2e-5, differentiable=True):
        x = np.asarray(x, np.float32)
        expected = np.stack([reference(row.astype(np.float64)) for row in x])
        for result in jax.jit(function)(x[None])[0], jax.jit(jax.vmap(function))(x):
            assert result.shape == expected.shape
            np.testing.assert_allclose(result, expected, rtol=0, atol=tolerance * np.abs(expected).max())
        if differentiable:
            value, gradient = jax.jit(jax.value_and_grad(lambda x: jnp.real(function(x)).sum()))(np.zeros_like(x[0]))
            assert np.isfinite(value) and np.isfinite(gradient).all()

    return run


@pytest.fixture
def optimized_jit():
    """For the few programs that take longer to run than to optimise."""
    return functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 3})


@pytest.fixture
def write_sound():
    """Writes a simulated recording as a WAV file."""

    def write(path, seed=0, **options):
        recording = data.simulate(seed, **{"seconds": 3.0} | options)
        path.parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(path, recording.audio, recording.sample_rate)
        return recording

    return write


@pytest.fixture
def compilations():
    """A list that grows by the name of each program that is compiled, or read from the disk cache."""
    names = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="session")
def noise_folder(tmp_path_factory):
    """Writes a second of different noise under each name, in a new folder."""

    def write(names):
        folder = tmp_path_factory.mktemp("recordings")
        for seed, name in enumerate(names):
            soundfile.write(folder / f"{name}.wav", np.random.default_rng(seed).uniform(-0.5, 0.5, 1000), 1000)
        return folder

    return write
