"""Calibration and thresholds, on simulated outputs whose truth is known."""

import numpy as np
import pytest
import scipy.special
import scipy.stats
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import roc_auc_score

from hsjax.data.records import DIAGNOSIS, RecordInfo
from hsjax.training import Classification, TrainConfig, TrainingSet
from hsjax.training.calibration import Answers, fit_classes, fit_values, unchanged
from hsjax.training.loop.linear import fit_linear


def answers(labels, log_odds):
    return Answers(labels, np.arange(len(labels)) % 5, scipy.special.expit(np.outer(log_odds, [-1, 1])))


def test_with_many_subjects_it_is_logistic_regression(rng):
    labels = (rng.uniform(size=5000) < 0.15).astype(int)
    scores = 3 * (rng.normal(size=5000) + 1.5 * labels)
    expected = LogisticRegression(C=1e6).fit(scores[:, None], labels).predict_proba(scores[:, None])
    given = answers(labels, scores)
    np.testing.assert_allclose(fit_classes(given).map(given.outputs), expected, atol=0.01)


def test_young_controls_bias_neither_the_mean_probability_nor_the_sensitivity(rng):
    """The boundary then lies far from the mean age, where an inner fold's slope moves it."""
    labels, folds, found = (np.arange(84) < 50).astype(int), np.arange(84) % 4, []
    targets = np.eye(2)[labels]
    for _ in range(25):
        old, new = (np.where(labels, rng.uniform(-1, 2.3, 84), rng.uniform(-1, -0.75, 84))[:, None] for _ in "ab")
        infos = [RecordInfo("", fold=str(fold)) for fold in folds]
        rows = targets, np.ones((84, 1)) / np.bincount(labels), old
        data = TrainingSet(infos, [Classification(DIAGNOSIS, TrainConfig())], dict, lambda rows=rows: rows)
        fit = fit_linear(np.zeros((84, 1)), data)
        given = Answers(labels, folds, scipy.special.softmax(fit.held_out, axis=1))
        fitted = fit_classes(given).with_sensitivity(DIAGNOSIS, given, 0.9)
        p = fitted.map(scipy.special.softmax(new @ fit.covariate_weights + fit.bias, axis=1))[:, 1]
        found.append([p.mean(), (p[labels == 1] >= fitted.threshold).mean()])
    mean, sensitivity = np.mean(found, axis=0)
    assert mean == pytest.approx(50 / 84, abs=0.015) and 0.89 < sensitivity < 0.94


def test_several_classes_get_their_shares_from_a_few_held_out_subjects_and_the_trained_ones(rng):
    labels = rng.choice(3, 400, p=[0.75, 0.2, 0.05])
    outputs = scipy.special.softmax(np.eye(3)[labels] + rng.normal(size=(400, 3)), axis=1)
    few, rest = (Answers(labels[rows], labels[rows] * 0, outputs[rows]) for rows in (slice(8), slice(8, None)))
    fitted = fit_classes(few, rest)
    assert fitted.slope == 1
    np.testing.assert_allclose(fitted.map(outputs).mean(axis=0), np.bincount(labels) / 400, atol=0.01)


@pytest.mark.parametrize("is_numeric", [False, True])
def test_the_folds_intercepts_do_not_rank_a_null_task_below_chance(rng, is_numeric):
    """The model finds nothing, so its output is nearly its training mean. The folds are not stratified."""
    folds, scores = np.arange(100) % 5, []
    for _ in range(60):
        labels = rng.normal(size=100) if is_numeric else rng.permutation(100) // 80
        noise, plain, calibrated = 0.01 * rng.normal(size=100), np.zeros(100), np.zeros(100)
        for held_out in folds == np.arange(5)[:, None]:
            values = labels[~held_out].mean() + noise
            outputs = values[:, None] if is_numeric else np.column_stack([1 - values, values])
            fit = (fit_values if is_numeric else fit_classes)(
                Answers(*(x[~held_out] for x in (labels, folds, outputs)))
            )
            plain[held_out], calibrated[held_out] = values[held_out], fit.map(outputs[held_out])[:, -1]
        score = (lambda *pair: np.corrcoef(*pair)[0, 1]) if is_numeric else lambda *pair: roc_auc_score(*pair) - 0.5
        scores.append([score(labels, plain), score(labels, calibrated)])
    before, after = np.mean(scores, axis=0)
    assert before < -0.09 and abs(after) < 0.055


@pytest.mark.parametrize("n_ill", [3, 12, 100])
def test_the_expected_sensitivity_is_the_one_asked_for(rng, n_ill):
    labels, achieved = np.repeat([1, 0], [n_ill, 40]), []
    for _ in range(300):
        given = answers(labels, rng.normal(size=len(labels)) + labels)
        threshold = unchanged(DIAGNOSIS).with_sensitivity(DIAGNOSIS, given, 0.9).threshold
        achieved.append(scipy.stats.norm.sf(scipy.special.logit(threshold), loc=1))
    assert np.mean(achieved) == pytest.approx(0.9, abs=0.025)


def test_a_regression_that_varies_stays_and_a_refit_is_least_squares(rng):
    values = rng.normal(size=(80, 1))
    given = Answers(5 + 0.8 * values[:, 0] + 0.3 * rng.normal(size=80), np.arange(80) % 5, values)
    assert (fit_values(given).map(values) == values).all()
    expected = LinearRegression().fit(values, given.labels).predict(values)
    np.testing.assert_allclose(fit_values(given, refits=True).map(values)[:, 0], expected)
