"""The noise study of Deng et al. 2024, Table 13, for any finished run."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import tqdm

from hsjax import signal
from hsjax.data import Dataset, Recording
from hsjax.evaluation import Predictions
from hsjax.evaluation.metrics import headline_metric
from hsjax.studies.robustness.transfer import run_splits
from hsjax.training.classifier import Classifier
from hsjax.training.loop.scoring import SubjectOutputs

BANDS = ((0, 100), (100, 200), (200, 300), (300, 400), (400, 500))
PERCENTAGES = (0.01, 0.05, 0.1, 0.5, 1.0, 5.0, 10.0, 20.0)

Band = tuple[float, float]


def noise_study(
    classifier: Classifier,
    dataset: Dataset,
    *,
    bands: Sequence[Band] = BANDS,
    percentages: Sequence[float] = PERCENTAGES,
) -> list[dict[str, Any]]:
    """Scores each fold's model on its held-out subjects, with noise added before the front end.

    Args:
        classifier: The models, trained without this noise.
        dataset: The data that they were trained on.
        bands: Edges of the noise in Hz.
        percentages: Power of the noise, as a percentage of each recording's variance.

    Returns:
        A row without noise, then one per band and level, with accuracy, the headline metric and their intervals.
    """
    classifier.require_sound()
    network, task = classifier.network, classifier.network.tasks[0]
    dataset, splits = run_splits(classifier, dataset)
    rows = []
    for band, percentage in tqdm.tqdm(
        [((0, 0), 0.0), *itertools.product(bands, percentages)], desc="noise", disable=None
    ):
        parts = []
        for split in splits:
            recordings = [_with_noise(dataset.recordings[i], int(i), band, percentage) for i in split.held_out]
            examples = classifier.examples(recordings)
            outputs = classifier.outputs(examples, [split.name])[split.name]
            rules, calibrations = classifier.rules[split.name], classifier.calibrations.get(split.name)
            tables = SubjectOutputs(network, examples.infos, outputs).decide(rules, split.name, calibrations)
            parts.append(tables[task.name].columns())
        table = Predictions.join(task, parts)
        summary = table.summarize_briefly()
        scores, intervals = summary["pooled"], summary["intervals"]
        row = {"low_hz": band[0], "high_hz": band[1], "noise_percent": percentage}
        for name in "mae" if task.is_numeric else "accuracy", headline_metric(task):
            row |= {name: scores[name], f"{name}_low": intervals[name][0], f"{name}_high": intervals[name][1]}
        rows.append(row)
    return rows


def _with_noise(recording: Recording, seed: int, band: Band, percentage: float) -> Recording:
    if not percentage:
        return recording
    offset, length = recording.audio.mean(), len(recording.audio)
    # The noise that is drawn depends on the padded size, so the published figures depend on this padding.
    padded = signal.pad_to_bucket(recording.audio - offset)
    noisy = _add_noise(seed, padded, length, 10 * np.log10(percentage / 100), recording.sample_rate, band)
    return dataclasses.replace(recording, audio=np.asarray(noisy)[:length] + offset)


@functools.partial(jax.jit, static_argnames=("sample_rate", "band"))
def _add_noise(seed: int, x: jax.Array, length: int, level_db: float, sample_rate: int, band: Band) -> jax.Array:
    key = jax.random.key(seed)
    return signal.add_band_noise(
        key, x, sample_rate=sample_rate, low=band[0], high=band[1], level_db=level_db, length=length
    )
