import types

import numpy as np
import pytest
from sklearn.utils.estimator_checks import check_estimator

import hsjax
from hsjax.analysis import embedder
from hsjax.analysis.model import inference

DO_NOT_APPLY = {
    "check_n_features_in_after_fitting": "recordings may have any length, whatever those in fit had",
    "check_estimators_dtypes": "a row of its integers is constant, and a silent recording is refused",
}


@pytest.fixture
def without_network(monkeypatch):
    """The checks pass thousands of rows, and concern what is done around the network."""

    def run_ensemble(bundle, audio):
        return types.SimpleNamespace(embedding=np.resize(audio, bundle.embedding_size))

    monkeypatch.setattr(inference, "to_model_rate", lambda audio, rate: audio)
    monkeypatch.setattr(inference, "run_ensemble", run_ensemble)
    yield
    embedder._slot.cache_clear()


def test_scikit_learns_checks_pass_where_they_apply(without_network):
    # Their rows hold a few numbers, which are long enough for a recording only at 1 Hz.
    results = check_estimator(hsjax.Embedder(sample_rate=1), on_skip=None, on_fail=None)
    assert {result["check_name"] for result in results if result["status"] == "failed"} == set(DO_NOT_APPLY)
    assert sum(result["status"] == "passed" for result in results) > 40


def test_any_length_and_type_of_samples_follows_a_fit(without_network):
    fitted, samples = hsjax.Embedder(sample_rate=1).fit(np.eye(3)), np.arange(10).reshape(2, 5)
    for kind in np.int16, np.float64, object:
        np.testing.assert_array_equal(fitted.transform(samples.astype(kind))[:, :5], samples)
