"""Simulates studies whose truth is known, to check the p-values and intervals of `hsjax compare`.

    python benchmarks/paired_tests.py [STUDIES] [TABLE...]

The tables are `splits`, `paired`, `roc` and `regression`; by default it prints all four, from 1,000 studies a row.
`splits` refits 50 models a study, so it simulates 30% as many.
"""

import collections
import dataclasses
import sys
from collections.abc import Iterator

import numpy as np
import scipy.special
import scipy.stats
import sklearn
from sklearn.linear_model import Ridge
from sklearn.model_selection import StratifiedKFold

from hsjax.data import Task
from hsjax.evaluation import Predictions
from hsjax.evaluation.formatting import markdown_table, title_of
from hsjax.evaluation.paired import estimate, roc_band

Lines = Iterator[list[str]]

DISEASE = Task("disease", ("no", "yes"), "yes")
# Patients, those of them with the disease (none: a regression), recordings of each, and the classes' separation.
STUDIES = [
    *((108, 30, 4, 1.3), (108, 15, 1, 1.3), (108, 10, 1, 1.3), (108, 30, 1, 2.8)),
    *((24, 5, 1, 1.3), (300, 80, 1, 1.3), (108, 0, 1, 0)),
]
SPECIFICITIES = 0.999, 0.99, 0.95, 0.9, 0.8, 0.5, 0.1, 0.01
N_FEATURES, REPEATS = 20, 5


def table_of(labels: np.ndarray, outputs: np.ndarray, patients: np.ndarray) -> Predictions:
    """Makes a table of one fold. Integer labels are classes, whose outputs are log-odds."""
    ids = np.arange(len(labels)).astype(str)
    columns = ids, np.zeros_like(ids), patients.astype(str), ids, labels
    if labels.dtype.kind == "f":
        return Predictions(Task("number"), *columns, outputs, np.zeros((len(ids), 0)))
    p = scipy.special.expit(outputs)
    return Predictions(DISEASE, *columns, (p > 0.5).astype(int), np.c_[1 - p, p])


def simulated_run(
    rng: np.random.Generator, truth: np.ndarray, shared: np.ndarray, each: int, gap: float
) -> Predictions:
    """Adds noise of variance 1 to the truth. Half is shared by the runs, and most of the rest by a patient's rows."""
    patients = np.arange(len(truth)).repeat(each)
    noise = (shared + np.sqrt(0.4) * rng.normal(size=len(truth)))[patients]
    labels, noise = truth[patients], noise + np.sqrt(0.1) * rng.normal(size=len(patients))
    scale = rng.uniform(0.3, 3)  # The runs' scales differ.
    return table_of(labels, scale * (gap * (labels - 0.5) + noise) if gap else labels + noise, patients)


@sklearn.config_context(assume_finite=True, skip_parameter_validation=True)
def cross_validated(features: np.ndarray, labels: np.ndarray, fold_seed: int) -> Predictions:
    """Fits a ridge regression on each four of five folds, and predicts the fifth."""
    outputs, folds = np.zeros(len(labels)), np.zeros(len(labels), int)
    for fold, (train, held_out) in enumerate(
        StratifiedKFold(shuffle=True, random_state=fold_seed).split(labels, labels)
    ):
        model = Ridge(alpha=20, solver="cholesky").fit(features[train], labels[train])
        outputs[held_out], folds[held_out] = model.predict(features[held_out]), fold
    return dataclasses.replace(table_of(labels, outputs, np.arange(len(labels))), folds=folds.astype(str))


def splits(rng: np.random.Generator, n_studies: int) -> Lines:
    """How often p < 0.05 between two refitted models, in studies of 100 patients of whom 30 are ill."""
    labels, columns = (np.arange(100) < 30).astype(int), []
    for gaps in (0, 0), (1, 1), (1, 2):
        found, areas = collections.defaultdict(list), []
        for _ in range(n_studies * 3 // 10):
            seed = int(rng.integers(2**30))
            inputs = [rng.normal(size=(100, N_FEATURES)) + gap * labels[:, None] / N_FEATURES**0.5 for gap in gaps]
            a, b = ([cross_validated(x, labels, seed + n) for n in range(REPEATS)] for x in inputs)
            a_once, a_again, b_once, b_again, a_all, b_all = (
                estimate([run[0].with_repeats(run[1:])], specificity=None)["auroc"]
                for run in (a[:1], a[1:2], b[:1], b[1:2], a, b)
            )
            areas.append([a_all.value, b_all.value])
            for name, (ours, theirs) in {
                f"The same {REPEATS} splits": (a_all, b_all),
                f"{REPEATS} splits and one of them": (a_all, b_once),
                "Different single splits": (a_once, b_again),
                "The first model against itself on another split": (a_once, a_again),
                "The same single split (not corrected)": (a_once, b_once),
            }.items():
                found[name].append(ours.minus(theirs).p_value < 0.05)
        columns.append(["AUROC {:.2f} and {:.2f}".format(*np.mean(areas, axis=0)), *shares(list(found.values()))])
    yield from map(list, zip(["The runs have", *found], *columns, strict=True))


def paired(rng: np.random.Generator, n_studies: int) -> Lines:
    """How often p < 0.05 between two equally good sets of predictions, and how often the intervals hold the truth."""
    study = "Patients", "With the disease", "Recordings each"
    yield [*study, "Metric", "True score", "p < 0.05", "Paired interval holds 0", "Interval holds the true score"]
    for n, n_ill, each, gap in STUDIES:
        areas = {"auroc": scipy.special.ndtr(gap / np.sqrt(2)), "macc": scipy.special.ndtr(gap / 2)}
        true, found = areas if gap else {"mae": np.sqrt(2 / np.pi)}, collections.defaultdict(list)
        for _ in range(n_studies):
            truth = (np.arange(n) < n_ill).astype(int) if gap else rng.normal(0, 2, n)
            shared = np.sqrt(0.5) * rng.normal(size=n)
            ours, theirs = (estimate([simulated_run(rng, truth, shared, each, gap)], specificity=None) for _ in "ab")
            for metric, value in true.items():
                test, (low, high) = ours[metric].minus(theirs[metric]), ours[metric].interval
                found[metric].append((test.p_value < 0.05, test.low <= 0 <= test.high, low <= value <= high))
        for metric, value in true.items():
            sizes = str(n), str(n_ill or ""), str(each)
            yield [*sizes, title_of(metric), f"{value:.2f}", *shares(np.transpose(found[metric]))]


def roc(rng: np.random.Generator, n_studies: int) -> Lines:
    """How often the ROC band, which is also the interval of the sensitivity at a specificity, holds the truth."""
    yield ["Patients", "With the disease", "Recordings each", "AUROC", *(f"At {s:g}" for s in SPECIFICITIES)]
    rates = 1 - np.array(SPECIFICITIES)
    for n, n_ill, each, gap in (study for study in [*STUDIES, (108, 90, 1, 1.3), (2000, 500, 1, 1.3)] if study[1]):
        truth, true, found = (
            (np.arange(n) < n_ill).astype(int),
            scipy.special.ndtr(gap + scipy.special.ndtri(rates)),
            [],
        )
        for _ in range(n_studies):
            _, low, high = roc_band(simulated_run(rng, truth, np.sqrt(0.5) * rng.normal(size=n), each, gap), 1, rates)
            found.append((low <= true) & (true <= high))
        yield [
            str(n),
            str(n_ill),
            str(each),
            f"{scipy.special.ndtr(gap / np.sqrt(2)):.2f}",
            *shares(np.transpose(found)),
        ]


def regression(rng: np.random.Generator, n_studies: int) -> Lines:
    """How often a small regression's intervals hold the truth. Labels have a variance of 4, and errors of 1."""
    true = {"mae": np.nan, "rmse": 1, "r2": 0.75, "correlation": np.sqrt(0.8), "bias": 0, "agreement_upper": 1.96}
    yield ["Patients", "Errors", *map(title_of, true)]
    kinds = {"normal": scipy.stats.norm(), "heavy-tailed (t, 5 degrees)": scipy.stats.t(5, scale=np.sqrt(0.6))}
    for name, errors in kinds.items():
        true["mae"] = errors.expect(abs)
        for n in 10, 20, 40, 108:
            found = []
            for _ in range(n_studies):
                labels = rng.normal(0, 2, n)
                scores = estimate([table_of(labels, labels + errors.rvs(n, random_state=rng), np.arange(n))])
                ends = {metric: scores[metric].interval for metric in true}
                found.append([low <= true[metric] <= high for metric, (low, high) in ends.items()])
            yield [str(n), name, *shares(np.transpose(found))]


def shares(outcomes: np.ndarray | list[list[bool]]) -> list[str]:
    """Formats the share of true values in each row."""
    return [f"{share:.1%}" for share in np.mean(outcomes, axis=1)]


def main(n_studies: str = "1000", *names: str) -> None:
    for table in splits, paired, roc, regression:
        if table.__name__ in names or not names:
            lines = list(table(np.random.default_rng(0), int(n_studies)))
            print(table.__doc__, markdown_table(lines, padded=False), "", sep="\n\n", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
