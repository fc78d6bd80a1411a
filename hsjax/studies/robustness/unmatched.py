"""Scoring a run separately on the recordings that have no copy in its training data."""

from typing import Any

import numpy as np

from hsjax.data import Dataset
from hsjax.data.copies.matching import copies_in
from hsjax.evaluation import Predictions
from hsjax.evaluation.metrics import headline_metric
from hsjax.training.splits.protocols import Split


def matched_subjects(dataset: Dataset, splits: list[Split]) -> set[str]:
    """Returns the scored subjects that share audio with a recording that trained or validated their model."""
    used = np.unique(np.concatenate([np.r_[split.train, split.validation, split.held_out] for split in splits]))
    overlaps = copies_in((dataset.recordings[index] for index in used), any_speed=False)
    pairs = used[np.array([overlap[:2] for overlap in overlaps], int).reshape(-1, 2)]
    ours, theirs = np.concatenate([pairs, pairs[:, ::-1]]).T
    leaks = [np.isin(ours, split.held_out) & np.isin(theirs, np.r_[split.train, split.validation]) for split in splits]
    return {dataset.infos[index].subject for index in ours[np.any(leaks, axis=0)]}


def score_by_match(predictions: Predictions, matched: set[str]) -> list[dict[str, Any]]:
    """Returns a row for all subjects, for those without a match and for those with one. An empty set gets no row."""
    is_matched, metric = np.isin(predictions.ids, list(matched)), headline_metric(predictions.task)

    def row(name: str, rows: np.ndarray) -> dict[str, Any]:
        summary = predictions.select(rows).summarize_briefly()
        low, high = summary["intervals"][metric]
        scores = {metric: summary["pooled"][metric], f"{metric}_low": low, f"{metric}_high": high}
        return {"subjects": name, "n": len(rows), **scores}

    parts = {"all": np.ones_like(is_matched), "unmatched": ~is_matched, "matched": is_matched}
    return [row(name, np.flatnonzero(mask)) for name, mask in parts.items() if mask.any()]
