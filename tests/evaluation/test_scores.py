import itertools

import numpy as np
import pytest
from sklearn import metrics as reference

from hsjax import evaluation
from hsjax.data.records import DIAGNOSIS, MURMUR, OUTCOME, VALVE
from hsjax.evaluation.calibration import calibrate, fit_calibration
from hsjax.evaluation.challenge import cheapest_threshold
from hsjax.io.text import format_csv


def table(rng, task, n=200):
    labels = rng.integers(len(task.classes), size=n)
    scores = np.eye(len(task.classes))[labels] + rng.integers(1, 5, (n, len(task.classes)))  # With many ties.
    ids, same = np.arange(n).astype(str), np.full(n, "0")
    return evaluation.Predictions(
        task, ids, same, ids, same, labels, scores.argmax(1), scores / scores.sum(1, keepdims=True)
    )


@pytest.mark.parametrize("task", [DIAGNOSIS, OUTCOME, MURMUR, VALVE], ids=lambda task: task.name)
def test_metrics_equal_scikit_learn(rng, task):
    t = table(rng, task)
    classes = [task.classes.index(task.positive)] if len(task.classes) == 2 else range(len(task.classes))

    def mean(metric, values, **options):
        return np.mean([metric(t.labels == k, values[:, k], **options) for k in classes])

    called = np.eye(len(task.classes), dtype=bool)[t.predictions]
    sensitivity, specificity = (
        mean(reference.recall_score, called),
        mean(reference.recall_score, called, pos_label=False),
    )
    expected = {
        "accuracy": reference.accuracy_score(t.labels, t.predictions),
        "sensitivity": sensitivity,
        "specificity": specificity,
        "macc": (sensitivity + specificity) / 2,
        "sensitivity_specificity_f": 2 / (1 / sensitivity + 1 / specificity),
        "precision": mean(reference.precision_score, called),
        "f1": mean(reference.f1_score, called),
        "mcc": reference.matthews_corrcoef(t.labels, t.predictions),
        "auroc": mean(reference.roc_auc_score, t.probabilities),
        "auprc": mean(reference.average_precision_score, t.probabilities),
    }
    if task.weights:
        weights = np.array(task.weights)[t.labels]
        expected["weighted_accuracy"] = reference.accuracy_score(t.labels, t.predictions, sample_weight=weights)
    assert t.score() == pytest.approx(expected)


def test_a_missing_class_gives_nan_rather_than_a_score():
    scores = evaluation.score(DIAGNOSIS, np.zeros(3, int), np.zeros(3, int), np.eye(2)[[0, 0, 0]])
    assert scores["specificity"] == 1 and np.isnan([scores["sensitivity"], scores["macc"], scores["auroc"]]).all()


def test_intervals_match_theory_and_ignore_copies_within_a_group(rng):
    values = rng.normal(size=400)
    low, high = evaluation.bootstrap(lambda i: {"mean": values[i].mean()}, np.arange(400))["mean"]
    assert high - low == pytest.approx(2 * 1.96 * values.std() / 20, rel=0.1)
    copied = evaluation.bootstrap(lambda i: {"mean": values.repeat(5)[i].mean()}, np.arange(400).repeat(5))["mean"]
    assert copied == pytest.approx((low, high))


@pytest.mark.parametrize("seed", range(8))
def test_thresholds_equal_brute_force(seed):
    rng, weights = np.random.default_rng(seed), np.array([1.0, 3, 5])
    ranks = rng.choice(3, 40, p=[0.7, 0.1, 0.2])
    scores = (ranks + rng.integers(0, 6, 40)) / 7

    def utility(thresholds):
        return weights[ranks] @ (np.searchsorted(thresholds, scores) == ranks)

    best = max(map(utility, itertools.combinations_with_replacement(np.arange(-1, 8) / 7 + 0.01, 2)))
    assert utility(evaluation.fit_thresholds(scores, ranks, weights)) == best


def test_calibration_recovers_known_probabilities(rng):
    scores = rng.uniform(0.01, 0.99, 20_000)
    truth = calibrate(scores, [[0, -1, 0.5], [1.5, 0, -1]])
    labels = (rng.uniform(size=(len(scores), 1)) > truth.cumsum(axis=1)).sum(axis=1)
    np.testing.assert_allclose(calibrate(scores, fit_calibration(scores, labels, 3)), truth, atol=0.02)


def test_challenge_cost_of_a_worked_example():
    abnormal, referred = np.array([1, 1, 0, 0], bool), np.array([1, 0, 1, 0], bool)
    assert evaluation.screening_cost(abnormal, referred) == pytest.approx(10 + 500 + (10_000 + 50_000) / 4)
    assert cheapest_threshold(np.array([0.9, 0.6, 0.4, 0.1]), abnormal) == 0.5


def test_challenge_scores_average_over_classes_and_refer_unknown(rng):
    murmur, outcome = table(rng, MURMUR), table(rng, OUTCOME)
    scores = evaluation.challenge_scores(murmur, outcome)
    assert scores["outcome"]["f_measure"] == pytest.approx(
        reference.f1_score(outcome.labels, outcome.predictions, average="macro")
    )
    assert scores["murmur"]["cost"] == pytest.approx(
        evaluation.screening_cost(outcome.labels == 0, murmur.predictions < 2)
    )


def test_sounds_count_once_within_60_ms_and_only_inside_labelled_spans():
    labelled = np.array([[1.0, 1.1, 1], [1.1, 1.3, 2], [1.3, 1.4, 3], [1.4, 2.0, 4], [2.0, 2.1, 1]])
    found, twice, late, outside, swapped = [1.0, 1.02, 1], [1.06, 1.1, 1], [1.37, 1.47, 3], [5, 5.1, 1], [2, 2.1, 3]
    counts = evaluation.match_sounds(np.array([found, twice, late, swapped, outside]), labelled)
    assert counts.tolist() == [1, 3, 2]
    assert evaluation.sound_metrics(counts)["f1"] == pytest.approx(2 / 7)


def test_csv_keeps_text_as_text():
    assert format_csv([["=1+1", 'a,"b"', -0.5]]) == '\'=1+1,"a,""b""",-0.5\n'


def test_a_paired_interval_sees_a_gain_that_separate_intervals_hide(rng):
    def table(predictions, order):
        columns = ids, ids, ids, ids, labels, predictions, np.eye(2)[predictions]
        return evaluation.Predictions(DIAGNOSIS, *(column[order] for column in columns))

    ids, labels = np.arange(200).astype(str), np.arange(200) % 2
    worse, better = (
        table(np.where(np.arange(200) < wrong, 1 - labels, labels), rng.permutation(200)) for wrong in (60, 52)
    )
    gap, low, high = better.difference_from(worse, "accuracy")
    assert gap == pytest.approx(0.04) and 0 < low < gap < high
    assert high - low == pytest.approx(2 * 1.96 * np.sqrt(0.04 * 0.96 / 200), rel=0.15)
    assert np.isnan(better.difference_from(table(labels, np.arange(100)), "accuracy")).all()


def test_a_class_that_nobody_has_does_not_lift_the_macc_of_a_guess():
    labels, predictions = np.array([0, 0, 2, 2]), np.array([0, 2, 0, 2])
    scores = evaluation.score(MURMUR, labels, predictions, np.eye(3)[predictions])
    assert (scores["specificity"], scores["macc"]) == (0.5, 0.5)
