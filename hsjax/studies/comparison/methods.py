"""The methods section of `comparison.md`. It says only what the runs record, and what this comparison did."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

import hsjax
from hsjax.evaluation import folds
from hsjax.evaluation.formatting import markdown_text, scores_sounds
from hsjax.studies.comparison.matched_runs import MatchedRuns, Table
from hsjax.studies.comparison.outside_tables import SYSTEM
from hsjax.studies.comparison.rows import Row
from hsjax.studies.comparison.text import metric_title


def describe(
    runs: MatchedRuns, tasks: Mapping[str, Mapping[str, Table]], rows: Sequence[Row], specificity: float
) -> list[str]:
    """Returns a paragraph on how the runs made their predictions, and one on the statistics."""
    alike: dict[str, list[str]] = {}
    for name in runs.metrics:
        alike.setdefault(" ".join(_of_run(runs, name)), []).append(name)
    made = [markdown_text(f"{', '.join(names)}: {text}") for text, names in alike.items()]
    return ["## Methods", *made, " ".join(_of_statistics(tasks, rows, specificity))]


def _of_run(runs: MatchedRuns, name: str) -> Iterator[str]:
    metrics, flags = runs.metrics[name], runs.flags[name]
    tables = [by_run[name] for by_run in runs.tasks.values() if name in by_run]
    has_classes = any(table.task.classes for table in tables)
    if metrics.get("system") == SYSTEM:
        yield "The predictions came from a table, and hsjax does not know how they were made or held out."
        if scores_sounds(metrics):
            yield "Its counts were taken as given, whatever tolerance they were matched with."
        elif not metrics["has_decisions"]:
            yield "Each subject was assigned to the most probable class."
        return
    if "protocol" not in metrics:
        yield "A finished model scored these subjects."
        if metrics.get("is_refitted"):
            yield "Its calibration and thresholds were then refitted to them, for each fold on the other folds."
        return
    n_folds, seeds = len(metrics["folds"]), metrics.get("fold_seeds", ())
    if metrics["protocol"] not in ("cv", "final"):
        yield f"The predictions are of the held-out subjects of the protocol {metrics['protocol']}."
    elif len(seeds) > 1:
        yield (
            f"Cross-validation on {n_folds} folds of whole groups was repeated on {len(seeds)} splits (fold seeds "
            f"{', '.join(map(str, seeds))}), with new models each time."
        )
    else:
        yield f"The predictions are of {n_folds} held-out fold{'s' * (n_folds > 1)} of whole groups, from one split."
    if metrics["protocol"] == "final":
        yield "The final model, which was trained on all the folds, was not itself scored."
    if "chosen" in metrics:
        yield "Each fold used the variant that did best on its own validation subjects."
    if (share := float(flags.get("training_share", 1))) < 1:
        yield f"Each fold was trained on {100 * share:g}% of its training patients."
    if has_classes and (models := list(metrics.get("training", {}).values())):
        rules = [rule for model in models for rule in model.get("rules", {}).values()]
        if any(model.get("calibration") for model in models) or any("calibration" in rule for rule in rules):
            yield "The probabilities were calibrated within each fold, without its scored subjects."
        else:
            yield "The probabilities were not calibrated, so any class weights show in them."
        if sensitivity := float(flags.get("sensitivity", 0)):
            yield (
                f"Each positive class's threshold was set for a sensitivity of {100 * sensitivity:g}%, on predictions "
                "that were held out from training."
            )
        else:
            yield "The decisions follow the system's own rule, which never saw the scored subjects."


def _of_statistics(tasks: Mapping[str, Mapping[str, Table]], rows: Sequence[Row], specificity: float) -> Iterator[str]:
    tests, metrics = [row for row in rows if not np.isnan(row.p_value)], {row.metric for row in rows}
    tables = [table for by_run in tasks.values() for table in by_run.values()]
    yield (
        f"Scores were computed with hsjax {hsjax.__version__} on each run's stored predictions, pooled over folds. The "
        "95% intervals come from 1,000 bootstrap resamples of whole groups (patients, where they are known)."
    )
    if "auroc" in metrics:
        yield (
            "Their percentiles were extended, in smaller samples, to a t interval on the logit scale or to the "
            f"Clopper-Pearson interval. Sensitivity at {100 * specificity:g}% specificity was read from the pooled ROC "
            "curve. Its interval, like the pointwise ROC bands, combines exact binomial limits of the threshold and of "
            "the sensitivity. The other sensitivities and specificities are those of each run's own decisions, and the "
            "intervals of the likelihood ratios follow from theirs (Donner and Zou 2012). The calibration slope and "
            "intercept come from logistic regressions on the predicted log-odds, with standard errors clustered by "
            "group. Decision curves show the net benefit (Vickers and Elkin 2006)."
        )
    if "mae" in metrics:
        yield (
            "A regression's percentiles were extended to a t interval. The limits of agreement lie 1.96 standard "
            "deviations from the mean error (the bias)."
        )
    if are_sounds := any(table.task.is_per_frame for table in tables):
        yield (
            "Their percentiles were extended, in smaller samples, to a t interval on the logit scale or to the "
            "Clopper-Pearson interval. An S1 or S2 counts as found if its centre is within 60 ms of a labelled one of "
            "its kind, and an unmatched one as false only inside the labelled spans."
        )
    if are_sounds and any(table.repeats for table in tables):
        yield (
            "With repeated cross-validation, scores are means over the splits, and the variances of scores and "
            "differences were corrected as by Nadeau and Bengio (2003). The worst errors are of the first split."
        )
    elif any(table.repeats for table in tables):
        yield (
            "With repeated cross-validation, scores, counts, and ROC and decision curves are means over the splits, "
            "and the variances of scores and differences were corrected as by Nadeau and Bengio (2003). The points of "
            "calibration and scatter plots, and the worst errors, are of the first split."
        )
    if any(folds.is_cross_validated(table) and not table.repeats for table in tables):
        yield (
            "The intervals of a run with one split hold for the models that were fitted on it, and leave out the "
            "variance between splits and trainings."
        )
    if tests:
        tested = ", ".join(dict.fromkeys(metric_title(row.metric, specificity) for row in tests))
        yield (
            f"Paired differences used the same resamples for both runs. One metric of each task was tested ({tested}), "
            "with a two-sided t-test of the difference divided by its standard error, which also gave the interval. "
            f"Holm's method corrected the p-values for the number of tests in this report, which is {len(tests)}. The "
            "intervals are not corrected for that."
        )
    pairs = [(tasks[r.task][r.run], tasks[r.task][r.versus]) for r in tests if r.task in tasks]
    single = [pair for pair in pairs if all(folds.is_cross_validated(t) and not t.repeats for t in pair)]
    if any(not folds.same_splits(*pair) for pair in single):
        yield "Between runs on different splits, the variance was corrected as by Nadeau and Bengio (2003)."
    if any(folds.same_splits(*pair) for pair in single):
        yield "A test between runs on the same single split compares their fitted models, and not the ways of training."
