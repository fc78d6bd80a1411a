"""Each system's `demo` preset learns simulated murmurs."""

import json

import pytest

from hsjax import cli, systems


@pytest.mark.parametrize("name", systems.SYSTEMS)
def test_the_system_learns(name, tmp_path):
    assert cli.main(["train", name, "--preset=demo", f"--workdir={tmp_path}"]) == 0
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert metrics["n"] >= 30 and metrics["pooled"]["auroc"] > 0.85
