"""Checks of a data set that are worth making before anyone trains on it."""

import collections
import dataclasses
from collections.abc import Sequence

import numpy as np
import tqdm

from hsjax.data import DataConfig, Dataset, RecordInfo, load_dataset
from hsjax.data.catalog import load_labelling
from hsjax.data.folder import survey
from hsjax.data.overlap import find_overlaps
from hsjax.data.records import DEVELOPMENT_FOLDS, PATIENT_PREFIX, by_subject, count_recordings
from hsjax.evaluation.metrics import confusion_matrix

_TELLING_MARGIN = 0.1  # Above chance.


@dataclasses.dataclass(frozen=True)
class Check:
    """One check: the faults that it found, and facts to weigh that are no faults. Not all can always be made."""

    name: str
    problems: Sequence[str] = ()
    facts: Sequence[str] = ()
    is_checked: bool = True


def audit(config: DataConfig) -> list[Check]:
    """Runs every check. The audio and labels of a published data set's `test` fold are left alone."""
    if config.dataset != "folder":
        return audit_dataset(load_dataset(config), DEVELOPMENT_FOLDS)
    labelling = load_labelling(config)
    dataset, unusable = survey(labelling, positive_class=config.positive_class, file_rate=config.sample_rate)
    return [
        Check("Labels", labelling.doubts, [*labelling.notes, count_recordings([i.group for i in dataset.infos])]),
        Check("Unreadable files", unusable),
        Check("Labels without files", labelling.without_file),
        Check("Files without labels", [str(path) for path in labelling.without_label]),
        *audit_dataset(dataset, (*DEVELOPMENT_FOLDS, "test")),
    ]


def audit_dataset(dataset: Dataset, folds: Sequence[str]) -> list[Check]:
    """Checks the given folds for leaks between them, for balance, and for a source that gives the label away."""
    task = dataset.tasks[0].name
    used = [index for index, info in enumerate(dataset.infos) if info.fold in folds and task in info.labels]
    subjects = [dataset.infos[rows[0]] for rows in by_subject(dataset.infos, used)]
    return [
        _shared_audio(dataset, used),
        _patients(dataset, used),
        _balance(subjects, task, dataset.name == "folder"),
        _source_alone(subjects, task),
    ]


def _patients(dataset: Dataset, used: list[int]) -> Check:
    homes = collections.defaultdict(set)
    for index in used:
        homes[dataset.infos[index].group].add(dataset.infos[index].fold)
    spread = [f"{group} is in folds {', '.join(sorted(home))}" for group, home in homes.items() if len(home) > 1]
    unknown = sum(not group.startswith(PATIENT_PREFIX) for group in homes) if dataset.name == "folder" else 0
    facts = [f"{unknown} recordings have no patient; give a patient column or --patient_pattern"] * bool(unknown)
    return Check("Patients in several folds", spread, facts, is_checked=not unknown)


def _shared_audio(dataset: Dataset, used: list[int]) -> Check:
    problems, within = [], 0
    recordings = (dataset.recordings[index] for index in tqdm.tqdm(used, desc="comparing", unit="rec", disable=None))
    for first, second, seconds in find_overlaps(recordings):
        a, b = dataset.infos[used[first]], dataset.infos[used[second]]
        pair = f"{a.name} (fold {a.fold}) and {b.name} (fold {b.fold}) share {seconds:.1f} s"
        if a.fold != b.fold or a.labels != b.labels:
            problems.append(pair if a.labels == b.labels else f"{pair}, and have different labels")
        else:
            within += 1
    return Check(
        "Duplicate or overlapping audio across folds", problems, [f"pairs within a fold: {within}"] * bool(within)
    )


def _balance(subjects: list[RecordInfo], task: str, is_folder: bool) -> Check:
    facts, problems, folds = [], [], sorted({info.fold for info in subjects})
    counts = collections.Counter((info.labels[task], info.fold) for info in subjects)
    classes = sorted({label for label, _ in counts})
    for label in classes:
        by_fold = [counts[label, fold] for fold in folds]
        groups = [info.group for info in subjects if info.labels[task] == label]
        count = count_recordings(groups) if is_folder else len(groups)
        facts.append(f"{label}: {count} ({len(groups) / len(subjects):.0%}); by fold {' '.join(map(str, by_fold))}")
        if empty := [fold for fold in folds if not counts[label, fold]]:
            problems.append(f"{label} is missing from folds {', '.join(empty)}")
    if len(classes) < 2:
        problems.append("training needs two classes")
    return Check("Class balance", problems, facts)


def _source_alone(subjects: list[RecordInfo], task: str) -> Check:
    """Gives each source the class that is most concentrated in it, judged on the other folds."""
    name = "Source alone as a predictor"
    if len({info.source for info in subjects}) < 2:
        return Check(name, facts=["there are not two sources"], is_checked=False)
    classes, labels = np.unique([info.labels[task] for info in subjects], return_inverse=True)
    sources, folds = (
        np.unique([i.source for i in subjects], return_inverse=True)[1],
        np.array([i.fold for i in subjects]),
    )
    guesses = np.zeros_like(labels)
    for fold in np.unique(folds):
        counts = np.zeros((sources.max() + 1, len(classes)))
        np.add.at(counts, (sources[folds != fold], labels[folds != fold]), 1)
        guesses[folds == fold] = (counts / np.maximum(counts.sum(axis=0), 1)).argmax(axis=1)[sources[folds == fold]]
    confusion = confusion_matrix(labels, guesses, len(classes))
    accuracy, chance = (confusion.diagonal() / confusion.sum(axis=1)).mean(), 1 / len(classes)
    finding = f"balanced accuracy {accuracy:.3f} with no audio, where chance is {chance:.3f}"
    if accuracy > chance + _TELLING_MARGIN:
        return Check(name, [f"{finding}; read the per-source scores, and use --protocol=cross_source"])
    return Check(name, facts=[finding])
