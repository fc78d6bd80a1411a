"""A finished run in Python: its inputs, its module and its pure front end."""

import functools
from pathlib import Path

import jax
import numpy as np
import pytest
import soundfile
from flax import nnx

import hsjax
from hsjax import cli, data, systems, training
from hsjax.analysis.model.bundle import SHIPPED
from hsjax.cli import flags
from hsjax.training.classifier import Classifier

STORED = Path(__file__).parents[1] / "training" / "stored_run"


@pytest.fixture(scope="module")
def run():
    return systems.load_classifier(STORED)


def test_it_takes_what_analyze_takes(run, tmp_path):
    recording = data.simulate(0, seconds=3)
    x, expected = recording.audio, run.predict(recording)
    soundfile.write(tmp_path / "a.wav", x, 2000, subtype="FLOAT")
    for given in tmp_path / "a.wav", x, x.tolist(), np.stack([x, x]):
        assert run.predict(given, sample_rate=2000) == expected
    assert run.predict([str(tmp_path / "a.wav"), x], sample_rate=2000) == [expected, expected]
    with pytest.raises(hsjax.InputError, match="need a sample_rate"):
        run.predict(x)


def test_a_stored_probe_predicts_what_it_did():
    """It is of version 2, with a regression and covariates. Its features are those of the shipped weights."""
    run = systems.load_classifier(STORED.with_name("stored_probe"))
    recording = data.simulate(7, seconds=6, heart_rate=70)
    decisions = run.predict(recording, covariates={"Age": 50, "Sex": "male"})
    assert decisions["systolic"].probabilities["systolic"] == pytest.approx(0.00864, abs=2e-4)
    assert decisions["heart_rate"].prediction == pytest.approx(68.193, abs=0.02)


def test_predict_warns_of_a_file_without_a_heartbeat(tmp_path, write_sound, rng, capsys):
    write_sound(tmp_path / "heart.wav")
    soundfile.write(tmp_path / "noise.wav", 0.1 * rng.normal(size=8000), 2000)
    assert cli.main(["predict", f"--checkpoint={STORED}", str(tmp_path)]) == 0
    output, errors = capsys.readouterr()
    assert len(output.splitlines()) == 3 and "noise.wav: no heartbeat" in errors and "heart.wav" not in errors


@pytest.mark.parametrize("path", [STORED, SHIPPED], ids=["stored", "shipped"])
@pytest.mark.slow
def test_the_module_on_the_pure_front_end_gives_the_runs_outputs(path):
    run, recording = systems.load_classifier(path), data.simulate(0, seconds=11, sample_rate=4000, murmur="ejection")
    fold, model = next(iter(run.rules)), run.model()
    assert isinstance(model, nnx.Module)
    padded, length = np.pad(recording.audio, (0, 999), constant_values=np.nan), len(recording.audio)
    logits = jax.jit(lambda x: model(**run.front_end(x, sample_rate=4000, length=length)))(padded)
    logits = logits[:, run.network.slices[0]]
    expected = run.outputs(run.examples([recording]), [fold])[fold][0, run.network.slices[0]]
    np.testing.assert_allclose(jax.nn.softmax(logits).mean(axis=0), expected, atol=1e-3)
    with pytest.raises(hsjax.InputError, match="no model named '9'"):
        run.model("9")
    with pytest.raises(hsjax.InputError, match="must be a plain integer"):
        jax.jit(lambda n: run.front_end(padded, sample_rate=4000, length=n))(length)


@pytest.mark.parametrize("name", ["cnn_vit", "mcheart", "lcacnn", "feature_cnn"])
def test_every_systems_front_end_is_pure(name):
    argv = flags.expand_presets(name, ["--preset=cpu", *["--feature_id=2"] * (name == "mcheart")])
    _, system = flags.parse_flags("", argv, training.RunConfig(), systems.SYSTEMS[name])
    holder = type("Holder", (), {"network": type("Network", (), {"system": system, "covariates": ()})})
    front_end = functools.partial(Classifier.front_end, holder, sample_rate=4000)
    inputs = jax.eval_shape(front_end, np.zeros(12_000, np.float32))

    def logits(inputs):
        model = system.build_model({key: value.shape[1:] for key, value in inputs.items()}, 2, nnx.Rngs(0))
        model.eval()
        return model(**inputs)

    assert jax.eval_shape(logits, inputs).shape[1:] == (2,)
