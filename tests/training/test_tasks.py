"""Several targets, regression and covariates, through the one trainer."""

import dataclasses
import json
import pickle
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from hsjax import InputError, data, systems, training
from hsjax.config import override
from hsjax.training.inputs import scales
from hsjax.training.loop import fitting
from hsjax.training.loop.network import Network
from hsjax.training.splits.protocols import make_splits

TOY = override(runpy.run_path(str(Path(__file__).with_name("toy.py")))["TOY"], {"mixup_alpha": 0.2, "keep": "last"})
TASKS = tuple(
    data.Task(name, classes, classes and classes[1] or None, is_primary=True)
    for name, classes in [("murmur", ("no murmur", "murmur")), ("old", ("no old", "old")), ("level", ())]
)


def patient(number, rng):
    """The murmur and the level are in the sound, and the age only in its column. One label in six is missing."""
    age, level, has_murmur = rng.uniform(20, 80), rng.uniform(-20, 0), number % 2
    labels = {"murmur": TASKS[0].classes[has_murmur], "old": TASKS[1].classes[int(age > 50)], "level": 500 + level}
    labels = {name: label for name, label in labels.items() if rng.uniform() > 1 / 6}
    for site in "AV", "MV":
        info = data.RecordInfo(f"{number}{site}", str(number), labels, str(number), str(number // 2 % 5))
        info = dataclasses.replace(info, columns={"age": age, "sex": "fm"[number // 2 % 2]})
        sound = data.simulate(rng.integers(2**31), seconds=4, murmur="ejection" if has_murmur else None, snr_db=30)
        yield data.Recording(info, sound.audio * np.float32(10 ** (level / 20)), sound.sample_rate)


@pytest.fixture(scope="module")
def dataset():
    rng = np.random.default_rng(0)
    recordings = [recording for number in range(100) for recording in patient(number, rng)]
    return data.Dataset("study", TASKS, [r.info for r in recordings], recordings, covariates=("age", "sex"))


def train(workdir, dataset, system=TOY, **options):
    return training.run_experiment(system, training.RunConfig(workdir=str(workdir), **options), dataset)


@pytest.fixture(scope="module")
def run(tmp_path_factory, dataset):
    workdir = tmp_path_factory.mktemp("tasks")
    train(workdir, dataset, folds=("0",))
    return systems.load_classifier(workdir, system=TOY)


@pytest.mark.slow
def test_every_task_is_learnt_and_scored_on_the_patients_that_have_its_label(run, dataset):
    metrics = json.loads((run.path / "metrics.json").read_text())
    assert metrics["pooled"]["auroc"] > 0.9 and metrics["old"]["pooled"]["auroc"] > 0.9
    assert metrics["level"]["pooled"]["r2"] > 0.7 and metrics["score_by"] == "patient"
    for task in TASKS:
        labelled = {info.subject for info in dataset.infos if info.fold == "0" and task.name in info.labels}
        assert sorted(run.predictions(task.name)["id"]) == sorted(labelled) and len(labelled) < 20
    assert (run.path / "predictions_level.csv").read_text().startswith("id,fold,label,prediction\n")
    assert (run.path / "flags.txt").read_text().endswith("--dataset=folder\n")


@pytest.mark.slow
def test_scales_come_from_the_training_split_alone(run, dataset):
    infos = [dataset.infos[i] for i in make_splits(dataset, training.RunConfig(), TOY.paper_split)[0].train]
    ages, levels = [i.columns["age"] for i in infos], [i.labels["level"] for i in infos if "level" in i.labels]
    for name, values in (scales.COVARIATES, ages), (scales.TARGETS, levels):
        stored = [run.weights["0"]["stats"][path][0] for path in scales.paths(name)]
        assert stored == pytest.approx([np.mean(values), np.std(values)], rel=1e-5)


@pytest.mark.slow
def test_a_loaded_run_repeats_its_predictions_in_every_form(run, dataset):
    row, level = run.predictions("old").iloc[0], run.predictions("level").set_index("id")["prediction"]
    own = [recording for recording in dataset.recordings if recording.info.subject == row["id"]]
    sounds, columns = (
        [r.audio for r in own],
        {"Age": own[0].info.columns["age"], "Sex": own[0].info.columns["sex"].upper()},
    )
    expected = pytest.approx(np.array([row["p_no old"], row["p_old"]]), abs=1e-5)
    assert run.predict_proba(*own, task="Old") == expected
    assert run.predict_proba([sounds], task="old", sample_rate=2000, covariates=[columns])[0] == expected
    batch = run.predict_proba(np.stack(sounds), task="old", sample_rate=2000, covariates=[columns] * 2)
    alone = [run.predict_proba(recording, task="old") for recording in own]
    assert batch == pytest.approx(np.array(alone), abs=1e-5) and batch[0, 0] != batch[1, 0]
    logits = run.model()(**run.front_end(sounds[0], sample_rate=2000, info=own[0].info))
    calibrated = run.calibrations["0"]["old"].map(np.asarray(jax.nn.softmax(logits[:1, 2:4])))
    np.testing.assert_allclose(calibrated[0], batch[0], atol=1e-4)
    decision = run.predict(*(r for r in dataset.recordings if r.info.subject == level.index[0]))["level"]
    assert (decision.prediction, decision.probabilities) == (pytest.approx(level.iloc[0], abs=1e-3), {})


@pytest.mark.parametrize(
    "covariates, message",
    [
        (None, "needs the covariates age, sex"),
        ({"age": 40}, "the covariates lack 'sex'"),
        ({"age": np.nan, "sex": "f"}, "no value for the covariate 'age'"),
        ({"age": "forty", "sex": "f"}, "must be a number, got 'forty'"),
        ({"age": 40, "sex": "x"}, "must be one of f, m, got 'x'"),
    ],
)
@pytest.mark.slow
def test_predicting_without_sound_covariates_is_an_error(run, dataset, covariates, message):
    with pytest.raises(InputError, match=message):
        run.predict(dataset.recordings[0].audio, sample_rate=2000, covariates=covariates)


def test_the_loss_weights_tasks_equally_and_masks_missing_labels():
    network = Network(TOY, TASKS, {"bands": (8,)})
    stats = dict(zip(scales.paths(scales.TARGETS), np.float32([[10], [2]]), strict=True))
    targets, logits = (
        np.float32([[0, 1, 0, 0, 14], [0, 0, 1, 0, np.nan]]),
        np.float32([[0, 0, 9, 0, 1], [9, 0, 0, 0, 7]]),
    )
    joined = network.scale(stats, targets, None)
    batch = training.Batch({}, *network.unpack(joined, np.ones(5))[:2], network.objectives)
    assert batch.task_loss(logits) == pytest.approx((np.log(2) + (2 - 1) ** 2 / 2 + np.log(2)) / 2)
    mixed, weights, _ = network.unpack(joined.mean(axis=0, keepdims=True), np.ones(5))
    assert (mixed[0, 4], weights[0, 4]) == (2, 0.5)


@pytest.mark.slow
def test_a_start_that_was_trained_on_the_scored_audio_is_refused(run, dataset, tmp_path):
    moved = [dataclasses.replace(info, fold=str((int(info.fold) + 1) % 5)) for info in dataset.infos]
    with pytest.raises(InputError, match="trained on recordings that this run would score, such as"):
        train(tmp_path, dataclasses.replace(dataset, infos=moved), folds=("0",), init_from=str(run.path))


@pytest.mark.parametrize("losses, stops_after", [([3, 2, 1], 30), ([1, 2, 3], 20)])
def test_patience_counts_only_at_a_validation(losses, stops_after):
    config, history = training.TrainConfig(epochs=30, keep="best_loss", patience=5, validate_every=10), []
    while not fitting._finished(config, history):
        epoch = len(history) + 1
        history.append({"epoch": epoch} | ({} if epoch % 10 else {"validation_loss": losses[epoch // 10 - 1]}))
    assert len(history) == stops_after


def test_a_loaded_run_can_be_pickled():
    run, recording = systems.load_classifier(Path(__file__).with_name("stored_run")), data.simulate(0, seconds=3)
    expected = training.Classifier._decide(run, [recording])
    assert training.Classifier._decide(pickle.loads(pickle.dumps(run)), [recording]) == expected


INSIDE_A_STRICT_PROGRAM = """
import logging, runpy, sys
import jax
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
from hsjax import data, systems, training
system, run = systems.load_preset(sys.argv[1], "demo", workdir=sys.argv[2], simulated_subjects=60, epochs=1)
training.run_experiment(system, run)
loaded, x = systems.load_classifier(sys.argv[2]), data.simulate(0).audio.astype(float)
assert abs(loaded.predict_proba(x, sample_rate=2000).sum() - 1) < 1e-5
assert loaded.model()(**loaded.front_end(x, sample_rate=2000)).dtype == "float32"
assert not logging.root.handlers and jax.config.values["jax_enable_x64"]
"""


@pytest.mark.slow
@pytest.mark.parametrize("name", ["panet", "baseline"])
def test_it_runs_inside_a_strict_program_and_leaves_its_logging_alone(name, tmp_path):
    result = subprocess.run([sys.executable, "-c", INSIDE_A_STRICT_PROGRAM, name, tmp_path], capture_output=True)
    assert result.returncode == 0, result.stderr.decode()


@pytest.mark.slow
@pytest.mark.parametrize("system", [TOY, systems.BaselineSystem()], ids=["network", "solver"])
def test_labels_that_are_shuffled_among_patients_score_chance(system, dataset, tmp_path):
    order = np.random.default_rng(1).permutation(100).repeat(2) * 2
    infos = [
        dataclasses.replace(i, labels=dataset.infos[at].labels) for i, at in zip(dataset.infos, order, strict=True)
    ]
    metrics = train(tmp_path, dataclasses.replace(dataset, infos=infos), system)
    assert 0.3 < metrics["pooled"]["auroc"] < 0.7 and 0.3 < metrics["old"]["pooled"]["auroc"] < 0.7
    assert metrics["level"]["pooled"]["r2"] < 0.05


@pytest.mark.slow
def test_a_system_with_the_first_releases_hooks_still_works(tmp_path):
    @dataclasses.dataclass(frozen=True)
    class Former(type(TOY)):
        def targets(self, task, info):
            return np.append(super().targets(task, info), 0).astype(np.float32)

        def loss_weights(self, task, targets):
            return np.append(super().loss_weights(task, targets[:, :2]), 0)

        def training_logits(self, model, inputs, rngs):
            return super().training_logits(model, inputs, rngs)[0], 100.0

        def pool(self, task, outputs):
            return super().pool(task, outputs)[:2]

        def fit_rule(self, task, outputs, labels):
            return super().fit_rule(task, outputs, labels) | {"width": outputs.shape[1]}

        def decide(self, task, outputs, rule):
            return np.zeros(len(outputs), int), super().decide(task, outputs, rule)[1]

    system = Former(TOY.front_end, TOY.training)
    metrics = train(tmp_path, None, system, folds=("0",))
    assert system.output_slices([data.records.DIAGNOSIS]) == [slice(0, 3)]
    assert metrics["training"]["0"]["rules"]["diagnosis"].keys() == {"thresholds", "width"}
    assert metrics["pooled"]["sensitivity"] == 0 and metrics["pooled"]["auroc"] > 0.85
    assert float((tmp_path / "history.csv").read_text().splitlines()[1].split(",")[2]) > 100


def test_a_column_that_varies_only_by_rounding_keeps_its_scale():
    values = np.array([[0.3, 1e-9, 1e6], [0.1 + 0.2, 3e-9, 1e6 + 4], [np.nan] * 3])
    _, deviation = scales.measure(scales.COVARIATES, values).values()
    np.testing.assert_allclose(deviation, [1, 1e-9, 2])


def test_a_system_s_mixup_leaves_frame_labels_whole():
    system = override(systems.FeatureCNNSystem(), {"mixup_alpha": 5.0})
    inputs = {"x": np.float32([[0], [1]]), "states": np.int32([[1, 1], [3, 3]])}
    mixed, _ = system.augment(jax.random.key(0), inputs, np.eye(2, dtype=np.float32))
    assert 0 < mixed["x"].min() <= mixed["x"].max() < 1
    np.testing.assert_array_equal(mixed["states"][:, 0], np.where(mixed["x"][:, 0] > 0.5, 3, 1))
