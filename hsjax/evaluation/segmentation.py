"""Scoring a segmentation by its heart sounds."""

import numpy as np

from hsjax.errors import InputError
from hsjax.evaluation import checking

_SOUNDS = (1, 3)
_BRIDGED_GAP = 0.1  # Labelled rows often miss each other by a few milliseconds.


def match_sounds(predicted: np.ndarray, labelled: np.ndarray, *, tolerance: float = 0.06) -> np.ndarray:
    """Counts true positives, false positives and false negatives among the S1 and S2 sounds of one recording.

    A sound is found if its centre is within `tolerance` seconds of a labelled centre of the same kind; each is
    matched once. An unmatched prediction counts only inside the labelled spans.

    Args:
        predicted: Rows of start, end and state.
        labelled: The same; it may leave parts of the recording out.
        tolerance: In seconds.
    """
    if not 0 <= tolerance < np.inf:
        raise InputError(f"tolerance must be 0 or more seconds, got {tolerance}")
    predicted, labelled = checking.segments("predicted", predicted), checking.segments("labelled", labelled)
    labelled, counts = labelled[labelled[:, 2] > 0], np.zeros(3, int)
    predicted, labelled = (rows[np.argsort(rows[:, 0], kind="stable")] for rows in (predicted, labelled))
    if not len(labelled):
        return counts
    breaks = np.flatnonzero(labelled[1:, 0] - labelled[:-1, 1] > _BRIDGED_GAP)
    starts, ends = labelled[np.append(0, breaks + 1), 0], labelled[np.append(breaks, -1), 1]
    for state in _SOUNDS:
        guesses, truths = (rows[rows[:, 2] == state, :2].mean(axis=1) for rows in (predicted, labelled))
        matched = np.zeros(len(guesses), bool)
        for truth in truths:
            matched[np.flatnonzero((np.abs(guesses - truth) <= tolerance + 1e-6) & ~matched)[:1]] = True
        inside = ((guesses[:, None] >= starts) & (guesses[:, None] <= ends)).any(axis=1)
        counts += matched.sum(), (inside & ~matched).sum(), len(truths) - matched.sum()
    return counts


def sound_metrics(counts: np.ndarray) -> dict[str, float]:
    """Pools rows of `match_sounds` into sensitivity, precision and F1."""
    counts = checking.counts("counts", counts, ndim=None)
    if counts.size and counts.shape[-1] != 3:
        raise InputError(f"counts must have rows of found, false and missed sounds, got shape {counts.shape}")
    return {name: float(value) for name, value in metrics_of_totals(counts.reshape(-1, 3).sum(axis=0)).items()}


@np.errstate(invalid="ignore")
def metrics_of_totals(totals: np.ndarray) -> dict[str, np.ndarray]:
    """Computes the metrics from the numbers of found, false and missed sounds on the last axis."""
    found, false, missed = np.moveaxis(totals, -1, 0)
    f1 = 2 * found / (2 * found + false + missed)
    return {"sensitivity": found / (found + missed), "precision": found / (found + false), "f1": f1}
