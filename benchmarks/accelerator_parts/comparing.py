"""How far a result lies from the expected one, and the entries that say so."""

import math
import traceback
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

Entry = dict[str, Any]  # One check or timing, as the JSON file holds it.
Outputs = Mapping[str, np.ndarray]


def as_outputs(tree: Any) -> Outputs:
    """Copies a tree of arrays to the host, each under its path."""
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): np.array(leaf) for path, leaf in leaves}


def difference(expected: np.ndarray, result: np.ndarray) -> float:
    """Returns the error's norm over that of `expected`, or for integers the share that differs. NaN is never right."""
    if (result.shape, result.dtype) != (expected.shape, expected.dtype):
        return math.inf
    if not np.issubdtype(expected.dtype, np.inexact):
        return np.count_nonzero(result != expected) / max(expected.size, 1)
    finite = np.isfinite(expected)
    if not np.isfinite(result[finite]).all() or (result[~finite] != expected[~finite]).any():
        return math.inf
    expected, result = (x[finite].astype(np.complex128) for x in (expected, result))
    error, size = np.linalg.norm(result - expected), np.linalg.norm(expected)
    return float(error / size) if size else math.inf if error else 0.0


def verdict(expected: Outputs, result: Outputs, tolerance: float) -> Entry:
    """Judges by the output that differs most."""
    if expected.keys() != result.keys():
        return {"ok": False, "error": f"expected the outputs {list(expected)}, got {list(result)}"}
    worst, name = max((difference(expected[name], result[name]), name) for name in expected)
    if worst == math.inf:
        return {"ok": False, "error": f"{name or 'the output'} has another shape or type, or is not finite or not zero"}
    entry = {"ok": bool(worst <= tolerance), "difference": float(worst), "tolerance": tolerance}
    return entry | ({"output": name} if name and worst else {})


def describe(error: Exception) -> str:
    """Prints the traceback, and returns the error as an entry holds it."""
    traceback.print_exception(error)
    return f"{type(error).__name__}: {error}"[:500]
