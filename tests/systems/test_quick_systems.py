"""The probe, the baseline, and the solver that they share."""

import dataclasses

import jax
import librosa
import numpy as np
import pandas as pd
import pytest
import scipy.special
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import hsjax
from hsjax import data, systems, training
from hsjax.analysis.model.bundle import shipped
from hsjax.data.datasets.fold_tables import fold_table
from hsjax.data.records import DIAGNOSIS, VALVE
from hsjax.signal import pad_to_bucket
from hsjax.systems.shipped_data import leak_warnings
from hsjax.training.loop import linear
from hsjax.training.splits.protocols import make_splits


def training_set(task, targets, weights, covariates=None):
    infos = [data.RecordInfo(str(n), fold=str(n % 4)) for n in range(len(targets))]
    objective = systems.BaselineSystem().objective(task)
    labels = targets, weights + 0 * targets, targets[:, :0] if covariates is None else covariates
    return training.TrainingSet(infos, [objective], None, lambda: labels)


@pytest.mark.parametrize("n_features", [5, 80], ids=["tall", "wide"])
def test_the_fits_are_scikit_learns(rng, monkeypatch, n_features):
    monkeypatch.setattr(linear, "_PENALTIES", [0.1])
    x, y, weights = rng.normal(size=(40, n_features)) + 3, rng.normal(size=40), np.tile([0.5, 1.5], 20)
    penalty, classes = 0.1 * x.var(axis=0).sum(), np.arange(40) % 5
    fit = linear.fit_linear(x, training_set(data.Task("size"), y[:, None], weights[:, None]))
    np.testing.assert_allclose(x @ fit.kernel[:, 0] + fit.bias, Ridge(penalty).fit(x, y, weights).predict(x), atol=2e-3)
    fit = linear.fit_linear(x, training_set(VALVE, np.eye(5)[classes], weights[:, None]))
    expected = LogisticRegression(C=1 / penalty, tol=1e-8, max_iter=2000).fit(x, classes, weights).predict_proba(x)
    np.testing.assert_allclose(scipy.special.softmax(x @ fit.kernel + fit.bias, axis=1), expected, atol=2e-3)


def test_each_task_takes_the_features_that_serve_it(rng):
    x = rng.normal(size=(80, 2))
    fit = linear.fit_linear(x, training_set(data.Task("size"), 3 * x[:, 1:], 1.0), [np.r_[1.0, 0], np.r_[0, 1.0]])
    np.testing.assert_allclose(fit.kernel[:, 0], [0, 3], atol=1e-2)


def test_the_fit_is_calibrated_and_a_covariate_is_not_drowned(rng):
    """The true log-odds are 2 × the covariate, beside 300 features of noise."""
    x, covariate = rng.normal(size=(600, 300)), rng.normal(size=(600, 1))
    targets = np.eye(2)[(rng.uniform(size=600) < jax.nn.sigmoid(2 * covariate[:, 0])).astype(int)]
    fit = linear.fit_linear(x, training_set(DIAGNOSIS, targets, 1.0, covariate))
    assert np.diff(fit.covariate_weights).item() == pytest.approx(2, abs=0.4) and np.abs(x @ fit.kernel).max() < 0.3


def test_the_baselines_features_are_librosas_percentiles():
    x = data.simulate(0, seconds=3.21).audio
    power = librosa.feature.melspectrogram(y=(x - x.mean()) / x.std(), sr=2000, n_fft=128, hop_length=32, n_mels=24)
    expected = np.percentile(np.log(power + 1e-10), (5, 25, 50, 75, 95), axis=1).ravel()
    ours = jax.jit(systems.BaselineSystem().front_end.__call__)(pad_to_bucket(x), len(x))["features"]
    np.testing.assert_allclose(ours, expected, atol=2e-3)


@pytest.mark.slow
def test_the_probes_pure_front_end_is_its_quick_one():
    x, front_end = data.simulate(0, seconds=9.3, murmur="ejection").audio, systems.ProbeSystem().front_end
    pure = jax.jit(front_end.__call__)(pad_to_bucket(x), len(x))["features"]
    np.testing.assert_allclose(pure, front_end.on_host(x)["features"], atol=0.02)


def test_on_circor_the_probe_uses_the_member_that_never_saw_the_fold_or_warns():
    patients = [(patient, fold) for patient, (_, fold) in fold_table("circor2022").items() if fold != "test"][:60]
    infos = [
        data.RecordInfo(f"wav/{patient}_AV.wav", patient, {"diagnosis": DIAGNOSIS.classes[n % 2]}, patient, fold)
        for n, (patient, fold) in enumerate(patients)
    ]
    probe, size = systems.ProbeSystem(), shipped("murmur").embedding_size

    def review(infos):
        dataset = data.Dataset("folder", (DIAGNOSIS,), infos, [])
        return probe.review(dataset, make_splits(dataset, training.RunConfig(), probe.paper_split))

    refolded = [dataclasses.replace(info, fold=str(n % 5)) for n, info in enumerate(infos)]
    assert review(infos) == review([dataclasses.replace(info, name=f"x{n}") for n, info in enumerate(refolded)]) == []
    assert "60 of the scored recordings are named as CirCor's" in review(refolded)[0]
    without_fold_3 = training.TrainingSet([info for info in infos if info.fold != "3"], [], None, None)
    (scales,) = probe.expand(np.zeros((1, size + 9)), without_fold_3).scalings
    assert np.flatnonzero(scales).tolist() == list(range(3 * size // 5, 4 * size // 5))


def test_only_the_findings_model_warns_of_cincs_recordings_by_name_or_by_sound(shared_data):
    cinc = data.load_dataset(data.DataConfig("cinc2016", str(shared_data / "sample/cinc2016"))).select(range(3))
    renamed = [dataclasses.replace(info, name=f"x{n}") for n, info in enumerate(cinc.infos)]
    copies = dataclasses.replace(cinc, infos=renamed), data.Dataset("folder", cinc.tasks, cinc.infos, [])
    for dataset, words in zip(copies, ("have CinC 2016's audio", "are named as CinC 2016's"), strict=True):
        (warning,) = leak_warnings(dataset, [(range(3), list("01234"))], "findings")
        assert f"3 of the scored recordings {words}" in warning
        assert leak_warnings(dataset, [(range(3), list("01234"))], "murmur") == []
        assert leak_warnings(dataset, [([n], [info.fold]) for n, info in enumerate(cinc.infos)], "findings") == []


def test_the_embedder_is_a_step_of_a_pipeline(tmp_path, write_sound):
    recordings = [write_sound(tmp_path / f"{n}.wav", n, murmur="holosystolic" if n % 2 else None) for n in range(6)]
    batch, labels = np.stack([recording.audio for recording in recordings]), np.arange(6) % 2
    pipeline = make_pipeline(hsjax.Embedder(sample_rate=2000), LogisticRegression())
    assert cross_val_score(pipeline, batch, labels, cv=2, scoring="roc_auc").tolist() == [1, 1]
    by_file = hsjax.Embedder().transform(pd.DataFrame({"file": [tmp_path / "0.wav", tmp_path / "1.wav"]}))
    np.testing.assert_allclose(by_file, hsjax.embed(batch[:2], sample_rate=2000), atol=0.02)
