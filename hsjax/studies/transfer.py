"""Scoring a finished run on data that it was not trained on."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import tqdm

from hsjax.data import Dataset, Task
from hsjax.data.class_names import is_healthy
from hsjax.data.records import by_subject
from hsjax.errors import InputError
from hsjax.evaluation import Predictions
from hsjax.evaluation.predictions import subject_columns
from hsjax.training.classifier import Classifier


def score_elsewhere(
    classifier: Classifier, dataset: Dataset, indices: Sequence[int], *, by_positive: bool = False
) -> Predictions:
    """Classifies the subjects of the given recordings.

    Classes are matched by name, in any case, or else the positive ones and the healthy ones with each other.
    `by_positive` says that the data set's positive class was chosen by the user.
    """
    task, theirs = classifier.network.tasks[0], dataset.tasks[0]
    places = _match_classes(task, theirs, by_positive, dataset.name)
    if by_positive and theirs.positive:
        task = dataclasses.replace(task, positive=task.classes[places[theirs.positive]])
    if dataset.matches(classifier.description["data_fingerprint"]) and any(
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
    labels = np.array([places[info.labels[theirs.name]] for info in infos])
    guesses = np.array([task.classes.index(decision.prediction) for decision in decisions])
    probabilities = np.array([list(decision.probabilities.values()) for decision in decisions])
    return Predictions(task, ids, folds, groups, sources, labels, guesses, probabilities)


def _match_classes(ours: Task, theirs: Task, by_positive: bool, name: str) -> dict[str, int]:
    known = [own.casefold() for own in ours.classes]
    strange = [other for other in theirs.classes if other.casefold() not in known]
    if not strange:
        return {other: known.index(other.casefold()) for other in theirs.classes}
    negatives = [own for own in ours.classes if own != ours.positive and (len(known) == 2 or is_healthy(own))]
    is_two_sided = by_positive or (len(theirs.classes) == 2 and any(map(is_healthy, theirs.classes)))
    if not (ours.positive and theirs.positive and len(negatives) == 1 and is_two_sided):
        raise InputError(
            f"{name}: the run knows {', '.join(ours.classes)}, and not {', '.join(strange)}; "
            "--positive_class names the one that stands for its positive class"
        )
    return {c: ours.classes.index(ours.positive if c == theirs.positive else negatives[0]) for c in theirs.classes}
