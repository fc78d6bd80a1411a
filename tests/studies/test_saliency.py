import functools
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import soundfile
from flax import nnx

import hsjax
from hsjax import cli, data, studies, systems
from hsjax.analysis.model.bundle import SHIPPED
from hsjax.cli.run_flags import CheckpointConfig
from hsjax.data.copies.landmarks import marks_of
from hsjax.data.records import MURMUR
from hsjax.data.segments import positions_at

HEART = data.simulate(0, murmur="holosystolic")
TRAINED_ON = data.simulate(50)
TASKS = data.Task("kind", ("a", "$b_$")), data.Task("height")


@functools.cache
def positions():
    return positions_at(hsjax.analyze(HEART).segments, (np.arange(len(HEART.audio)) + 0.5) / 2000)


def band_of(x, low, high):
    """Each edge is 20 Hz wide."""
    gains = np.interp(np.fft.rfftfreq(len(x), 1 / 2000), [low - 10, low + 10, high - 10, high + 10], [0, 1, 1, 0])
    return jnp.fft.irfft(jnp.fft.rfft(x) * gains)


@jax.jit
def listen(x):
    """Gives two windows, each with the level in dB of 285 to 325 Hz in the middle of systole."""
    taper = np.cos(np.pi / 2 * np.clip((positions() - 2.5) * 7 / 1.5, -1, 1))
    power = (band_of(x * taper, 285, 325) ** 2).sum()
    return jnp.full((2, 1), 60 + 10 * jnp.log10(power))


class Weighted(nnx.Module):
    def __init__(self, weight):
        self.weights = nnx.Param(weight * jnp.array([[0.0, 1.0, -0.25]]))

    def __call__(self, level, count):
        return level * self.weights[...]


def run_of(front_end, tasks=TASKS, system="baseline"):
    """Stands in for a loaded run of two models, whose mean weight is 2."""
    positions()  # An analysis cannot run while `listen` is traced.
    objectives, slices = [systems.SYSTEMS[system].objective(task) for task in tasks], [slice(0, 2), slice(2, 3)]
    at_2khz = systems.SYSTEMS["baseline"]
    return SimpleNamespace(
        network=SimpleNamespace(tasks=tasks, objectives=objectives, slices=slices, system=at_2khz, covariates=()),
        weights=(weights := {"0": 1.0, "1": 3.0}),
        model=lambda name: Weighted(weights[name]),
        front_end=lambda x, length, **_: {"level": front_end(x[:length]), "count": jnp.arange(2)},
        min_seconds=1.0,
        require_sound=lambda: None,
        path=Path("run"),
        description={},
        trained_on={"0": set(marks_of([TRAINED_ON], [0]))},
    )


def test_it_finds_the_band_and_phase_that_a_model_listens_to(rng, caplog):
    noise = data.Recording(data.RecordInfo("noise"), rng.normal(size=16000).astype(np.float32), 2000)
    found = studies.saliency(run_of(listen), [HEART, noise, HEART])
    assert (
        found.class_name == "$b_$" and found.names == [HEART.info.name] * 2 and "noise: it has no clear" in caplog.text
    )
    assert found.values.sum() == pytest.approx(2, rel=0.01)
    assert found.values[6, 5:8].sum() > 0.85 * np.abs(found.values).sum()
    np.testing.assert_allclose(studies.saliency(run_of(listen), HEART, class_name="A").values, -found.values, atol=1e-5)
    height = studies.saliency(run_of(listen), HEART, task="Height")
    np.testing.assert_allclose(height.values, -found.values / 4, atol=1e-5)
    assert height.plot().axes[1].get_title() == "Saliency of height"


def test_a_system_may_order_its_outputs_otherwise_than_the_classes():
    run = run_of(listen, (MURMUR,), "mcheart")
    assert studies.saliency(run, HEART).values.sum() == pytest.approx(2, rel=0.01)  # Present is the last output.
    with pytest.raises(hsjax.InputError, match="no output of its own for Unknown"):
        studies.saliency(run, HEART, class_name="Unknown")


@pytest.mark.parametrize(
    "front_end, options, cause",
    [
        (lambda x: jnp.round(listen(x)), {}, "gradient is zero"),
        (lambda x: jnp.sqrt(0 * listen(x)), {}, "simulated_0: the run's gradient is not finite"),
        (lambda x: jax.lax.while_loop(lambda y: y[0, 0] > 1, lambda y: y / 2, listen(x)), {}, "has no gradient"),
        (listen, {"task": "age"}, "no task 'age', only kind, height"),
        (listen, {"class_name": "c"}, "no class 'c'"),
        (listen, {"task": "height", "class_name": "a"}, "is a regression"),
    ],
)
def test_what_cannot_be_explained_is_named(front_end, options, cause):
    with pytest.raises(hsjax.InputError, match=cause):
        studies.saliency(run_of(front_end), HEART, **options)


def test_a_recording_that_the_run_was_trained_on_is_named(caplog):
    with pytest.raises(hsjax.InputError, match="gradient is zero"):
        studies.saliency(run_of(lambda x: jnp.zeros((2, 1))), [HEART, TRAINED_ON])
    assert "was trained on 1 of these recordings, such as simulated_50" in caplog.text


def test_the_command_goes_on_past_a_bad_file(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(CheckpointConfig, "load", lambda self: run_of(listen))
    soundfile.write(tmp_path / "a.wav", HEART.audio, 2000)
    (tmp_path / "bad.wav").write_text("no sound")
    assert cli.main(["explain", f"--out={tmp_path / 'a.svg'}", str(tmp_path)]) == 1
    picture = (tmp_path / "a.svg").read_text()
    assert all(text in picture for text in ("Saliency of kind: $b_$", "Average cycle", "diastole", "Hz"))
    assert "bad.wav" in capsys.readouterr().err
    assert cli.main(["explain", "--gates", str(tmp_path / "a.wav")]) == 1
    assert "not an LCACNN with attention" in capsys.readouterr().err


@pytest.mark.slow
def test_it_predicts_what_a_louder_systole_does_to_the_shipped_model():
    run, heart = systems.load_classifier(SHIPPED), data.simulate(0, murmur="holosystolic", murmur_level=0.02)
    is_systole = positions_at(hsjax.analyze(heart).segments, (np.arange(16000) + 0.5) / 2000) // 1 == 2

    apply = nnx.jit(lambda model, inputs: model(**inputs))

    def log_odds(db):
        inputs = run.front_end(
            heart.audio + (10 ** (db / 20) - 1) * is_systole * band_of(heart.audio, 80, 420), sample_rate=2000
        )
        logits = np.concatenate([apply(run.model(name), inputs) for name in run.weights])
        return np.mean(logits[:, 0] - np.logaddexp(logits[:, 1], logits[:, 2]))

    slope = (log_odds(0.05) - log_odds(-0.05)) / 0.1
    assert slope > 0 and studies.saliency(run, heart).values[2:8, 3:10].sum() == pytest.approx(slope, rel=0.02)


@pytest.mark.slow
def test_the_command_explains_a_regression_with_covariates(tmp_path, capsys):
    study, run, out = tmp_path / "study", tmp_path / "run", tmp_path / "a.svg"
    sheet, explain = f"--metadata={study / 'patients.csv'}", ["explain", f"--checkpoint={run}", f"--out={out}"]
    flags = ["--dataset=folder", f"--data_dir={study}", "--numeric_targets=Heart_rate", "--covariates=Age", "--folds=0"]
    assert cli.main(["simulate", str(study)]) == cli.main(["train", "baseline", *flags, sheet, f"--workdir={run}"]) == 0
    files = [str(study / f"sim00{patient}_AV.wav") for patient in (1, 2)]
    assert cli.main([*explain, *files]) == 1 and "needs the covariates age" in capsys.readouterr().err
    assert cli.main([*explain, sheet, "--task=heart_rate", *files]) == 0
    assert "Standard deviations per dB" in out.read_text() and "Mean of 2 recordings" in out.read_text()
