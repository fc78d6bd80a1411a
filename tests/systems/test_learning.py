"""Each system's `demo` preset learns simulated murmurs."""

import json

import jax
import pytest

import hsjax
from hsjax import cli, data, systems


@pytest.fixture
def optimised_code():
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(
            name, marks=[pytest.mark.newest_python] * (name not in ("findings", "feature_cnn", "lcacnn", "cnn_vit"))
        )
        for name, system in systems.SYSTEMS.items()
        if system.front_end.reads_sound
    ],
)
def test_the_system_learns(name, tmp_path, request):
    if name in ("feature_cnn", "findings"):  # Their features and scenes take longer to compute than to compile.
        request.getfixturevalue("optimised_code")
    assert cli.main(["train", name, "--preset=demo", f"--workdir={tmp_path}"]) == 0
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert metrics["n"] >= 30 and metrics["pooled"]["auroc"] > 0.85
    if name == "murmur":
        assert_one_answer(tmp_path)


def assert_one_answer(workdir):
    """The run has three classes, and so `analyze` has a calibration of its own."""
    run, verdicts = systems.load_classifier(workdir), []
    for murmur, snr_db in (None, 30), ("holosystolic", 30), (None, -20):
        recording = data.simulate(999, seconds=11, murmur=murmur, murmur_level=0.3, snr_db=snr_db)
        analysis, decision = (
            hsjax.analyze(recording.audio, sample_rate=2000, model=workdir),
            run.predict((recording.audio, 2000))["murmur"],
        )
        assert decision.prediction.lower() == analysis.murmur and sum(decision.probabilities.values()) == pytest.approx(
            1
        )
        if analysis.murmur_probability is not None:
            assert decision.probabilities["Present"] == pytest.approx(analysis.murmur_probability, abs=1e-5)
        verdicts.append(analysis.murmur)
    assert len(set(verdicts)) > 1
