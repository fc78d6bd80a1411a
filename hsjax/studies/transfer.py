"""Scoring a finished run on data that it was not trained on."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import tqdm

from hsjax.analysis.bundle import SHIPPED
from hsjax.data import Dataset, Task
from hsjax.data.class_names import is_healthy
from hsjax.data.records import DEVELOPMENT_FOLDS, by_subject
from hsjax.errors import InputError
from hsjax.evaluation import Predictions
from hsjax.evaluation.predictions import subject_columns
from hsjax.systems import MurmurSystem, ProbeSystem, shipped_data
from hsjax.training.classifier import Classifier
from hsjax.training.description import audio_fingerprint
from hsjax.training.protocols import primary_tasks


def score_elsewhere(
    classifier: Classifier, dataset: Dataset, indices: Sequence[int], *, by_positive: bool = False
) -> list[Predictions]:
    """Predicts the subjects of the given recordings, and returns a table for each task that both have.

    Tasks are matched by name, or else the main ones with each other. Classes are matched by name, in any case, or else
    the positive ones and the healthy ones with each other. `by_positive` says that the user chose the positive class.
    """
    pairs = _match_tasks(classifier.tasks, dataset)
    places = {ours: _match_classes(ours, theirs, by_positive, dataset.name) for ours, theirs in pairs}
    same_audio = classifier.description.get("audio_fingerprint") == audio_fingerprint(dataset.without_annotations())
    if (same_audio or classifier.was_trained_on(dataset)) and any(dataset.infos[i].fold != "test" for i in indices):
        raise InputError(f"{dataset.name}: the run was trained on these recordings; its metrics.json has fair scores")
    subjects = by_subject(dataset.infos, indices)
    answers = [
        (dataset.infos[rows[0]], classifier.predict(*(dataset.recordings[row] for row in rows)))
        for rows in tqdm.tqdm(subjects, unit="subject", disable=None)
    ]
    tables = []
    for task, theirs in pairs:
        scored = [(info, own[task.name]) for info, own in answers if theirs.name in info.labels and task.name in own]
        if not scored:
            continue
        infos, decisions = zip(*scored, strict=True)
        labels, guesses = [info.labels[theirs.name] for info in infos], [one.prediction for one in decisions]
        if not task.is_numeric:
            labels, guesses = [places[task][label] for label in labels], list(map(task.classes.index, guesses))
        if by_positive and theirs.positive:
            task = dataclasses.replace(task, positive=task.classes[places[task][theirs.positive]])
        probabilities = np.array([list(decision.probabilities.values()) for decision in decisions])
        ids, folds, groups, sources = subject_columns(infos)
        tables.append(
            Predictions(task, ids, folds, groups, sources, np.array(labels), np.array(guesses), probabilities)
        )
    if not tables:
        raise InputError(f"{dataset.name}: none of these recordings has a label for a task of the run")
    return tables


def leak_warnings(classifier: Classifier | None, dataset: Dataset, indices: Sequence[int]) -> list[str]:
    """Warns if a run or its ancestors, or without a run the shipped model, was trained on any of these recordings."""
    warnings, system = [], classifier.network.system if classifier and classifier.path != SHIPPED else None
    if not system or isinstance(system, ProbeSystem) or (isinstance(system, MurmurSystem) and system.fine_tune != "no"):
        warnings += shipped_data.leak_warnings(dataset, [(indices, DEVELOPMENT_FOLDS)])
    seen = set().union(*classifier.trained_on.values()) if classifier else set()
    digests = dataset.without_annotations().digests
    if leaks := [dataset.infos[index].name for index in indices if digests[index] in seen]:
        warnings.append(f"the run was trained on {len(leaks)} of these recordings, such as {leaks[0]}; the scores leak")
    return warnings


def _match_tasks(tasks: Sequence[Task], dataset: Dataset) -> list[tuple[Task, Task]]:
    pairs = [(ours, theirs) for ours in tasks for theirs in dataset.tasks if ours.name == theirs.name]
    if not pairs and len(primary_tasks(tasks)) == len(primary_tasks(dataset.tasks)) == 1:
        pairs = [(tasks[0], dataset.tasks[0])]
    if not pairs or any(ours.is_numeric != theirs.is_numeric for ours, theirs in pairs):
        ours, theirs = (
            ", ".join(task.name + " (a number)" * task.is_numeric for task in own) for own in (tasks, dataset.tasks)
        )
        raise InputError(
            f"{dataset.name}: its tasks are {theirs}, and the run's are {ours}; see --targets and --numeric_targets"
        )
    return pairs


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
