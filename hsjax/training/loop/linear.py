"""Linear models that need no gradient descent: logistic and ridge regression, with a penalty chosen by inner folds."""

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

_PENALTIES = 10.0 ** np.arange(2, -3.6, -0.5)  # For features whose variances sum to 1.
_COVARIATE_PENALTY = 0.1  # So small that thousands of features cannot drown a few covariates.
_INNER_FOLDS, _WORSE_IN_A_ROW = 4, 2


@dataclasses.dataclass(frozen=True, eq=False)
class TrainingSet:
    """What `System.solve` fits: a row per training subject, and then per augmented copy of each. It is read lazily.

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
        """Each subject's inner fold: the data's fold, or with fewer than three of those, a split by group."""
        folds = np.unique([info.fold for info in self.infos], return_inverse=True)[1]
        groups = np.unique([info.group for info in self.infos], return_inverse=True)[1]
        return folds if folds.max() >= 2 else groups % _INNER_FOLDS


class LinearFit(NamedTuple):
    """The logits are `features @ kernel + covariates @ covariate_weights + bias`.

    `held_out` has each row's logits from the inner fold that was fitted without it.
    """

    kernel: np.ndarray
    covariate_weights: np.ndarray
    bias: np.ndarray
    held_out: np.ndarray


def fit_linear(features: np.ndarray, data: TrainingSet, scalings: Sequence[np.ndarray] = ()) -> LinearFit:
    """Fits every task, with an L2 penalty that is chosen by its loss over the inner folds.

    Args:
        features: Shaped `(subjects, features)`.
        data: The labels.
        scalings: Alternative factors for the features, among which each task chooses in the same way. A factor of 0
            leaves its feature out. By default all are 1.
    """
    targets, weights, covariates = data.labels
    mean = features.mean(axis=0, dtype=float)
    best: dict[int, tuple[float, np.ndarray, np.ndarray]] = {}
    for scales in scalings or [np.ones(features.shape[1])]:
        basis = _principal_axes((features - mean) * scales) * scales[:, None]
        x = np.hstack([(features - mean) @ basis, covariates, np.ones((len(features), 1))])
        for objective, part in zip(data.objectives, slices_of(data.objectives), strict=True):
            problem = _Problem.of(x, basis.shape[1], targets[:, part], weights[:, part], objective.task.is_numeric)
            loss, coefficients, held_out = problem.fit(data.inner_folds)
            if part.start not in best or loss < best[part.start][0]:
                of_features, rest = np.split(coefficients, [basis.shape[1]])
                best[part.start] = loss, np.vstack([basis @ of_features, rest]), held_out
    _, fits, logits = zip(*best.values(), strict=True)
    kernel, covariate_weights, bias = np.split(np.hstack(fits), [len(mean), -1])
    parts = kernel, covariate_weights, bias[0] - mean @ kernel, np.hstack(logits)
    return LinearFit(*(x.astype(np.float32) for x in parts))


def _principal_axes(x: np.ndarray) -> np.ndarray:
    """Returns axes along which centred rows are uncorrelated, and have variances that sum to 1.

    A rotation changes no L2 penalty. It makes the problem no wider than it is tall, and quick to converge.
    """
    if not x.any():
        return np.zeros((x.shape[1], 0))
    is_wide = len(x) < x.shape[1]
    values, vectors = scipy.linalg.eigh(x @ x.T if is_wide else x.T @ x, driver="evd")
    kept = values > 1e-9 * values.max()
    axes = x.T @ (vectors[:, kept] / np.sqrt(values[kept])) if is_wide else vectors[:, kept]
    return axes / np.sqrt(values.sum() / len(x))


class _Problem(NamedTuple):
    """One task. The columns of `x` are `n_features` features, then the covariates, then ones."""

    x: np.ndarray
    n_features: int
    y: np.ndarray
    weights: np.ndarray
    is_numeric: bool

    @classmethod
    def of(cls, x: np.ndarray, n_features: int, y: np.ndarray, weights: np.ndarray, is_numeric: bool) -> "_Problem":
        """Turns the weights of outputs into those of subjects, which average 1 where there is a label."""
        if not is_numeric:
            y = y * weights
            weights = y.sum(axis=1, keepdims=True)
            y = y / np.maximum(weights, 1e-12)
        weights = weights.astype(float)
        return cls(
            x, n_features, y.astype(float), weights * np.count_nonzero(weights) / (weights.sum() or 1), is_numeric
        )

    def fit(self, folds: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Weakens the penalty until the loss out of fold rises.

        Returns the least loss, the fit to all rows, and each row's outputs out of fold.
        """
        names = np.unique(folds) if len(set(folds)) > 1 else folds[:0]
        parts = [(self._rows(folds != name), self._rows(folds == name)) for name in names]
        fits, path = [np.zeros((self.x.shape[1], self.y.shape[1]))] * max(len(parts), 1), []
        for penalty in _PENALTIES:
            fits = [train.solve(penalty, start) for (train, _), start in zip(parts, fits, strict=False)] or fits
            loss = sum(held.loss(fit)[0] for (_, held), fit in zip(parts, fits, strict=False))
            path.append((loss, penalty, fits))
            if len(path) - 1 - np.argmin([step[0] for step in path]) >= _WORSE_IN_A_ROW and penalty < 1:
                break
        losses, penalties, starts = zip(*path, strict=True)
        # With few subjects the least loss falls by chance, so each penalty counts by its likelihood.
        penalty = np.exp(scipy.special.softmax(-np.array(losses)) @ np.log(penalties))
        fits = starts[np.argmin(losses)]
        whole = self.solve(penalty, np.mean(fits, axis=0))
        fitted = self.x @ whole
        outputs, p = fitted.copy(), scipy.special.softmax(fitted, axis=1)
        doubt = (p * (1 - p)).sum(axis=1) + 1e-12  # It is greatest near the boundary, and uniform in a regression.
        for name, (train, _), start in zip(names, parts, fits, strict=False):
            # With the same penalty per row and the same boundary, these are distributed as new subjects' outputs are.
            inner = self.x @ train.solve(penalty * len(train.x) / len(self.x), start)
            outputs[folds == name] = inner[folds == name] + np.average(fitted - inner, axis=0, weights=doubt)
        return min(losses), whole, outputs

    def loss(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        """Returns the summed cross-entropy or half squared error, and its gradient."""
        outputs = self.x @ coefficients
        if self.is_numeric:
            terms, errors = (outputs - self.y) ** 2 / 2, outputs - self.y
        else:
            log_p = scipy.special.log_softmax(outputs, axis=1)
            terms, errors = -self.y * log_p, np.exp(log_p) - self.y
        return float((self.weights * terms).sum()), self.x.T @ (self.weights * errors)

    def solve(self, penalty: float, start: np.ndarray) -> np.ndarray:
        """Minimises the penalised loss. The bias has a slight penalty, in case a class is absent."""
        n_covariates = self.x.shape[1] - self.n_features - 1
        penalties = np.repeat([penalty, _COVARIATE_PENALTY, 1e-4], [self.n_features, n_covariates, 1])[:, None]
        curvature = np.einsum("ij,ij,ik->jk", self.x, self.x, self.weights) * (1 if self.is_numeric else 0.1)
        step = 1 / np.sqrt(curvature + penalties)

        def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
            coefficients = step * flat.reshape(start.shape)
            loss, gradient = self.loss(coefficients)
            return loss + (penalties * coefficients**2).sum() / 2, (
                step * (gradient + penalties * coefficients)
            ).ravel()

        options = {"gtol": 1e-3, "maxiter": 300}
        found = scipy.optimize.minimize(objective, (start / step).ravel(), jac=True, method="L-BFGS-B", options=options)
        return step * found.x.reshape(start.shape)

    def _rows(self, rows: np.ndarray) -> "_Problem":
        return self._replace(x=self.x[rows], y=self.y[rows], weights=self.weights[rows])
