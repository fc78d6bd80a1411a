"""Each system's `demo` preset learns simulated murmurs."""

import json

import jax
import pytest

from hsjax import cli, systems


@pytest.fixture
def optimised_code():
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.mark.slow
@pytest.mark.parametrize("name", systems.SYSTEMS)
def test_the_system_learns(name, tmp_path, request):
    if name == "feature_cnn":  # Its features take longer to compute than to compile.
        request.getfixturevalue("optimised_code")
    assert cli.main(["train", name, "--preset=demo", f"--workdir={tmp_path}"]) == 0
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert metrics["n"] >= 30 and metrics["pooled"]["auroc"] > 0.85
