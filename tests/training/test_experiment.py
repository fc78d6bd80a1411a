import csv
import dataclasses
import json
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import filelock
import jax
import numpy as np
import pytest

from hsjax import InputError, data, training
from hsjax.config import override
from hsjax.training import front_ends
from hsjax.training.trainer import kept_epoch

SCRIPT = Path(__file__).with_name("toy.py")
TOY = runpy.run_path(str(SCRIPT))["TOY"]
DATASET = data.load_dataset(data.DataConfig())


def run(workdir, system=TOY, dataset=DATASET, **options):
    return training.run_experiment(system, training.RunConfig(workdir=str(workdir), folds=("0",), **options), dataset)


def run_script(workdir, **environment):
    command = [sys.executable, SCRIPT, f"--workdir={workdir}", "--folds=0", "--checkpoint_seconds=0"]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


def rows(workdir):
    return list(csv.DictReader((workdir / "predictions.csv").read_text().splitlines()))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    workdir = tmp_path_factory.mktemp("finished")
    run(workdir)
    return workdir


def test_run_folder_is_complete_and_consistent(finished):
    for name in "flags.txt", "learning_curves.png", "roc.png", "confusion.png":
        assert (finished / name).stat().st_size
    assert list((finished / "tensorboard/fold_0").glob("events.*"))
    metrics, table = json.loads((finished / "metrics.json").read_text()), rows(finished)
    assert list(table[0]) == ["id", "fold", "label", "prediction", "p_normal", "p_abnormal"]
    assert [row["id"] for row in table] == [info.name for info in DATASET.infos if info.fold == "0"]
    assert metrics["pooled"]["accuracy"] == np.mean([row["label"] == row["prediction"] for row in table])
    assert metrics["pooled"]["auroc"] > 0.85
    assert str(finished) not in (finished / "flags.txt").read_text()


def test_the_folder_alone_reproduces_its_predictions(finished, tmp_path):
    classifier = training.Classifier(shutil.copytree(finished / "fold_0", tmp_path / "moved"), {"toy": TOY})
    for row in rows(finished)[:4]:
        decision = classifier.predict(DATASET.recordings[int(row["id"][1:])])["diagnosis"]
        assert decision.prediction == row["prediction"]
        assert decision.probabilities["abnormal"] == pytest.approx(float(row["p_abnormal"]), abs=1e-5)


def test_held_out_records_do_not_influence_the_model(finished, tmp_path):
    def spoil(recording):
        info = dataclasses.replace(recording.info, labels={"diagnosis": "normal"})
        return dataclasses.replace(recording, info=info, audio=recording.audio * 0.01)

    recordings = [spoil(r) if r.info.fold in ("0", "test") else r for r in DATASET.recordings]
    run(tmp_path, dataset=data.Dataset("simulated", DATASET.tasks, [r.info for r in recordings], recordings, "spoiled"))
    ours, theirs = (training.Classifier(path, {"toy": TOY}) for path in (finished, tmp_path))
    jax.tree.map(np.testing.assert_array_equal, ours.weights, theirs.weights)
    assert ours.rules == theirs.rules


def test_a_killed_run_resumes_to_the_same_result(finished, tmp_path):
    assert run_script(tmp_path, DIE_IN="4").returncode == 9
    second = run_script(tmp_path, DIE_IN="model")
    assert second.returncode == 9 and "resumes after epoch 3" in second.stderr
    run(tmp_path)
    assert rows(tmp_path) == rows(finished)


def test_four_devices_give_the_result_of_one(finished, tmp_path):
    result = run_script(tmp_path, JAX_NUM_CPU_DEVICES="4")
    assert result.returncode == 0 and "devices" not in result.stderr, result.stderr
    np.testing.assert_allclose(*([float(r["p_normal"]) for r in rows(p)] for p in (tmp_path, finished)), atol=1e-3)


def test_another_config_other_data_or_a_second_run_is_refused(finished):
    before = (finished / "metrics.json").read_bytes()
    with pytest.raises(InputError, match="epochs was 6, now 7"):
        run(finished, override(TOY, {"epochs": 7}))
    with pytest.raises(InputError, match="data_fingerprint"):
        run(finished, dataset=dataclasses.replace(DATASET, fingerprint="other"))
    with filelock.FileLock(finished / ".lock"), pytest.raises(InputError, match="another run"):
        run(finished)
    assert (finished / "metrics.json").read_bytes() == before


def test_a_folder_of_other_files_is_refused(tmp_path):
    (tmp_path / "metrics.json").write_text("mine")
    with pytest.raises(InputError, match="neither empty nor a run folder"):
        run(tmp_path)


def test_a_non_finite_loss_stops_the_run(tmp_path):
    with pytest.raises(InputError, match="training loss in epoch 1 is not finite"):
        run(tmp_path, override(TOY, {"learning_rate": 1e38}))
    assert not (tmp_path / "fold_0/model").exists()


def test_damaged_and_later_checkpoints_are_explained(finished, tmp_path):
    model = shutil.copytree(finished / "fold_0/model", tmp_path / "model")
    shutil.rmtree(model / "arrays")
    with pytest.raises(InputError, match="checkpoint is damaged"):
        training.Classifier(tmp_path, {"toy": TOY})
    (model / "metadata.json").write_text('{"format_version": 99}')
    with pytest.raises(InputError, match="needs a later hsjax"):
        training.Classifier(tmp_path, {"toy": TOY})


def test_cache_is_reused_until_options_content_or_code_change(tmp_path, monkeypatch):
    def entries(front_end=TOY.front_end, dataset=DATASET):
        windows = front_ends.cached_windows(front_end, dataset, [1, 3], tmp_path)
        assert set(windows.owners) == {1, 3}
        return len(list(tmp_path.glob("front_ends/*/index.json")))

    assert entries() == 1
    assert entries(dataset=dataclasses.replace(DATASET, recordings=[])) == 1  # No recording is read.
    next(tmp_path.glob("front_ends/*/bands.bin")).write_bytes(b"cut")
    assert entries() == 1
    assert entries(override(TOY.front_end, {"max_windows": 1})) == 2
    assert entries(dataset=dataclasses.replace(DATASET, fingerprint="other")) == 3
    monkeypatch.setattr(type(TOY.front_end), "__call__", lambda self, x, length: {"bands": x[:8]})
    front_ends._run.clear_cache()
    assert entries() == 4
    front_ends._run.clear_cache()


@pytest.mark.parametrize("keep, epoch", [("last", 4), ("best_loss", 1), ("best_score", 3)])
def test_kept_epoch(keep, epoch):
    history = [
        {"epoch": e, "validation_loss": loss, "validation_score": s}
        for e, loss, s in [(1, 0.1, 0.7), (2, 0.3, 0.9), (3, 0.2, 0.9)]
    ]
    assert kept_epoch(training.TrainConfig(keep=keep), [*history, {"epoch": 4}]) == epoch
