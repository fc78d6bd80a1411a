"""Simulates studies in which two runs are equally good, to check the p-values and intervals of `hsjax compare`.

    python benchmarks/paired_tests.py [STUDIES]

For each kind of study it prints the share of p-values below 0.05, the share of paired intervals that hold zero, and
the share of a run's own intervals that hold its true score.
"""

import sys

import numpy as np
import scipy.special

from hsjax.data import Task
from hsjax.evaluation import Predictions
from hsjax.evaluation.formatting import markdown_table
from hsjax.evaluation.paired import estimate

# Patients, those of them with the disease (none: a regression), recordings of each, and the classes' separation.
STUDIES = [(108, 30, 4, 1.3), (108, 15, 1, 1.3), (108, 10, 1, 1.3), (108, 30, 1, 2.8), (24, 5, 1, 1.3), (108, 0, 1, 0)]


def simulated_run(
    rng: np.random.Generator, truth: np.ndarray, shared: np.ndarray, each: int, gap: float
) -> Predictions:
    """Adds noise of variance 1 to the truth. Half is shared by the runs, and most of the rest by a patient's rows."""
    patients = np.arange(len(truth)).repeat(each)
    noise = (shared + np.sqrt(0.4) * rng.normal(size=len(truth)))[patients] + np.sqrt(0.1) * rng.normal(
        size=len(patients)
    )
    ids, labels = np.arange(len(patients)).astype(str), truth[patients]
    columns = ids, ids, patients.astype(str), ids, labels
    if not gap:
        return Predictions(Task("number"), *columns, labels + noise, np.zeros((len(ids), 0)))
    p = scipy.special.expit(rng.uniform(0.3, 3) * (gap * (labels - 0.5) + noise))  # The runs' scales differ.
    return Predictions(Task("disease", ("no", "yes"), "yes"), *columns, (p > 0.5).astype(int), np.c_[1 - p, p])


def main(n_studies: int = 1000) -> None:
    rng = np.random.default_rng(0)
    lines = [
        [
            "Patients",
            "With the disease",
            "Recordings each",
            "Metric",
            "True score",
            "p < 0.05",
            "Paired interval holds 0",
            "Interval holds the true score",
        ]
    ]
    for n, n_ill, each, gap in STUDIES:
        true = (
            {"auroc": scipy.special.ndtr(gap / np.sqrt(2)), "macc": scipy.special.ndtr(gap / 2)}
            if gap
            else {"mae": np.sqrt(2 / np.pi)}
        )
        outcomes: dict[str, list[tuple[bool, ...]]] = {metric: [] for metric in true}
        for _ in range(n_studies):
            truth, shared = (
                (np.arange(n) < n_ill).astype(int) if gap else rng.normal(0, 2, n),
                np.sqrt(0.5) * rng.normal(size=n),
            )
            ours, theirs = (estimate([simulated_run(rng, truth, shared, each, gap)]) for _ in range(2))
            for metric, own in outcomes.items():
                paired, (low, high) = ours[metric].minus(theirs[metric]), ours[metric].interval
                own.append((paired.p_value < 0.05, paired.low <= 0 <= paired.high, low <= true[metric] <= high))
        for metric, own in outcomes.items():
            shares = (f"{share:.1%}" for share in np.mean(own, axis=0))
            lines.append([str(n), str(n_ill or ""), str(each), metric, f"{true[metric]:.2f}", *shares])
    print(markdown_table(lines, padded=False))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
