"""Fitting and scoring the hidden semi-Markov segmenter."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import tqdm

from hsjax import segmentation, signal
from hsjax.analysis.fitted_segmenter import decode_envelopes, envelopes_of
from hsjax.data import Dataset, RecordInfo, Recording
from hsjax.data.records import DEVELOPMENT_FOLDS
from hsjax.data.segments import states_at, to_segments
from hsjax.errors import InputError
from hsjax.evaluation import bootstrap, match_sounds, sound_metrics
from hsjax.segmentation import FRAME_RATE, Segmenter

_FRAMES_PER_FIT = 40_000
_observations = jax.jit(segmentation.observations, static_argnames="context")


@dataclasses.dataclass(frozen=True, eq=False)
class _Labelled:
    info: RecordInfo
    envelopes: np.ndarray
    n_frames: int
    segments: np.ndarray

    def counts(self, segmenter: Segmenter) -> np.ndarray:
        return match_sounds(decode_envelopes(segmenter, self.envelopes, self.n_frames), self.segments)


def cross_validate_segmenter(
    dataset: Dataset, *, context: int, seed: int = 0, baseline: Segmenter | None = None
) -> tuple[Segmenter, dict[str, Any], list[list[Any]]]:
    """Scores each of folds 0-4 with a segmenter fitted on the others, then fits one on them all.

    Labels are a recording's segmentation, or else come from its ECG. Recordings with neither are skipped.

    Args:
        dataset: The recordings.
        context: Frames on either side that the emissions see.
        seed: Fixes the sample of frames.
        baseline: A segmenter fitted on other data, to be scored too.

    Returns:
        The last segmenter, the metrics, and a table of counts per recording.
    """
    used = [index for index, info in enumerate(dataset.infos) if info.fold in DEVELOPMENT_FOLDS]
    labelled = [
        item for i in tqdm.tqdm(used, desc="envelopes", disable=None) if (item := _label(dataset.recordings[i]))
    ]
    folds, groups = np.array([(item.info.fold, item.info.group) for item in labelled]).reshape(-1, 2).T
    if len(set(folds)) < 2:
        raise InputError(f"{dataset.name}: fewer than two folds have a segmentation or an ECG to learn from")

    seen, states, owners = _sample_frames(labelled, context, seed)
    counts = np.zeros((len(labelled), 3), int)
    for fold in tqdm.tqdm(np.unique(folds), desc="folds", disable=None):
        segmenter = segmentation.fit_segmenter(seen, np.where(folds[owners] == fold, 0, states))
        counts[folds == fold] = [item.counts(segmenter) for item in labelled if item.info.fold == fold]

    def summary(counts: np.ndarray) -> dict[str, Any]:
        return {
            "pooled": sound_metrics(counts),
            "intervals": bootstrap(lambda rows: sound_metrics(counts[rows]), groups),
            "per_fold": {str(fold): sound_metrics(counts[folds == fold]) for fold in np.unique(folds)},
        }

    metrics = {"dataset": dataset.name, "context": context, "n": len(labelled), **summary(counts)}
    if baseline:
        metrics["baseline"] = summary(np.array([item.counts(baseline) for item in labelled]))
    table = [["id", "fold", "found", "false", "missed"]]
    table += [[item.info.name, item.info.fold, *row] for item, row in zip(labelled, counts.tolist(), strict=True)]
    return segmentation.fit_segmenter(seen, states), metrics, table


def _label(recording: Recording) -> _Labelled | None:
    segments, ecg = recording.segments, recording.ecg
    if not len(segments) and not len(ecg):
        return None
    envelopes, n_frames = envelopes_of(recording)
    if not len(segments):
        landmarks = segmentation.ecg_landmarks(
            signal.pad_to_bucket(ecg), sample_rate=recording.sample_rate, length=len(ecg)
        )
        states = np.asarray(segmentation.states_from_ecg(*landmarks, envelopes[1]))[:n_frames]
        segments = to_segments(states, frame_rate=FRAME_RATE)
    return _Labelled(recording.info, envelopes, n_frames, segments) if segments[:, 2].any() else None


def _sample_frames(labelled: Sequence[_Labelled], context: int, seed: int) -> list[np.ndarray]:
    """Draws equally many labelled frames from each recording: their observations, states and recording indices."""
    rng, parts = np.random.default_rng(seed), []
    for index, item in enumerate(labelled):
        states = states_at(item.segments, (np.arange(item.n_frames) + 0.5) / FRAME_RATE)
        frames = rng.permutation(np.flatnonzero(states))[: -(-_FRAMES_PER_FIT // len(labelled))]
        seen = np.asarray(_observations(item.envelopes, item.n_frames, context=context))
        parts.append((seen[frames], states[frames], np.full(len(frames), index)))
    return [np.concatenate(column) for column in zip(*parts, strict=True)]
