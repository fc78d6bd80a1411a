"""Checks of what a user gives a scoring function. Each returns a NumPy array, or raises an `InputError`."""

from collections.abc import Sized

import numpy as np
import numpy.typing as npt

from hsjax.data import Task
from hsjax.errors import InputError


def numbers(name: str, values: npt.ArrayLike, *, ndim: int | None = 1) -> np.ndarray:
    """Returns finite floats with `ndim` axes, or with at least one if that is None."""
    try:
        given = np.asarray(values)
        if given.dtype.kind in "cmMSU" or np.ma.is_masked(values):
            raise TypeError("it holds text, dates, complex or masked values")
        array = given.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers ({error})") from error
    if array.ndim != (max(array.ndim, 1) if ndim is None else ndim):
        raise InputError(f"{name} must have {ndim or 1} {'axes' if ndim == 2 else 'axis'}, got shape {array.shape}")
    _require(name, array, np.isfinite(array), "finite numbers")
    return array


def counts(name: str, values: npt.ArrayLike, *, ndim: int | None = 1) -> np.ndarray:
    """Returns finite floats, none of them negative."""
    array = numbers(name, values, ndim=ndim)
    _require(name, array, array >= 0, "0 or more")
    return array


def indices(name: str, values: npt.ArrayLike, n_classes: int, *, ndim: int | None = 1) -> np.ndarray:
    """Returns integers from 0 to `n_classes - 1`."""
    array = numbers(name, values, ndim=ndim)
    is_index = (array >= 0) & (array < n_classes) & (array == np.floor(array))
    _require(name, array, is_index, f"class indices from 0 to {n_classes - 1}")
    return array.astype(int)


def same_length(**columns: Sized) -> None:
    """Checks that the columns have one length, and that it is not 0."""
    if len(lengths := {len(column) for column in columns.values()}) > 1:
        found = ", ".join(f"{len(column)} {name}" for name, column in columns.items())
        raise InputError(f"the lengths differ: there are {found}")
    if lengths == {0}:
        raise InputError(f"there is nothing to score: {next(iter(columns))} is empty")


def answers(
    task: Task, labels: npt.ArrayLike, predictions: npt.ArrayLike, probabilities: npt.ArrayLike
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Checks a task's labels, predictions and probabilities. A regression's probabilities are not read."""
    if task.is_numeric:
        true, predicted = numbers("labels", labels), numbers("predictions", predictions)
        same_length(labels=true, predictions=predicted)
        return true, predicted, np.zeros((len(true), 0))
    n_classes, scores = len(task.classes), numbers("probabilities", probabilities, ndim=2)
    if scores.shape[1] != n_classes:
        raise InputError(f"probabilities must have a column for each of {n_classes} classes, got shape {scores.shape}")
    true, predicted = indices("labels", labels, n_classes), indices("predictions", predictions, n_classes)
    same_length(labels=true, predictions=predicted, probabilities=scores)
    return true, predicted, scores


def segments(name: str, values: npt.ArrayLike) -> np.ndarray:
    """Returns rows of start, end and state."""
    rows = numbers(name, values, ndim=None)
    if rows.size and rows.shape[1:] != (3,):
        raise InputError(f"{name} must have rows of start, end and state, got shape {rows.shape}")
    rows = rows.reshape(-1, 3)
    _require(f"the states of {name}", rows[:, 2], np.isin(rows[:, 2], range(5)), "0 to 4")
    return rows


def _require(name: str, array: np.ndarray, is_right: np.ndarray, wanted: str) -> None:
    if not is_right.all():
        place = np.argwhere(~is_right)[0]
        raise InputError(f"{name} must be {wanted}, got {array[tuple(place)]:g} in row {place[0]}")
