import dataclasses

import numpy as np
import pytest
import scipy.stats
from sklearn import metrics as reference

from hsjax.data import Task
from hsjax.data.records import DIAGNOSIS, MURMUR
from hsjax.evaluation import Predictions, bootstrap, clinical, paired, study_plots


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


def test_one_rare_task_does_not_set_the_interval_of_a_mean_over_tasks(rng):
    tables = [binary(y, rng.normal(size=100) + y) for y in (np.arange(100) < np.c_[[3, 40, 40, 40, 40]]).astype(int)]
    mean, each = paired.estimate(tables)["auroc"], [paired.estimate([table])["auroc"] for table in tables]
    assert np.ptp(each[0].interval) / 5 < np.ptp(mean.interval) < np.mean([np.ptp(one.interval) for one in each])


def test_holm_rejects_as_the_step_down_rule_does(rng):
    p_values = rng.uniform(size=12) ** 4
    for level in 0.01, 0.05, 0.3:
        n_rejected = np.cumprod(np.sort(p_values) <= level / np.arange(12, 0, -1)).sum()
        assert (np.array(paired.holm(p_values)) <= level).tolist() == (
            p_values.argsort().argsort() < n_rejected
        ).tolist()


def on_split(table, seed):
    return dataclasses.replace(table, folds=(np.random.default_rng(seed).permutation(len(table.ids)) % 5).astype(str))


@pytest.mark.parametrize(
    ("ours", "theirs", "factor"),
    [([0], [0], 1), ([0], [1], 2.25), ([0, 1], [1, 0], 1.75), ([0, 1], [1, 2, 3], 1.75), ([0, 1, 2], [0], 2.25)],
)
def test_the_variance_between_splits_is_nadeau_and_bengios(rng, ours, theirs, factor):
    labels = rng.normal(size=400)
    plain = [numeric(labels, labels + rng.normal(0, spread, 400)) for spread in (1.1, 1)]
    a, b = ([on_split(t, seed) for seed in seeds] for t, seeds in zip(plain, (ours, theirs), strict=True))
    b = [dataclasses.replace(table, folds=np.char.add("fold ", table.folds)) for table in b]
    found = minus(a[0].with_repeats(a[1:]), b[0].with_repeats(b[1:]), "mae")
    error = scipy.stats.sem(np.abs(plain[0].predictions - labels) - np.abs(plain[1].predictions - labels))
    assert (found.high - found.low) / 2 == pytest.approx(1.966 * error * np.sqrt(factor), rel=0.05)


def test_repeats_give_the_mean_score_and_a_corrected_interval(two_runs):
    first, second = (on_split(table, seed) for seed, table in enumerate(two_runs))
    summary = first.with_repeats([second.select(np.arange(300)[::-1])]).summarize()
    areas = [reference.roc_auc_score(t.labels, t.probabilities[:, 1]) for t in two_runs]
    assert [split["auroc"] for split in summary["per_split"]] == pytest.approx(areas)
    assert summary["pooled"]["auroc"] == pytest.approx(np.mean(areas))
    alone = np.mean([np.diff(table.summarize_briefly()["intervals"]["auroc"]) for table in two_runs])
    assert np.diff(summary["intervals"]["auroc"]) == pytest.approx(alone * np.sqrt(1 / 2 + 5 / 4), rel=0.06)


def test_one_miss_in_many_splits_does_not_blow_up_the_interval():
    labels = (np.arange(100) < 28).astype(int)
    splits = [on_split(binary(labels, labels - 0.5 - (np.arange(100) == 0) * (seed == 0)), seed) for seed in range(10)]
    low, high = paired.estimate([splits[0].with_repeats(splits[1:])])["sensitivity"].interval
    assert 0.75 < low < scipy.stats.binomtest(28, 28).proportion_ci().low and high == 1


def test_an_interval_excludes_zero_exactly_when_the_test_rejects(rng):
    verdicts = []
    for n, n_changed in [(8, 8), (40, 3), (40, 5), (40, 6), (40, 12), (200, 4), (200, 5), (200, 6), (200, 7)]:
        labels = np.arange(n) % 2
        scores = 2 * labels - 1 + rng.normal(0, 0.3, n)
        a, b = (
            paired.estimate([binary(labels, s)]) for s in (scores, np.where(np.arange(n) < n_changed, -scores, scores))
        )
        for found in (a[metric].minus(b[metric]) for metric in a):
            verdicts.append(found.p_value < 0.05)
            assert verdicts[-1] == (found.low > 0 or found.high < 0)
    assert 0.2 < np.mean(verdicts) < 0.8


def test_the_roc_band_holds_the_truth_at_its_ends(rng):
    labels, rates, held = (np.arange(60) < 30).astype(int), np.array([0, 0.002, 0.02, 0.1, 0.5, 0.98, 1]), []
    true = scipy.special.ndtr(1.3 + scipy.special.ndtri(rates))
    for _ in range(100):
        _, low, high = paired.roc_band(binary(labels, 1.3 * labels + rng.normal(size=60)), 1, rates)
        held.append((low <= true) & (true <= high))
    assert np.mean(held, axis=0).min() >= 0.93 and high[4] - low[4] < 0.5


def test_a_small_regressions_intervals_are_no_narrower_than_the_exact_ones(rng):
    labels = rng.normal(size=15)
    errors = rng.uniform(-1, 1, 15)
    found = numeric(labels, labels + errors).summarize_briefly()["intervals"]
    exact = {
        "bias": scipy.stats.ttest_1samp(errors, 0).confidence_interval(),
        "rmse": np.sqrt(errors @ errors / scipy.stats.chi2(15).ppf([0.975, 0.025])),
        "correlation": scipy.stats.pearsonr(labels, labels + errors).confidence_interval(),
    }
    for name, (low, high) in exact.items():
        assert found[name][0] <= low and high <= found[name][1] and np.diff(found[name]) < 2 * (high - low), name


def test_offsets_between_folds_are_told_from_chance(rng):
    labels, noise = (rng.random(200) < 0.3).astype(int), rng.normal(0, 0.01, 200)
    table = on_split(binary(labels, noise), 0)
    prevalence = np.array([labels[table.folds != fold].mean() for fold in table.folds])
    assert "within_folds" not in table.summarize()
    dragged = on_split(binary(labels, noise + 5 * prevalence), 0).summarize()
    within = np.mean([reference.roc_auc_score(labels[table.folds == f], noise[table.folds == f]) for f in "01234"])
    assert dragged["within_folds"] == {"auroc": pytest.approx(within)} and dragged["pooled"]["auroc"] < within
    means = on_split(numeric(noise, np.array([noise[table.folds != f].mean() for f in table.folds])), 0).summarize()
    assert means["within_folds"] == {"correlation": 0} and means["pooled"]["correlation"] < 0


def test_clinical_figures_equal_their_references(rng):
    from sklearn.linear_model import LogisticRegression

    logits = rng.normal(size=3000)
    labels = (rng.random(3000) < scipy.special.expit(1.5 * logits - 0.5)).astype(int)
    table = binary(labels, logits)
    tn, fp, fn, tp = reference.confusion_matrix(labels, table.predictions).ravel()
    assert list(clinical.counts(table, 1).values()) == [tp, fp, fn, tn]
    scores = paired.estimate([table])
    assert [scores["ppv"].value, scores["npv"].value] == pytest.approx([tp / (tp + fp), tn / (tn + fn)])
    ratios = zip(reference.class_likelihood_ratios(labels, table.predictions), ((tp, fp), (fn, tn)), strict=True)
    for found, (ratio, (ill, well)) in zip(clinical.likelihood_ratios(scores).values(), ratios, strict=True):
        error = np.sqrt(1 / ill - 1 / (tp + fn) + 1 / well - 1 / (fp + tn))  # Simel's, of the logarithm.
        assert found == pytest.approx(ratio * np.exp(1.96 * error * np.array([0, -1, 1])), rel=0.02)

    intercept, slope = clinical.calibration_line(table, 1).values()
    model = LogisticRegression(C=1e9, tol=1e-9).fit(logits[:, None], labels)
    p, design = model.predict_proba(logits[:, None])[:, 1], np.c_[np.ones(3000), logits]
    error = np.sqrt(np.linalg.inv((design.T * p * (1 - p)) @ design)[1, 1])
    assert slope[0] == pytest.approx(model.coef_.item(), abs=1e-4)
    assert slope[2] - slope[0] == pytest.approx(1.96 * error, rel=0.06)
    assert scipy.special.expit(logits + intercept[0]).mean() == pytest.approx(labels.mean(), abs=1e-6)
    copies = clinical.calibration_line(table.select(np.arange(3000).repeat(2)), 1)
    assert copies["calibration_slope"] == pytest.approx(slope, abs=1e-4)
    assert clinical.net_benefit(table, 1, np.array([0, 0.5])) == pytest.approx([labels.mean(), (tp - fp) / 3000])


def test_a_perfect_run_has_infinite_odds_and_no_slope():
    table = binary(np.arange(20) % 2, np.arange(20) % 2 - 0.5)
    positive, negative = clinical.likelihood_ratios(paired.estimate([table])).values()
    assert positive[::2] == (np.inf, np.inf) and 2 < positive[1] < 4 and negative[:2] == (0, 0) and negative[2] < 0.5
    assert np.isnan(clinical.calibration_line(table, 1)["calibration_slope"]).all()
