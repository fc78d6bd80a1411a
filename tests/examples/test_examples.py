"""The examples run on simulated data, and use only public names."""

import ast
import csv
import importlib
import json
import runpy
from pathlib import Path

import numpy as np
import pytest
import soundfile

from hsjax import InputError, cli, data, evaluation, studies, systems, training

EXAMPLES = Path(__file__).parents[2] / "examples"
QUICK = {"folds": ("0",)}


def example(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def simulated(task="diagnosis", **options):
    return data.DataConfig(simulated_task=task, simulated_subjects=36, **options)


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_an_example_uses_only_public_names(path):
    nodes, modules = list(ast.walk(ast.parse(path.read_text()))), {}
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and node.module == "hsjax":
            modules |= {name.name: importlib.import_module(f"hsjax.{name.name}") for name in node.names}
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("hsjax"):
            assert (node.module, [name.name for name in node.names]) == ("hsjax.config", ["option"])
    used = {
        (n.value.id, n.attr) for n in nodes if isinstance(n, ast.Attribute) and getattr(n.value, "id", "") in modules
    }
    assert used and [pair for pair in used if pair[1] not in modules[pair[0]].__all__] == []


@pytest.mark.slow
def test_pretraining_lowers_its_loss_and_starts_the_classifiers(tmp_path, capsys):
    labelled = data.load_dataset(simulated())
    other = data.Dataset.from_arrays([data.simulate(1000 + n, seconds=4) for n in range(20)], patients=range(20))
    example("pretraining")["main"](labelled, other, tmp_path, epochs=4, **QUICK)
    history = list(csv.DictReader((tmp_path / "masked/history.csv").read_text().splitlines()))
    assert float(history[-1]["train_masked"]) < float(history[0]["train_masked"])
    losses = [
        metrics(tmp_path / f"{name}_100")["training"]["0"]["validation_loss"] for name in ("scratch", "pretrained")
    ]
    assert losses[0] != losses[1] and capsys.readouterr().out.count("pretrained_10") >= 2


@pytest.mark.slow
def test_only_the_sound_tells_a_simulated_murmur_and_prediction_needs_the_ecg(tmp_path, capsys):
    script, source = example("ecg_and_sound"), simulated(channels=("ecg",))
    script["main"](source, tmp_path, epochs=40, **QUICK)
    assert min(metrics(tmp_path / name)["pooled"]["auroc"] for name in ("sound", "both")) > 0.85
    run, recording = (
        systems.load_classifier(tmp_path / "both", system=script["Fusion"]),
        data.load_dataset(source).recordings[0],
    )
    stored = run.predictions().set_index("id").loc[recording.info.name, "p_abnormal"]
    assert run.predict_proba(recording)[1] == pytest.approx(stored, abs=1e-5)
    both = np.column_stack([recording.audio, recording.channel("ecg")])
    arrays = {"sound": both[:, 0], "ECG": both[:, 1]}
    assert run.predict_proba(arrays, sample_rate=recording.sample_rate)[1] == pytest.approx(stored, abs=1e-5)
    inputs = run.front_end(recording.audio, sample_rate=recording.sample_rate, channels={"ecg": both[:, 1]})
    np.testing.assert_allclose(inputs["ecg"], run.examples([recording]).windows.inputs["ecg"], atol=1e-3)
    with pytest.raises(InputError, match="ecg"):
        run.predict(recording.audio, sample_rate=recording.sample_rate)
    with pytest.raises(InputError, match="reads 'ecg' beside the sound"):
        studies.saliency(run, recording)
    np.savetxt(tmp_path / "both.csv", both[:, ::-1], delimiter=",", header="ECG,PCG", comments="")
    flags = f"--checkpoint={run.path}", f"--system={EXAMPLES}/ecg_and_sound.py:Fusion", "--sample_rate=2000"
    assert cli.main(["predict", *flags, str(tmp_path / "both.csv")]) == 0
    assert float(capsys.readouterr().out.rpartition(",")[2]) == pytest.approx(stored, abs=1e-3)


@pytest.mark.slow
def test_the_segmenter_learns_the_states_and_segments_a_long_file(tmp_path):
    kind = example("segmenter")["Segmenter"]
    system = kind(training=training.TrainConfig(epochs=30, batch_size=8, learning_rate=0.01, validate_every=30))
    scores = training.run_experiment(system, training.RunConfig(simulated(), workdir=str(tmp_path / "run"), **QUICK))
    assert scores["pooled"]["f1"] > 0.9 and scores["training"]["0"]["validation_score"] > 0.9 and scores["n"] == 6
    assert f"{scores['pooled']['f1']:.3f}" in studies.compare(tmp_path / "run").summary
    heart = data.simulate(999, seconds=50, heart_rate=70)
    soundfile.write(tmp_path / "long.wav", heart.audio, heart.sample_rate)
    flags = f"--segmenter={tmp_path}/run", f"--system={EXAMPLES}/segmenter.py:Segmenter", f"--out_dir={tmp_path}"
    assert cli.main(["segment", *flags, str(tmp_path / "long.wav")]) == 0
    found, false, missed = evaluation.match_sounds(np.loadtxt(tmp_path / "long.tsv"), heart.segments)
    assert found > 100 and false + missed < 6
