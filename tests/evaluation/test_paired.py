import dataclasses

import numpy as np
import pytest
import scipy.stats
from sklearn import metrics as reference

from hsjax.data import Task
from hsjax.data.records import DIAGNOSIS, MURMUR
from hsjax.evaluation import Predictions, bootstrap, paired, study_plots


def binary(labels, scores, groups=None):
    ids, p = np.arange(len(labels)).astype(str), scipy.special.expit(scores)
    groups = ids if groups is None else groups.astype(str)
    return Predictions(DIAGNOSIS, ids, ids, groups, ids, labels, (p > 0.5).astype(int), np.c_[1 - p, p])


def numeric(labels, predictions):
    ids = np.arange(len(labels)).astype(str)
    return Predictions(Task("height"), ids, ids, ids, ids, labels, predictions, np.zeros((len(ids), 0)))


def minus(ours, theirs, metric):
    return paired.estimate([ours])[metric].minus(paired.estimate([theirs])[metric])


@pytest.fixture
def two_runs(rng):
    labels = (np.arange(300) < 120).astype(int)
    shared = rng.normal(size=300)
    return [binary(labels, gap * (labels - 0.5) + shared + 0.7 * rng.normal(size=300)) for gap in (1.7, 1.4)]


def test_regression_metrics_equal_scikit_learn_and_scipy(rng):
    labels = rng.normal(1e6, 10, 80)
    predictions = labels + rng.normal(2, 6, 80)
    errors = predictions - labels
    assert numeric(labels, predictions).score() == pytest.approx(
        {
            "mae": reference.mean_absolute_error(labels, predictions),
            "rmse": reference.root_mean_squared_error(labels, predictions),
            "r2": reference.r2_score(labels, predictions),
            "correlation": scipy.stats.pearsonr(labels, predictions).statistic,
            "bias": errors.mean(),
            "agreement_lower": errors.mean() - 1.96 * errors.std(ddof=1),
            "agreement_upper": errors.mean() + 1.96 * errors.std(ddof=1),
        }
    )
    constant = numeric(np.full(7, 0.1), np.arange(7.0)).score()
    assert np.isnan([constant["r2"], constant["correlation"]]).all()


def test_scoring_all_resamples_at_once_equals_scoring_each(rng):
    labels, groups = rng.choice(3, 40, p=[0.5, 0.05, 0.45]), (np.arange(40) // 3).astype(str)
    p = rng.integers(1, 4, (40, 3)) + np.eye(3)[labels]
    classes = Predictions(MURMUR, groups, groups, groups, groups, labels, p.argmax(1), p / p.sum(1, keepdims=True))
    for table in classes, dataclasses.replace(numeric(*rng.normal(size=(2, 40))), groups=groups):
        each, at_once = bootstrap(table.score, groups, n_resamples=100), table.resampled_scores()
        for name, interval in each.items():
            assert np.percentile(at_once[name][:100], [2.5, 97.5]) == pytest.approx(interval), name


def test_the_auroc_test_agrees_with_delongs(two_runs):
    ill, wins = two_runs[0].labels == 1, []
    for table in two_runs:
        wins.append(table.probabilities[ill, 1, None] > table.probabilities[~ill, 1])
    gaps = wins[0].astype(float) - wins[1]
    error = np.sqrt(gaps.mean(1).var(ddof=1) / ill.sum() + gaps.mean(0).var(ddof=1) / (~ill).sum())
    found = minus(*two_runs, "auroc")
    assert found.value == pytest.approx(gaps.mean()) and found.p_value < 0.2
    assert scipy.stats.norm.isf(found.p_value / 2) == pytest.approx(gaps.mean() / error, rel=0.06)
    assert (found.low, found.high) == pytest.approx(gaps.mean() + 1.96 * error * np.array([-1, 1]), abs=0.3 * error)


def test_the_mae_test_agrees_with_scipys(rng):
    labels = rng.normal(size=200)
    tables = [numeric(labels, labels + rng.normal(0, spread, 200)) for spread in (1.1, 1)]
    errors, found = [np.abs(table.predictions - labels) for table in tables], minus(*tables, "mae")
    z = scipy.stats.norm.isf(np.array([found.p_value, scipy.stats.ttest_rel(*errors).pvalue]) / 2)
    assert z[0] == pytest.approx(z[1], rel=0.06) and z[1] > 1
    theirs = scipy.stats.bootstrap([errors[0] - errors[1]], np.mean, method="percentile", random_state=rng)
    assert (found.low, found.high) == pytest.approx(theirs.confidence_interval, abs=0.3 * theirs.standard_error)


def test_copies_of_a_patients_recording_add_no_evidence(two_runs):
    copies = [table.select(np.arange(300).repeat(4)) for table in two_runs]
    assert minus(*copies, "auroc") == pytest.approx(minus(*two_runs, "auroc"))


def test_equal_runs_are_seldom_called_different(rng):
    groups, p_values = np.arange(30).repeat(3), []
    labels = (groups < 12).astype(int)
    for _ in range(60):
        runs = [binary(labels, labels + rng.normal(size=30)[groups], groups) for _ in range(2)]
        p_values.append(minus(*runs, "auroc").p_value)
    assert np.mean(np.array(p_values) < 0.05) <= 0.1 and 0.35 < np.mean(p_values) < 0.65


def test_a_few_disagreements_are_no_proof():
    labels = np.arange(200) % 2
    right = 2.0 * labels - 1
    perfect, four_wrong = binary(labels, right), binary(labels, np.where(np.arange(200) < 4, -right, right))
    assert minus(perfect, four_wrong, "accuracy").p_value == pytest.approx(scipy.stats.binomtest(0, 4).pvalue)
    assert minus(perfect, perfect, "auroc") == (0, 0, 0, 1)
    both_perfect = minus(perfect, binary(labels, 2 * right), "auroc")
    assert both_perfect.low < 0 < both_perfect.high and both_perfect.p_value == 1


def test_a_perfect_or_tiny_sample_gets_an_exact_interval_on_its_groups():
    groups = np.arange(40).repeat(5)
    labels = (groups < 6).astype(int)
    table = binary(labels, 2.0 * labels - 1, groups)
    widened = table.summarize()["intervals"]
    for name, n in {"sensitivity": 6, "specificity": 34, "accuracy": 40, "auroc": 12}.items():
        assert widened[name] == pytest.approx(scipy.stats.binomtest(n, n).proportion_ci())
    one_class = table.select(groups == 0).summarize_briefly()
    assert one_class["intervals"]["sensitivity"] == pytest.approx((0.025, 1))
    assert np.isnan([one_class["pooled"][name] for name in ("auroc", "auprc", "mcc", "specificity")]).all()
    assert np.isnan(numeric(np.arange(3.0), np.ones(3)).summarize_briefly()["intervals"]["mae"]).all()


@pytest.mark.parametrize("specificity", [0.5, 0.9, 0.95])
def test_sensitivity_at_a_specificity_equals_scikit_learns_curve(two_runs, specificity):
    table = dataclasses.replace(two_runs[0], probabilities=two_runs[0].probabilities.round(2))
    false, true, _ = reference.roc_curve(table.labels, table.probabilities[:, 1], drop_intermediate=False)
    found = paired.estimate([table], specificity=specificity)[paired.AT_SPECIFICITY]
    assert found.value == pytest.approx(true[false <= 1 - specificity + 1e-12].max())
    _, low, high = study_plots.roc_band(table, 1)[:, round(100 * (1 - specificity))]
    assert (low, high) == pytest.approx(found.interval)


def test_calibration_points_equal_scikit_learns(two_runs):
    from sklearn.calibration import calibration_curve

    table = two_runs[0]
    observed, predicted = calibration_curve(table.labels, table.probabilities[:, 1], n_bins=10, strategy="quantile")
    np.testing.assert_allclose(study_plots.calibration_points(table, 1)[:2], [predicted, observed])


def test_a_mean_over_tasks_resamples_their_patients_together(two_runs):
    alone, twice = (paired.estimate([two_runs[0]] * n)["auroc"] for n in (1, 2))
    assert twice.interval == pytest.approx(alone.interval)


def test_holm_rejects_as_the_step_down_rule_does(rng):
    p_values = rng.uniform(size=12) ** 4
    for level in 0.01, 0.05, 0.3:
        n_rejected = np.cumprod(np.sort(p_values) <= level / np.arange(12, 0, -1)).sum()
        assert (np.array(paired.holm(p_values)) <= level).tolist() == (
            p_values.argsort().argsort() < n_rejected
        ).tolist()
