"""How well one column of a study, such as the age, predicts a target without any sound."""

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn import compose, impute, linear_model, metrics, model_selection, pipeline, preprocessing

from hsjax.data import RecordInfo, Task

_HIGH_AUROC, _HIGH_R2 = 0.75, 0.25
_STANDARD_ERRORS = 2.6  # A high figure must also lie so far above chance.
_CLEAR_LEAD = 0.05  # In AUROC, of a fitted curve over the plain number.
_FOLDS, _REPEATS, _FEWEST_PATIENTS = 5, 3, 10
_LARGE_STUDY = 1000  # Patients, for whom one split is enough.


class Finding(NamedTuple):
    """A figure in words, and whether it is so high that a model could score well without listening."""

    text: str
    is_high: bool = False


def predict_from_column(infos: Sequence[RecordInfo], name: str, task: Task) -> Finding:
    """Scores a column as the only predictor of a task, counting each patient once for each label that they have.

    A number is scored as it stands, by its AUROC. Categories, gaps and a relation that turns need a fitted model, which
    is scored on other patients than it was fitted to, so that many categories cannot inflate the figure. Of several
    classes, the one that is predicted best is reported.
    """
    found = collections.defaultdict(list)
    for info in infos:
        if task.name in info.labels:
            found[info.group or info.name, info.labels[task.name]].append(info.columns.get(name))
    keys = sorted(found)
    patients, labels = np.array([key[0] for key in keys]), np.array([key[1] for key in keys])
    values = [_typical(found[key]) for key in keys]
    count = len(set(patients))
    if count < _FEWEST_PATIENTS or len(set(values)) < 2 or len(set(labels)) < 2:
        return Finding("too few patients or values to tell")
    is_text, is_missing = any(isinstance(value, str) for value in values), np.array([v is None for v in values])
    x = np.array([str(v) for v in values]) if is_text else np.array(values, float)
    if task.is_numeric:
        guesses = np.zeros((_repeats(count), len(x)))
        for at, (held_out, guess) in enumerate(_held_out_guesses(x, labels, patients, np.zeros(len(x)))):
            guesses[at // _FOLDS, held_out] = guess
        explained = np.mean([metrics.r2_score(labels, guess) for guess in guesses])
        is_high = explained >= max(_HIGH_R2, _STANDARD_ERRORS**2 / count)
        return Finding(f"R² {explained:.2f} over {count} patients, where chance is 0", bool(is_high))

    classes = [c for c in task.classes if min(np.sum(labels == c), np.sum(labels != c)) >= 2]
    if not classes:
        return Finding("too few patients of a class to tell")
    marks = labels[:, None] == np.array(classes[-1:] if len(task.classes) == 2 else classes)
    folds = _held_out_guesses(x, marks.astype(float), patients, labels)
    scored = [_best_auroc(x, is_missing, marks[:, at], [(rows, g.reshape(len(rows), -1)[:, at]) for rows, g in folds])
              for at in range(marks.shape[1])]  # fmt: skip
    high = [_is_high(auroc, column) for (auroc, _), column in zip(scored, marks.T, strict=True)]
    best = max(range(len(scored)), key=lambda at: (high[at], scored[at][0]))
    against = f" for {classes[best]!r} against the rest" * (len(task.classes) > 2)
    auroc, how = scored[best]
    return Finding(f"AUROC {auroc:.2f}{against} over {count} patients{how}, where chance is 0.5", high[best])


def _typical(values: list[Any]) -> Any:
    """Returns the middle one of a patient's values, which may differ between their recordings."""
    known = sorted((value for value in values if value is not None), key=lambda v: (isinstance(v, str), v))
    return known[len(known) // 2] if known else None


def _repeats(patients: int) -> int:
    return _REPEATS if patients < _LARGE_STUDY else 1


def _held_out_guesses(
    x: np.ndarray, targets: np.ndarray, patients: np.ndarray, strata: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Returns each fold's rows, and the guesses for them of a ridge regression on the other patients."""
    _, firsts, owners = np.unique(patients, return_index=True, return_inverse=True)
    kinds = np.unique(strata[firsts], return_inverse=True)[1]
    features, results = _features(x), []
    for repeat in range(_repeats(len(firsts))):
        # Taking turns keeps the classes even, also one with fewer patients than folds, which StratifiedKFold dislikes.
        order = np.lexsort((np.random.default_rng(repeat).random(len(firsts)), kinds))
        for train, held_out in model_selection.PredefinedSplit((np.argsort(order) % _FOLDS)[owners]).split():
            model = linear_model.Ridge().fit(features[train], targets[train])
            results.append((held_out, model.predict(features[held_out])))
    return results


def _features(x: np.ndarray) -> Any:
    """Returns an indicator per category, or a smooth curve's basis over the ranks and an indicator of a gap."""
    if x.dtype.kind != "f" or len(set(x[~np.isnan(x)])) <= _FOLDS:
        return preprocessing.OneHotEncoder().fit_transform(x[:, None])
    ranks = preprocessing.QuantileTransformer(n_quantiles=min(len(x), 100), random_state=0)
    curve = pipeline.make_pipeline(ranks, impute.SimpleImputer(), preprocessing.SplineTransformer(degree=2))
    gaps = impute.MissingIndicator(features="all")
    return compose.make_column_transformer((curve, [0]), (gaps, [0])).fit_transform(x[:, None])


def _best_auroc(
    x: np.ndarray, is_missing: np.ndarray, truth: np.ndarray, folds: list[tuple[np.ndarray, np.ndarray]]
) -> tuple[float, str]:
    """Returns the AUROC of the column as it stands, or that of the fitted model, and which it is.

    Each fold is scored by itself, since the folds' intercepts differ and would push a pooled score below chance.
    """

    def either_way(scores: np.ndarray) -> float:
        return 0.5 + abs(metrics.roc_auc_score(truth, scores) - 0.5)

    usable = [metrics.roc_auc_score(truth[rows], guess.round(9)) for rows, guess in folds if len(set(truth[rows])) > 1]
    fitted = float(np.mean(usable)) if usable else 0.5
    gaps = f" ({either_way(is_missing):.2f} by its being missing alone)" * bool(is_missing.any())
    levels, ranks = np.unique(x, return_inverse=True)
    if len(levels) == 2:
        return either_way(ranks), gaps
    if x.dtype.kind != "f":
        return fitted, f", cross-validated{gaps}"
    plain = either_way(np.where(is_missing, np.nanmedian(x), x))
    if fitted > max(plain, 0.5 + _CLEAR_LEAD) + _CLEAR_LEAD:
        return fitted, f", by a cross-validated curve{gaps}"
    return plain, gaps


def _is_high(auroc: float, truth: np.ndarray) -> bool:
    error = np.sqrt((len(truth) + 1) / (12 * truth.sum() * (~truth).sum()))  # Mann and Whitney's, at chance.
    return bool(auroc >= max(_HIGH_AUROC, 0.5 + _STANDARD_ERRORS * error))
