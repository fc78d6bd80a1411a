"""Fitting and scoring the hidden semi-Markov segmenter."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import tqdm

from hsjax import segmentation, signal
from hsjax.analysis.fitted_segmenter import decode_envelopes, envelopes_of
from hsjax.data import Dataset, RecordInfo, Recording
from hsjax.data.records import DEVELOPMENT_FOLDS
from hsjax.data.segments import states_at, to_segments
from hsjax.errors import InputError
from hsjax.evaluation import match_sounds
from hsjax.evaluation.sound_counts import COUNTS, summarize_counts
from hsjax.segmentation import FRAME_RATE, Segmenter

_FRAMES_PER_FIT = 40_000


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

    Labels are the recordings' segmentations. If none has one, they come from the ECG. Other recordings are skipped.

    Args:
        dataset: The recordings.
        context: Frames on either side that the emissions see.
        seed: Fixes the sample of frames.
        baseline: A segmenter fitted on other data, to be scored too.

    Returns:
        The last segmenter, the metrics, and a table of counts per recording.
    """
    used = [index for index, info in enumerate(dataset.infos) if info.fold in DEVELOPMENT_FOLDS]
    from_ecg = not any(len(dataset.recordings[i].segments) for i in used)
    progress = tqdm.tqdm(used, desc="envelopes", disable=None)
    labelled = [item for i in progress if (item := _label(dataset.recordings[i], from_ecg))]
    folds, infos = np.array([item.info.fold for item in labelled]), [item.info for item in labelled]
    if len(set(folds)) < 2:
        raise InputError(f"{dataset.name}: fewer than two folds have a segmentation or an ECG to learn from")

    seen, states, recording_of = _sample_frames(labelled, context, seed)
    counts = np.zeros((len(labelled), 3), int)
    for fold in tqdm.tqdm(np.unique(folds), desc="folds", disable=None):
        segmenter = segmentation.fit_segmenter(seen, np.where(folds[recording_of] == fold, 0, states))
        counts[folds == fold] = [item.counts(segmenter) for item in labelled if item.info.fold == fold]

    metrics = {"dataset": dataset.name, "context": context, "n": len(labelled), **summarize_counts(counts, infos)}
    header = ["id", "fold", *COUNTS]
    if baseline:
        baseline_counts = np.array([item.counts(baseline) for item in labelled])
        metrics["baseline"] = summarize_counts(baseline_counts, infos)
        header, counts = header + [f"baseline_{name}" for name in COUNTS], np.hstack([counts, baseline_counts])
    rows = [[info.name, info.fold, *row] for info, row in zip(infos, counts.tolist(), strict=True)]
    metrics["labels"] = "ecg" if from_ecg else "segments"
    return segmentation.fit_segmenter(seen, states), metrics, [header, *rows]


def _label(recording: Recording, from_ecg: bool) -> _Labelled | None:
    segments, ecg = recording.segments, recording.ecg
    if not len(ecg if from_ecg else segments):
        return None
    envelopes, n_frames = envelopes_of(recording)
    if from_ecg:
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
        seen = np.asarray(segmentation.observations(jnp.asarray(item.envelopes), item.n_frames, context=context))
        parts.append((seen[frames], states[frames], np.full(len(frames), index)))
    return [np.concatenate(column) for column in zip(*parts, strict=True)]
