"""Scoring a finished run on other data, and warning if it was trained on any of that data."""

import dataclasses
import logging
from collections.abc import Sequence

import numpy as np
import tqdm

from hsjax.analysis.model.bundle import FINDINGS_MODEL, MURMUR_MODEL
from hsjax.compat.scores import UNRECORDED_START, has_unrecorded_start
from hsjax.data import Dataset, Recording, Task
from hsjax.data.records import DEVELOPMENT_FOLDS, DIAGNOSIS, by_subject
from hsjax.data.sheets.class_names import is_healthy
from hsjax.errors import InputError
from hsjax.evaluation import Predictions
from hsjax.studies.robustness.class_maps import mapping_advice
from hsjax.systems import MurmurSystem, ProbeSystem, shipped_data
from hsjax.systems.loaded_run import LoadedRun
from hsjax.systems.segmenting import SegmentingSystem
from hsjax.training.classifier import Classifier, Decision
from hsjax.training.runs.description import audio_fingerprint
from hsjax.training.splits import leaks
from hsjax.training.splits.protocols import Split, primary_tasks

_log = logging.getLogger(__name__)


def score_on_other_data(
    classifier: Classifier, dataset: Dataset, indices: Sequence[int], *, by_positive: bool = False
) -> list[Predictions]:
    """Predicts the subjects of the given recordings, and returns a table for each task that run and data share.

    Tasks are matched by name, or else the main ones with each other. Classes are matched by name, in any case, or else
    the positive ones and the healthy ones with each other. `by_positive` says that the user chose the positive class.
    Where one side is only normal or abnormal, the other's several diseases count together as abnormal.
    """
    pairs = _match_tasks(classifier.tasks, dataset)
    healthy = {ours: _healthy_among_diseases(ours, theirs) for ours, theirs in pairs}
    places = {
        ours: _match_classes(theirs if healthy[ours] else ours, theirs, by_positive, dataset.name, classifier.tasks)
        for ours, theirs in pairs
    }
    same_audio = classifier.description.get("audio_fingerprint") == audio_fingerprint(dataset.without_annotations())
    if (same_audio or classifier.was_trained_on(dataset)) and any(dataset.infos[i].fold != "test" for i in indices):
        raise InputError(f"{dataset.name}: the run was trained on these recordings; its metrics.json has fair scores")
    if isinstance(classifier, LoadedRun) and classifier.embeddings:
        classifier.embeddings.match_dataset(dataset)
        classifier.embeddings.require(dataset.infos[index].name for index in indices)
    subjects = by_subject(dataset.infos, indices)
    answers = [
        (dataset.infos[rows[0]], classifier.predict(*(dataset.recordings[row] for row in rows)))
        for rows in tqdm.tqdm(subjects, unit="subject", disable=None)
    ]
    tables = []
    for task, theirs in pairs:
        scored = [
            (info, by_task[task.name])
            for info, by_task in answers
            if theirs.name in info.labels and task.name in by_task
        ]
        if not scored:
            continue
        infos, decisions = zip(*scored, strict=True)
        place = places[task]
        if healthy[task]:
            task, decisions = theirs, tuple(_as_two_classes(one, healthy[task], theirs) for one in decisions)
        labels, guesses = [info.labels[theirs.name] for info in infos], [one.prediction for one in decisions]
        if not task.is_numeric:
            labels, guesses = [place[label] for label in labels], list(map(task.classes.index, guesses))
        if by_positive and theirs.positive:
            task = dataclasses.replace(task, positive=task.classes[place[theirs.positive]])
        probabilities = np.array([list(decision.probabilities.values()) for decision in decisions])
        tables.append(Predictions.from_records(task, infos, labels, guesses, probabilities))
    if not tables:
        raise InputError(f"{dataset.name}: none of these recordings has a label for a task of the run")
    return tables


def leak_warnings(classifier: Classifier | None, dataset: Dataset, indices: Sequence[int]) -> list[str]:
    """Warns if a run or its ancestors, or without a run the shipped model, was trained on any of these recordings."""
    uses = [(indices, DEVELOPMENT_FOLDS)]
    if classifier is None:
        return shipped_data.leak_warnings(dataset, uses, FINDINGS_MODEL)
    if isinstance(classifier, LoadedRun) and classifier.bundle and classifier.is_shipped:
        return shipped_data.leak_warnings(dataset, uses, classifier.bundle.name)
    lineage = leaks.lineage(classifier.network.system, classifier.description)
    models = {s.front_end.shipped_model for s in lineage if isinstance(s, ProbeSystem) and not s.reads_embeddings}
    models |= {MURMUR_MODEL for system in lineage if isinstance(system, MurmurSystem) and system.fine_tune != "no"}
    texts = (text for model in sorted(models) for text in shipped_data.leak_warnings(dataset, uses, model))
    warnings = list(dict.fromkeys(texts))
    if isinstance(system := classifier.network.system, SegmentingSystem):
        warnings += system.segmenter_warnings(dataset, indices)
    if seen := set().union(*leaks.seen_by(classifier, dataset.recordings, indices).values()):
        example = dataset.infos[min(seen)].name
        warnings.append(f"the run was trained on {len(seen)} of these recordings, such as {example}; the scores leak")
    if not all(classifier.trained_on.values()):
        warning = "the model does not record what it was trained on, so any of these recordings may leak"
        if named := leaks.folds_by_name(classifier, dataset, indices):
            example = dataset.infos[min(named)].name
            warning += f"; {len(named)} have the names of recordings that it was trained on, such as {example}"
        warnings.append(warning + ". Its run folder may have a record" * classifier.path.is_file())
    return warnings + [UNRECORDED_START] * has_unrecorded_start(classifier.description)


def warn_of_leaks(classifier: Classifier, recordings: Sequence[Recording]) -> None:
    """Logs `leak_warnings` for recordings that are not part of a data set."""
    dataset = Dataset("given", (), [recording.info for recording in recordings], recordings, "given")
    for warning in leak_warnings(classifier, dataset, range(len(recordings))):
        _log.warning("warning: %s", warning)


def run_splits(classifier: Classifier, dataset: Dataset) -> tuple[Dataset, list[Split]]:
    """Returns the data and splits that the run was trained with, and logs any warning that those splits leak."""
    dataset, splits = classifier.splits(leaks.with_inherited_folds(dataset, classifier.description))
    for warning in leaks.split_warnings(classifier.network.system, classifier.description, dataset, splits):
        _log.warning("warning: %s", warning)
    return dataset, splits


def _match_tasks(tasks: Sequence[Task], dataset: Dataset) -> list[tuple[Task, Task]]:
    pairs = [(ours, theirs) for ours in tasks for theirs in dataset.tasks if ours.name == theirs.name]
    if not pairs and len(primary_tasks(tasks)) == len(primary_tasks(dataset.tasks)) == 1:
        pairs = [(tasks[0], dataset.tasks[0])]
    if not pairs or any(ours.is_numeric != theirs.is_numeric for ours, theirs in pairs):
        ours, theirs = (
            ", ".join(task.name + " (a number)" * task.is_numeric for task in side) for side in (tasks, dataset.tasks)
        )
        raise InputError(
            f"{dataset.name}: its tasks are {theirs}, and the run's are {ours}; see --targets and --numeric_targets"
            + mapping_advice(tasks, dataset.tasks[0])
        )
    return pairs


def _healthy_among_diseases(ours: Task, theirs: Task) -> str:
    """Returns the run's healthy class if its other classes together match the data's positive class."""
    healthy, known = list(filter(is_healthy, ours.classes)), {c.casefold() for c in ours.classes}
    is_screening = len(theirs.classes) == 2 and any(is_healthy(c) and c != theirs.positive for c in theirs.classes)
    is_new = theirs.positive and theirs.positive.casefold() not in known
    return healthy[0] if not ours.positive and len(healthy) == 1 and is_screening and is_new else ""


def _as_two_classes(decision: Decision, healthy: str, task: Task) -> Decision:
    (negative,), p = set(task.classes) - {task.positive}, decision.probabilities[healthy]
    probabilities = {name: p if name == negative else 1 - p for name in task.classes}
    return Decision(negative if decision.prediction == healthy else task.positive, probabilities)


def _match_classes(ours: Task, theirs: Task, by_positive: bool, name: str, tasks: Sequence[Task]) -> dict[str, int]:
    known = [c.casefold() for c in ours.classes]
    unknown = [other for other in theirs.classes if other.casefold() not in known]
    if not unknown:
        return {other: known.index(other.casefold()) for other in theirs.classes}
    if set(known) == set(DIAGNOSIS.classes) and not theirs.positive and sum(map(is_healthy, theirs.classes)) == 1:
        return {other: known.index("normal" if is_healthy(other) else "abnormal") for other in theirs.classes}
    negatives = [c for c in ours.classes if c != ours.positive and (len(known) == 2 or is_healthy(c))]
    is_two_sided = by_positive or (len(theirs.classes) == 2 and any(map(is_healthy, theirs.classes)))
    if not (ours.positive and theirs.positive and len(negatives) == 1 and is_two_sided):
        raise InputError(
            f"{name}: the run knows {', '.join(ours.classes)}, and not {', '.join(unknown)}"
            + "; --positive_class names the one that stands for its positive class" * (name == "folder")
            + mapping_advice(tasks, theirs)
        )
    return {c: ours.classes.index(ours.positive if c == theirs.positive else negatives[0]) for c in theirs.classes}
