"""Turning scores into class probabilities, by multinomial logistic regression on their log-odds."""

import numpy as np
import scipy.optimize
import scipy.special


def fit_calibration(scores: np.ndarray, labels: np.ndarray, n_classes: int, *, ridge: float = 0.1) -> list[list[float]]:
    """Returns the intercepts and the slopes, given each subject's score or scores in [0, 1], and its class index."""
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


def _design(scores: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(scores)), scipy.special.logit(np.clip(scores, 1e-9, 1 - 1e-9))])
