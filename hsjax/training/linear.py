"""Linear models in closed form: ridge regression on each task's targets, with a strength chosen by inner folds."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.special

from hsjax.data import RecordInfo
from hsjax.training.objectives import Objective, slices_of

_STRENGTHS = 10.0 ** np.arange(-4, 2.1, 0.5)  # Relative to the features' total variance.
_COVARIATE_STRENGTH = 1.0  # As much as one more subject, so that a few covariates are hardly shrunk.
_INNER_FOLDS = 4
_TEMPERATURES = 0.5, 40.0


@dataclasses.dataclass(frozen=True, eq=False)
class TrainingSet:
    """What `System.solve` fits: a row per training subject. The arrays are read when they are first asked for.

    Attributes:
        infos: The metadata of each subject's first recording.
        objectives: One per task.
    """

    infos: Sequence[RecordInfo]
    objectives: Sequence[Objective]
    _read_inputs: Callable[[], dict[str, np.ndarray]]
    _read_labels: Callable[[], tuple[np.ndarray, ...]]

    @functools.cached_property
    def inputs(self) -> dict[str, np.ndarray]:
        """The system's inputs, averaged over each subject's recordings."""
        return self._read_inputs()

    @functools.cached_property
    def labels(self) -> tuple[np.ndarray, ...]:
        """The targets and their weights, as in a `Batch`, and the scaled covariates, of which there may be none."""
        return self._read_labels()

    @functools.cached_property
    def inner_folds(self) -> np.ndarray:
        """Each subject's own fold, or with fewer than three of those, a part of the groups."""
        folds = np.unique([info.fold for info in self.infos], return_inverse=True)[1]
        groups = np.unique([info.group for info in self.infos], return_inverse=True)[1]
        return folds if folds.max() >= 2 else groups % _INNER_FOLDS


class LinearFit(NamedTuple):
    """The logits are `features @ kernel + covariates @ covariate_weights + bias`."""

    kernel: np.ndarray
    covariate_weights: np.ndarray
    bias: np.ndarray


def fit_linear(features: np.ndarray, data: TrainingSet) -> LinearFit:
    """Fits every task to features shaped `(subjects, features)`, which should be on one scale.

    The strength is that of the least squared error out of fold. A classifier's scores are then multiplied by the one
    factor that makes the best logits of them, also out of fold.
    """
    targets, target_weights, covariates = data.labels
    x, parts = np.hstack([features, covariates, np.ones((len(features), 1))]).astype(float), []
    for objective, part in zip(data.objectives, slices_of(data.objectives), strict=True):
        y, weights = targets[:, part].astype(float), target_weights[:, part].astype(float)
        if not objective.task.is_numeric:
            y = y * weights
            weights = y.sum(axis=1, keepdims=True)
            y = y / np.maximum(weights, 1e-12)
        if not (rows := weights[:, 0] > 0).any():
            parts.append(np.zeros((x.shape[1], y.shape[1])))
            continue
        own = _Ridge(x[rows], y[rows], weights[rows, 0] / weights[rows].mean(), features.shape[1])
        parts.append(_fit_task(own, data.inner_folds[rows], objective.task.is_numeric))
    kernel, covariate_weights, bias = np.split(np.hstack(parts).astype(np.float32), [features.shape[1], -1])
    return LinearFit(kernel, covariate_weights, bias[0])


class _Ridge(NamedTuple):
    """A weighted problem. The columns of `x` are `n_features` features, then the covariates, then ones."""

    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    n_features: int

    def solve(self, rows: np.ndarray | slice, strengths: np.ndarray) -> np.ndarray:
        """Returns the coefficients for each strength. One decomposition serves them all."""
        root = np.sqrt(self.weights[rows])[:, None]
        (x, free), y = np.split(root * self.x[rows], [self.n_features], axis=1), root * self.y[rows]
        penalty = np.diag(np.append(np.full(free.shape[1] - 1, _COVARIATE_STRENGTH), 0))
        project = np.linalg.solve(free.T @ free + penalty, free.T)
        rest, left = x - free @ (project @ x), y - free @ (project @ y)  # What the covariates do not explain.
        is_wide = len(rest) < self.n_features
        values, vectors = scipy.linalg.eigh(rest @ rest.T if is_wide else rest.T @ rest, driver="evd")
        shrunk = vectors.T @ (left if is_wide else rest.T @ left)
        kernels = vectors @ (shrunk / (values + strengths[:, None] * max(values.sum(), 1e-12))[..., None])
        kernels = rest.T @ kernels if is_wide else kernels
        return np.concatenate([kernels, project @ (y - x @ kernels)], axis=1)


def _fit_task(ridge: _Ridge, folds: np.ndarray, is_numeric: bool) -> np.ndarray:
    x, y, weights, _ = ridge
    prior = weights @ y / weights.sum()
    scores = np.tile(prior, (len(_STRENGTHS), len(y), 1))
    for fold in np.unique(folds) if len(set(folds)) > 1 else ():
        scores[:, folds == fold] = x[folds == fold] @ ridge.solve(folds != fold, _STRENGTHS)
    errors = ((scores - y) ** 2).sum(axis=-1) @ weights
    best = len(errors) - 1 - errors[::-1].argmin()  # A tie goes to the strongest.
    coefficients = ridge.solve(slice(None), _STRENGTHS[best : best + 1])[0]
    if is_numeric:
        return coefficients
    log_prior = np.log(np.maximum(prior, 1e-9))

    def loss(temperature: float) -> float:
        return -weights @ (y * scipy.special.log_softmax(log_prior + temperature * (scores[best] - prior), 1)).sum(1)

    temperature = scipy.optimize.minimize_scalar(loss, bounds=_TEMPERATURES, method="bounded").x
    coefficients[-1] += log_prior / temperature - prior
    return temperature * coefficients
