"""The scales of regression targets and covariates: measured on the training split, and kept with the weights."""

from collections.abc import Mapping
from typing import Any

import numpy as np

TARGETS, COVARIATES = "numeric_targets", "covariates"
_LIMIT = 6.0  # Standard deviations, so that one mistyped covariate cannot outweigh the rest.


def paths(name: str) -> tuple[str, str]:
    """Names the two statistics of `TARGETS` or `COVARIATES`."""
    return f"{name}.mean", f"{name}.deviation"


def measure(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """Returns each column's mean and deviation, ignoring NaN. One that varies only by rounding keeps its scale."""
    known = np.ma.masked_invalid(values.astype(float))
    mean, deviation = known.mean(axis=0).filled(0), known.std(axis=0).filled(0)
    statistics = mean, np.where(deviation > np.finfo(np.float32).eps * np.abs(mean), deviation, 1)
    return {path: value.astype(np.float32) for path, value in zip(paths(name), statistics, strict=True)}


def standardize(name: str, values: Any, statistics: Mapping[str, Any]) -> Any:
    """Scales a NumPy or JAX array. NaN becomes 0, which is the mean."""
    mean, deviation = (statistics[path] for path in paths(name))
    scaled = (values - mean) / deviation
    xp = scaled.__array_namespace__()
    scaled = xp.where(xp.isnan(scaled), 0, scaled)
    return xp.clip(scaled, -_LIMIT, _LIMIT) if name == COVARIATES else scaled


def restore(name: str, values: Any, statistics: Mapping[str, Any]) -> Any:
    """Undoes `standardize`."""
    mean, deviation = (statistics[path] for path in paths(name))
    return values * deviation + mean
