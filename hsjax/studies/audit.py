"""Checks of a data set to make before anyone trains on it."""

import collections
import dataclasses
import shlex
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import tqdm

from hsjax.data import DataConfig, Dataset, RecordInfo, Task, load_dataset, subgroup_values
from hsjax.data.catalog import load_labelling
from hsjax.data.copies.matching import copies_in
from hsjax.data.folder import survey
from hsjax.data.records import DEVELOPMENT_FOLDS, PATIENT_PREFIX, by_subject, count_recordings
from hsjax.data.sheets.outliers import find_outliers
from hsjax.data.sheets.study import numbers_as_classes
from hsjax.evaluation.metrics import confusion_matrix
from hsjax.studies.confounders import predict_from_column

_MAX_LEAD_OVER_CHANCE = 0.1
_MOST_VALUES_SHOWN = 8
_COPIES_FOUND = (
    "a copy may escape if it is filtered, stretched at the same pitch, or over 15% faster or slower; "
    "one at another speed needs about 3 s"
)


@dataclasses.dataclass(frozen=True)
class Check:
    """The result of one check: its problems, facts that are not problems, and whether it could be made at all."""

    name: str
    problems: Sequence[str] = ()
    facts: Sequence[str] = ()
    is_checked: bool = True


_ONE_SOURCE = Check("Source alone as a predictor", facts=("there are not two sources",), is_checked=False)


def audit(config: DataConfig) -> list[Check]:
    """Runs every check. The audio and labels of a published data set's `test` fold are left alone."""
    return audit_with_manifest(config)[0]


def audit_with_manifest(config: DataConfig) -> tuple[list[Check], str]:
    """Runs every check, and also returns the manifest of the recordings that it checked."""
    if config.dataset != "folder":
        dataset = load_dataset(config).select(lambda info: info.fold in DEVELOPMENT_FOLDS)
        return audit_dataset(dataset, DEVELOPMENT_FOLDS), dataset.to_manifest()
    labelling = load_labelling(config)
    dataset, unusable, warnings = survey(
        labelling,
        positive_class=config.positive_class,
        file_rate=config.sample_rate,
        channel=config.channel,
        channels=config.channels,
    )
    positives = [f"the positive class of {t.name!r} is {t.positive!r}" for t in dataset.tasks if t.positive]
    facts = [*labelling.notes, count_recordings([info.group for info in dataset.infos]), *positives]
    return [
        Check("Labels", labelling.doubts, facts),
        Check("Unreadable files", unusable),
        Check("Channels and damage", warnings),
        Check("Labels without files", labelling.without_file),
        Check("Files without labels", [str(path) for path in labelling.without_label]),
        *audit_dataset(dataset, (*DEVELOPMENT_FOLDS, "test")),
    ], dataset.to_manifest()


def audit_dataset(dataset: Dataset, folds: Sequence[str]) -> list[Check]:
    """Checks the given folds for leaks, and each task for balance and for a source or column that gives it away."""
    used = [
        index for index, info in enumerate(dataset.infos) if info.fold in folds and (info.labels or not dataset.tasks)
    ]
    checks = [_shared_audio(dataset, used), _patients(dataset, used)]
    for task in dataset.tasks:
        rows = by_subject(dataset.infos, [index for index in used if task.name in dataset.infos[index].labels])
        subjects = [dataset.infos[indices[0]] for indices in rows]
        if task.is_numeric:
            found = [_spread(subjects, task.name), _source_alone_of_numbers(subjects, task.name)]
        else:
            found = [_balance(subjects, task, _counter(dataset, rows)), _source_alone(subjects, task.name)]
        if missing := len(by_subject(dataset.infos, used)) - len(subjects):
            found[0] = dataclasses.replace(found[0], facts=[*found[0].facts, f"no label: {missing}"])
        is_main = len(dataset.tasks) == 1 or (task is dataset.tasks[0] and dataset.name != "folder")
        checks += found if is_main else [dataclasses.replace(c, name=f"{c.name} ({task.name})") for c in found]
    if names := tuple(dict.fromkeys(dataset.covariates + dataset.subgroups)):
        subjects = [dataset.infos[rows[0]] for rows in by_subject(dataset.infos, used)]
        odd = [f"{n}: {line}" for n in names for line in _outliers({i.subject: i.columns.get(n) for i in subjects})]
        described = [_describe_column(subjects, name) for name in names]
        checks.append(Check("Covariates and subgroups", odd, described))
        checks.append(_columns_alone([dataset.infos[index] for index in used], names, dataset.tasks))
    return checks


def _columns_alone(infos: Sequence[RecordInfo], names: Sequence[str], tasks: Sequence[Task]) -> Check:
    """Checks how well each covariate and subgroup predicts each task."""
    facts, problems = [], []
    for name, task in ((name, task) for task in tasks for name in names if name != task.name):
        finding = predict_from_column(infos, name, task)
        line = f"{name} for {task.name}: {finding.text}"
        if finding.is_high:
            problems.append(
                f"{line}. A model can score well just by hearing this; to see what the sound adds, run `hsjax train "
                f"covariates --covariates={shlex.quote(name)}` on the same data, and compare the two runs"
            )
        else:
            facts.append(line)
    return Check("Each column alone as a predictor", problems, facts)


def _counter(dataset: Dataset, subjects: list[list[int]]) -> Callable[[Sequence[RecordInfo]], object]:
    """Returns a function that counts subjects: as recordings and patients for a user's folder, else as a number."""
    if dataset.name != "folder":
        return len
    groups = {dataset.infos[rows[0]].subject: [dataset.infos[row].group for row in rows] for rows in subjects}
    return lambda infos: count_recordings([group for info in infos for group in groups[info.subject]])


def _describe_column(subjects: list[RecordInfo], name: str) -> str:
    counts = sorted(collections.Counter(subgroup_values(subjects, name)).items())
    shown = ", ".join(f"{value} ({count})" for value, count in counts[:_MOST_VALUES_SHOWN])
    return f"{name}: {shown}" + f" and {len(counts) - _MOST_VALUES_SHOWN} more" * (len(counts) > _MOST_VALUES_SHOWN)


def _patients(dataset: Dataset, used: list[int]) -> Check:
    homes = collections.defaultdict(set)
    for index in used:
        homes[dataset.infos[index].group].add(dataset.infos[index].fold)
    spread = [f"{group} is in folds {', '.join(sorted(home))}" for group, home in homes.items() if len(home) > 1]
    unknown = sum(not group.startswith(PATIENT_PREFIX) for group in homes) if dataset.name == "folder" else 0
    facts = [f"{unknown} recordings have no patient; give a patient column or --patient_pattern"] * bool(unknown)
    return Check("Patients in several folds", spread, facts, is_checked=not unknown)


def _shared_audio(dataset: Dataset, used: list[int]) -> Check:
    problems, within = [], []
    recordings = (dataset.recordings[index] for index in tqdm.tqdm(used, desc="comparing", unit="rec", disable=None))
    for first, second, seconds, speed in copies_in(recordings):
        a, b = dataset.infos[used[first]], dataset.infos[used[second]]
        pair = f"{a.name} (fold {a.fold}) and {b.name} (fold {b.fold}) share {seconds:.1f} s"
        pair += f", the second at {speed:.2f} times the speed" * (abs(speed - 1) >= 0.005)
        agree = all(a.labels[task] == b.labels[task] for task in a.labels.keys() & b.labels.keys())
        if a.fold != b.fold or not agree:
            problems.append(pair if agree else f"{pair}, and have different labels")
        else:
            within.append(pair)
    facts = [_COPIES_FOUND, *[f"pairs within a fold: {len(within)}"] * bool(within), *within]
    return Check("Duplicate or overlapping audio across folds", problems, facts)


def _balance(subjects: list[RecordInfo], asked: Task, count: Callable[[Sequence[RecordInfo]], object]) -> Check:
    if message := numbers_as_classes(asked):
        return Check("Class balance", [message])
    facts, problems, folds, task = [], [], sorted({info.fold for info in subjects}), asked.name
    counts = collections.Counter((info.labels[task], info.fold) for info in subjects)
    classes = sorted({label for label, _ in counts})
    for label in classes:
        by_fold = [counts[label, fold] for fold in folds]
        of_class = [info for info in subjects if info.labels[task] == label]
        share = len(of_class) / len(subjects)
        facts.append(f"{label}: {count(of_class)} ({share:.0%}); by fold {' '.join(map(str, by_fold))}")
        if empty := [fold for fold in folds if not counts[label, fold]]:
            problems.append(f"{label} is missing from folds {', '.join(empty)}")
    if len(classes) < 2:
        problems.append("training needs two classes")
    return Check("Class balance", problems, facts)


def _source_alone(subjects: list[RecordInfo], task: str) -> Check:
    """Checks how well the source alone predicts the class.

    The guess for a source is the class that has the largest share of its subjects there, in the other folds.
    """
    if len({info.source for info in subjects}) < 2:
        return _ONE_SOURCE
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
    return _source_check(finding, accuracy - chance)


def _source_alone_of_numbers(subjects: list[RecordInfo], task: str) -> Check:
    """Checks how well the source alone predicts a number. The guess is the source's mean in the other folds."""
    values = np.array([info.labels[task] for info in subjects])
    sources, folds = np.array([info.source for info in subjects]), np.array([info.fold for info in subjects])
    if len(set(sources)) < 2 or not values.var():
        return _ONE_SOURCE
    guesses = np.full(len(values), values.mean())
    for source, fold in set(zip(sources, folds, strict=True)):
        if (others := (sources == source) & (folds != fold)).any():
            guesses[(sources == source) & (folds == fold)] = values[others].mean()
    explained = 1 - np.mean((values - guesses) ** 2) / values.var()
    return _source_check(f"R² {explained:.3f} with no audio, where chance is 0", explained)


def _source_check(finding: str, lead: float) -> Check:
    if lead > _MAX_LEAD_OVER_CHANCE:
        return Check(_ONE_SOURCE.name, [f"{finding}; read the per-source scores, and use --protocol=cross_source"])
    return Check(_ONE_SOURCE.name, facts=[finding])


def _spread(subjects: list[RecordInfo], task: str) -> Check:
    """Describes a numeric target, and checks it for codes for unknown and for values in another unit."""
    name, values = "Spread of the numbers", np.array([info.labels[task] for info in subjects])
    if len(set(values)) < 2:
        return Check(name, ["training needs two values"])
    folds = np.array([info.fold for info in subjects])
    medians = " ".join(f"{np.median(values[folds == fold]):g}" for fold in np.unique(folds))
    facts = [f"{len(values)} values from {values.min():g} to {values.max():g}; median by fold {medians}"]
    return Check(name, _outliers({info.subject: info.labels[task] for info in subjects}), facts)


def _outliers(values: Mapping[str, Any]) -> list[str]:
    """Returns a line for each suspect number among the subjects' values."""
    numbers = {subject: value for subject, value in values.items() if value is not None and not isinstance(value, str)}
    codes, far = find_outliers(numbers.values())
    lines = []
    for number in *codes, *far:
        first, *rest = (subject for subject, value in numbers.items() if value == number)
        who = f"{first} and {len(rest)} more have" if rest else f"{first} has"
        lines.append(f"{who} {number:.15g}, {'far from the others' if number in far else 'which looks like a code'}")
    return lines
