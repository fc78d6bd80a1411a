"""From a network's outputs per frame to a recording's states, and their score."""

import functools
from collections.abc import Sequence

import numpy as np

from hsjax.data import Recording
from hsjax.data.segments import to_segments
from hsjax.evaluation import match_sounds
from hsjax.evaluation.sound_counts import SoundCounts
from hsjax.nn.weights import Weights
from hsjax.segmentation import FRAME_RATE
from hsjax.training.inputs.examples import Examples
from hsjax.training.inputs.front_ends import recording_spans
from hsjax.training.loop.network import Network

_LEAST_WEIGHT = 1e-3


def frame_probabilities(
    network: Network, models: Sequence[Weights], examples: Examples, index: int, recording: Recording
) -> np.ndarray:
    """Joins one recording's windows, and returns `(models, frames, classes)` at `FRAME_RATE`.

    Where windows overlap, each counts most at its middle, where it has the most context.
    """
    front_end, outputs = network.system.front_end, network.predict_windows(models, examples, examples.rows([index]))
    times = (np.arange(max(len(recording.audio) * FRAME_RATE // recording.sample_rate, 1)) + 0.5) / FRAME_RATE
    total, weight = np.zeros((len(models), len(times), outputs.shape[-1])), np.zeros(len(times))
    spans, n_frames = recording_spans(front_end, len(recording.audio), recording.sample_rate), outputs.shape[2]
    for span, window in zip(spans, outputs.swapaxes(0, 1), strict=True):
        share = (times - span.start / front_end.sample_rate) / front_end.window_seconds
        inside = np.flatnonzero((share >= 0) & (share <= 1))
        taper = np.minimum(share, 1 - share)[inside] + _LEAST_WEIGHT
        at_times = functools.partial(np.interp, share[inside] * n_frames - 0.5, np.arange(n_frames))
        total[:, inside] += taper[:, None] * np.apply_along_axis(at_times, 1, window)
        weight[inside] += taper
    return total / weight[:, None]


def decode(network: Network, probabilities: np.ndarray) -> np.ndarray:
    """Returns rows of start, end and state, by the task's decision rule."""
    classes, _ = network.objectives[0].rule.predict(probabilities, {})
    return to_segments(classes + 1, frame_rate=FRAME_RATE)


def count_sounds(
    network: Network,
    models: Sequence[Weights],
    examples: Examples,
    recordings: Sequence[Recording],
    indices: np.ndarray,
    fold: str,
) -> list[SoundCounts]:
    """Scores the models' mean on the given recordings, and then each model, if there are several."""
    counts = []
    for index in indices:
        each = frame_probabilities(network, models, examples, index, recording := recordings[index])
        versions = [each.mean(axis=0), *(each if len(models) > 1 else ())]
        counts.append([match_sounds(decode(network, version), recording.segments) for version in versions])
    infos = [examples.infos[index] for index in indices]
    return [SoundCounts.from_records(infos, part, fold=fold) for part in np.swapaxes(counts, 0, 1)]
