"""Weights under which a recording's source says nothing about its class."""

import numpy as np


def balance_within_sources(
    targets: np.ndarray, sources: np.ndarray, counted: np.ndarray, exponent: float = 1.0
) -> np.ndarray:
    """Scales one task's targets so that each source's classes weigh the same. The total stays as it was.

    Args:
        targets: A row per recording.
        sources: Each recording's source.
        counted: The indices of the training recordings. A class that a source lacks among them keeps its weight.
        exponent: A source weighs its size to this power. At 0, all weigh the same.

    Examples:
        >>> targets, sources = np.eye(2)[[0, 0, 0, 1, 1]], np.array(list("aaaab"))
        >>> balance_within_sources(targets, sources, np.arange(5)).sum(axis=1).astype(float).round(2).tolist()
        [0.67, 0.67, 0.67, 2.0, 1.0]
        >>> balance_within_sources(targets, sources, np.arange(5), 0).sum(axis=1).astype(float).round(2).tolist()
        [0.42, 0.42, 0.42, 1.25, 2.5]
    """
    _, source = np.unique(sources, return_inverse=True)
    counts = np.zeros((source.max() + 1, targets.shape[1]))
    np.add.at(counts, source[counted], targets[counted])
    sizes = counts.sum(axis=1, keepdims=True)
    totals = np.where(sizes > 0, sizes**exponent, 0)
    share = totals * (sizes.sum() / (totals.sum() or 1)) / np.maximum((counts > 0).sum(axis=1, keepdims=True), 1)
    return (targets * np.where(counts > 0, share / np.maximum(counts, 1), 1)[source]).astype(np.float32)
