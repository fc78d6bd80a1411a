"""The scores of the PhysioNet Challenge 2022 (Reyna et al. 2022)."""

from typing import Any

import numpy as np

from hsjax.data.records import OUTCOME, Task
from hsjax.errors import InputError
from hsjax.evaluation import checking
from hsjax.evaluation.intervals import bootstrap, widen
from hsjax.evaluation.metrics import defined_mean, per_class_metrics
from hsjax.evaluation.predictions import Predictions


def has_referral_cost(task: Task) -> bool:
    """Tells whether a task is judged by `screening_cost`, as CirCor's outcome is."""
    return task == OUTCOME


def screening_cost(abnormal: np.ndarray, referred: np.ndarray) -> np.ndarray:
    """Computes the mean cost per patient of screening, experts' time, treatment and missed treatment.

    Args:
        abnormal: Whether each patient's outcome is abnormal.
        referred: Whether each patient is referred to an expert. It may have batch axes.

    Examples:
        >>> float(screening_cost(np.array([True, False]), np.array([False, False])))
        25035.0
    """
    abnormal = checking.indices("abnormal", abnormal, 2)
    referred = checking.indices("referred", referred, 2, ndim=None)
    checking.same_length(abnormal=abnormal, referred=referred.T)
    share = referred.mean(axis=-1)
    experts = 25 + 397 * share - 1718 * share**2 + 11296 * share**4
    return 10 + experts + (abnormal * np.where(referred, 10_000, 50_000)).mean(axis=-1)


def cheapest_threshold(scores: np.ndarray, abnormal: np.ndarray) -> float:
    """Returns the score above which referring costs least."""
    values = np.unique(scores)
    cuts = np.concatenate([[-1.0], (values[:-1] + values[1:]) / 2, [1.0]])
    return float(cuts[np.argmin([screening_cost(abnormal, scores > cut) for cut in cuts])])


def challenge_scores(murmur: Predictions, outcome: Predictions) -> dict[str, Any]:
    """Scores both tasks as the challenge does, on the patients that have both labels.

    AUROC, AUPRC and the F-measure are means over all classes. Each cost is against the true outcome; the murmur task
    refers the patients that it calls Present or Unknown.
    """
    for name, table, needed in ("murmur", murmur, "Absent"), ("outcome", outcome, "Abnormal"):
        if needed not in table.task.classes or not table.task.weights:
            raise InputError(f"{name} must hold predictions of CirCor's {name} task, got {table.task}")
        table.score()  # It checks the columns.
    _, murmur_rows, outcome_rows = np.intersect1d(murmur.ids, outcome.ids, return_indices=True)
    if not len(murmur_rows):
        raise InputError("murmur and outcome share no patient's id")
    abnormal = outcome.labels[outcome_rows] == outcome.task.classes.index("Abnormal")

    def scores_of(table: Predictions, rows: np.ndarray, healthy: str) -> dict[str, Any]:
        per_class = per_class_metrics(table.labels[rows], table.predictions[rows], table.probabilities[rows])
        referred, pooled = table.predictions[rows] != table.task.classes.index(healthy), table.score(rows)
        costs = bootstrap(lambda i: {"cost": float(screening_cost(abnormal[i], referred[i]))}, table.groups[rows])
        cost = float(screening_cost(abnormal, referred))
        return {
            "auroc": defined_mean(per_class["auroc"]),
            "auprc": defined_mean(per_class["auprc"]),
            "f_measure": defined_mean(per_class["f1"]),
            "accuracy": pooled["accuracy"],
            "weighted_accuracy": pooled["weighted_accuracy"],
            "cost": cost,
            "cost_interval": widen("cost", cost, costs["cost"], len(set(table.groups[rows])), is_numeric=True),
        }

    return {"murmur": scores_of(murmur, murmur_rows, "Absent"), "outcome": scores_of(outcome, outcome_rows, "Normal")}
