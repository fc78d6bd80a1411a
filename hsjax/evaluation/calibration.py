"""Fitting class probabilities and decision thresholds to scores. Use training or validation subjects only."""

import numpy as np
import scipy.optimize
import scipy.special

from hsjax.evaluation import checking


def fit_calibration(scores: np.ndarray, labels: np.ndarray, n_classes: int, *, ridge: float = 0.1) -> list[list[float]]:
    """Fits a multinomial logistic regression on the log-odds of scores, and returns its intercepts and slopes.

    Args:
        scores: Each subject's score or scores, in [0, 1].
        labels: Each subject's class index.
        n_classes: Number of classes.
        ridge: Weight of the L2 penalty.
    """
    design, truth = _design(scores), np.eye(n_classes)[labels]

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        log_p = scipy.special.log_softmax(design @ flat.reshape(-1, n_classes), axis=1)
        return ridge * flat @ flat / 2 - (truth * log_p).sum(), ridge * flat + (
            design.T @ (np.exp(log_p) - truth)
        ).ravel()

    return (
        scipy.optimize.minimize(loss, np.zeros(design.shape[1] * n_classes), jac=True).x.reshape(-1, n_classes).tolist()
    )


def calibrate(scores: np.ndarray, coefficients: list[list[float]]) -> np.ndarray:
    """Returns a row of class probabilities per subject."""
    return scipy.special.softmax(_design(scores) @ np.array(coefficients), axis=1)


def fit_thresholds(scores: np.ndarray, ranks: np.ndarray, weights: np.ndarray) -> list[float]:
    """Cuts a score into ordered classes so that the weighted accuracy is greatest.

    Args:
        scores: Each subject's score, in [0, 1].
        ranks: Each subject's class, from 0 (lowest scores) upwards.
        weights: The utility of getting a subject of each class right.

    Returns:
        Rising thresholds, one fewer than the classes. `np.searchsorted(thresholds, scores)` gives the classes.

    Examples:
        >>> fit_thresholds(np.array([0.0, 0.25, 0.75, 1.0]), np.array([0, 0, 1, 1]), np.ones(2))
        [0.5]
    """
    checking.same_length(scores=checking.numbers("scores", scores), ranks=checking.numbers("ranks", ranks))
    weights = checking.counts("weights", weights)
    ranks = checking.indices("ranks", ranks, len(weights))
    values, position = np.unique(scores, return_inverse=True)
    below_all = -1.0 if values[0] > -1 else values[0] - 1.0
    cuts = np.concatenate([[below_all], (values[:-1] + values[1:]) / 2, [max(values[-1], 1.0)]])
    below = [np.append(0, np.bincount(position, (ranks == k) * w, len(values)).cumsum()) for k, w in enumerate(weights)]
    # gains[k][i]: the best total for classes up to k + 1, if cut k is at i and class k + 1 has nothing yet.
    best, gains = below[0], []
    for next_class in below[1:]:
        gains.append(best - next_class)
        best = np.maximum.accumulate(gains[-1]) + next_class
    thresholds, limit = [], len(cuts)
    for gain in reversed(gains):
        ties = np.flatnonzero(np.isclose(gain[:limit], gain[:limit].max(), rtol=1e-12, atol=1e-12))
        limit = ties[len(ties) // 2] + 1
        thresholds.append(float(cuts[limit - 1]))
    return thresholds[::-1]


def fit_cascade(first: np.ndarray, second: np.ndarray, ranks: np.ndarray, weights: np.ndarray) -> list[float]:
    """Fits thresholds for three classes, where `first` scores the highest class and `second` the middle one.

    Returns:
        The thresholds of `second` and of `first`, for `apply_cascade`.
    """
    values = np.unique(first)
    candidates = []
    for cut in np.append((values[:-1] + values[1:]) / 2, 1.0):
        rest = (first <= cut) & (ranks < 2)
        candidates.append(
            [*(fit_thresholds(second[rest], ranks[rest], weights[:2]) if rest.any() else [1.0]), float(cut)]
        )
    utility = np.array([weights[ranks] @ (apply_cascade(first, second, pair) == ranks) for pair in candidates])
    ties = np.flatnonzero(utility == utility.max())
    return candidates[ties[len(ties) // 2]]


def apply_cascade(first: np.ndarray, second: np.ndarray, thresholds: list[float]) -> np.ndarray:
    """Gives class 2 where `first` exceeds its threshold, or else class 1 where `second` does, or else class 0."""
    return np.where(first > thresholds[1], 2, second > thresholds[0])


def _design(scores: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(scores)), scipy.special.logit(np.clip(scores, 1e-9, 1 - 1e-9))])
