"""Scoring a finished run on data that it was not trained on."""

from collections.abc import Sequence

import numpy as np
import tqdm

from hsjax.data import Dataset
from hsjax.data.records import by_subject
from hsjax.errors import InputError
from hsjax.evaluation import Predictions
from hsjax.evaluation.predictions import subject_columns
from hsjax.training.classifier import Classifier


def score_elsewhere(classifier: Classifier, dataset: Dataset, indices: Sequence[int]) -> Predictions:
    """Classifies the subjects of the given recordings. Classes are matched by name, in any case."""
    task, theirs = classifier.network.tasks[0], dataset.tasks[0]
    known = [name.casefold() for name in task.classes]
    if strange := [name for name in theirs.classes if name.casefold() not in known]:
        raise InputError(f"{dataset.name}: the run knows {', '.join(task.classes)}, and not {', '.join(strange)}")
    if dataset.fingerprint == classifier.description["data_fingerprint"] and any(
        dataset.infos[index].fold != "test" for index in indices
    ):
        raise InputError(f"{dataset.name}: the run was trained on these recordings; its metrics.json has fair scores")
    subjects = by_subject(dataset.infos, indices)
    infos = [dataset.infos[rows[0]] for rows in subjects]
    decisions = [
        classifier.predict(*(dataset.recordings[row] for row in rows))[task.name]
        for rows in tqdm.tqdm(subjects, unit="subject", disable=None)
    ]
    ids, folds, groups, sources = subject_columns(infos)
    labels = np.array([known.index(info.labels[theirs.name].casefold()) for info in infos])
    guesses = np.array([task.classes.index(decision.prediction) for decision in decisions])
    probabilities = np.array([list(decision.probabilities.values()) for decision in decisions])
    return Predictions(task, ids, folds, groups, sources, labels, guesses, probabilities)
