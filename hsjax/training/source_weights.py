"""Weights under which a recording's source says nothing about its class."""

import numpy as np


def balance_within_sources(targets: np.ndarray, sources: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Scales one task's targets so that each source's classes weigh the same, and each source what it did.

    Args:
        targets: A row per recording.
        sources: Each recording's source.
        counted: The indices of the training recordings. A class that a source lacks among them keeps its weight.

    Examples:
        >>> targets, sources = np.eye(2)[[0, 0, 0, 1, 1]], np.array(list("aaaab"))
        >>> balance_within_sources(targets, sources, np.arange(5)).sum(axis=1).astype(float).round(2).tolist()
        [0.67, 0.67, 0.67, 2.0, 1.0]
    """
    _, source = np.unique(sources, return_inverse=True)
    counts = np.zeros((source.max() + 1, targets.shape[1]))
    np.add.at(counts, source[counted], targets[counted])
    share = counts.sum(axis=1, keepdims=True) / np.maximum((counts > 0).sum(axis=1, keepdims=True), 1)
    return (targets * np.where(counts > 0, share / np.maximum(counts, 1), 1)[source]).astype(np.float32)
