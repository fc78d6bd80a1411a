"""Scoring a scikit-learn model of fixed features on hsjax's own splits."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from hsjax import data, systems, training
from hsjax.cli.scores import report_scores
from hsjax.config import Options, option
from hsjax.data.records import by_subject
from hsjax.evaluation import Predictions
from hsjax.evaluation.predictions import subject_columns
from hsjax.parallel import spread
from hsjax.training.protocols import make_splits

# Takes a row of features and a class per recording, and returns the fitted model.
Fit = Callable[[np.ndarray, np.ndarray, data.Task], Any]


@dataclasses.dataclass(frozen=True)
class ShallowConfig(Options):
    protocol: Literal["cv", "paper", "cross_source"] = option("cv", "paper is the CNN-ViT's ten random splits.")
    out_dir: str = option("", "A folder for predictions.csv and metrics.json.")


def score(source: data.DataConfig, config: ShallowConfig, describe: Callable[[data.Recording], Any], fit: Fit) -> None:
    """Prints the scores. A subject with several recordings gets the mean of their probabilities."""
    dataset, run = data.load_dataset(source), training.RunConfig(protocol=config.protocol)
    task, splits = dataset.tasks[0], make_splits(dataset, run, systems.CNNViTSystem.paper_split)
    used = np.concatenate([split.held_out for split in splits])
    calls = spread(lambda index: np.asarray(describe(dataset.recordings[index])), used)
    features = {index: call.result() for index, call in zip(used, calls, strict=True)}
    classes = {index: task.classes.index(dataset.infos[index].labels[task.name]) for index in used}

    def table(indices: np.ndarray) -> np.ndarray:
        return np.stack([features[index] for index in indices])

    parts = []
    for split in splits:
        fitting = np.union1d(split.train, split.validation)
        model = fit(table(fitting), np.array([classes[index] for index in fitting]), task)
        heard = dict(zip(split.held_out, model.predict_proba(table(split.held_out)), strict=True))
        subjects = by_subject(dataset.infos, split.held_out)
        ids, folds, groups, sources = subject_columns([dataset.infos[rows[0]] for rows in subjects], split.name)
        labels = np.array([classes[rows[0]] for rows in subjects])
        # Finer differences would be lost in the CSV, and so change its scores.
        p = np.round([np.mean([heard[index] for index in rows], axis=0) for rows in subjects], 6)
        parts.append(Predictions(task, ids, folds, groups, sources, labels, p.argmax(axis=1), p).columns())
    facts = {"dataset": source.dataset, "protocol": config.protocol}
    report_scores(Predictions.join(task, parts), facts, config.out_dir)
