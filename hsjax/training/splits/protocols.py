"""The ways to split a data set. Only the `test` protocol ever touches the test fold."""

import collections
import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from hsjax.data import Dataset, Task
from hsjax.data.records import DEVELOPMENT_FOLDS
from hsjax.errors import InputError
from hsjax.training.options import RunConfig

FINAL = "final"  # The name of the model that is trained on all five folds.


@dataclasses.dataclass(frozen=True)
class RandomSplit:
    """A paper's own split: subjects are split at random, by class, into equal parts. Groups are ignored.

    Attributes:
        parts: Number of parts.
        test_parts: Parts that are scored.
        validation_parts: Parts that validate.
        rotations: Times that the roles move on by `test_parts`.
    """

    parts: int
    test_parts: int
    validation_parts: int
    rotations: int = 1


@dataclasses.dataclass(frozen=True, eq=False)
class Split:
    """Disjoint indices of recordings. Nothing is fitted or chosen on `held_out`."""

    name: str
    train: np.ndarray
    validation: np.ndarray
    held_out: np.ndarray


def make_splits(dataset: Dataset, run: RunConfig, paper_split: RandomSplit) -> list[Split]:
    """Returns every split of `run.protocol`."""
    folds, sources, groups, subjects = (
        np.array([getattr(info, name) for info in dataset.infos]) for name in ("fold", "source", "group", "subject")
    )
    labels = _strata(dataset)
    development = np.isin(folds, DEVELOPMENT_FOLDS) & (labels != "")

    def split(name: str, held_out: np.ndarray, validation: np.ndarray | None = None, *, grouped: bool = True) -> Split:
        rest = development & ~held_out
        if grouped:
            rest &= ~np.isin(groups, groups[held_out])  # One person can appear in two sources.
        if validation is None:
            validation = _validation_sample(groups, np.char.add(labels, sources), rest, run)
        parts = {"train on": rest & ~validation, "validate on": rest & validation, "score": held_out}
        for role, mask in parts.items():
            if not mask.any():
                raise InputError(f"{dataset.name}: fold {name} of protocol {run.protocol} has no recording to {role}")
        return Split(name, *map(np.flatnonzero, parts.values()))

    def paper() -> list[Split]:
        rank = _stratified_ranks(subjects, labels, development, run.seed)
        splits = []
        for turn in range(paper_split.rotations):
            part = np.where(development, (rank - turn * paper_split.test_parts) % paper_split.parts, np.inf)
            held_out = part < paper_split.test_parts
            validation = ~held_out & (part < paper_split.test_parts + paper_split.validation_parts)
            splits.append(split(str(turn), held_out, validation, grouped=False))
        return splits

    def leave_out(column: np.ndarray) -> list[Split]:
        return [split(str(value), development & (column == value)) for value in np.unique(column[development])]

    def next_fold_validates() -> list[Split]:
        names = np.unique(folds[development])
        pairs = zip(names, np.roll(names, -1), strict=True)
        return [split(str(a), development & (folds == a), folds == b) for a, b in pairs]

    if not development.any():
        raise InputError(f"{dataset.name}: no labelled recording belongs to folds 0-4")
    by_folds = next_fold_validates if run.validate_on == "fold" else lambda: leave_out(folds)
    protocols: dict[str, Callable[[], list[Split]]] = {
        "cv": by_folds,
        "final": by_folds,  # And then `final_split`.
        "cross_source": lambda: leave_out(sources),
        "paper": paper,
        "windows": paper,  # Of `balanced_windows`.
        "test": lambda: [split("test", (folds == "test") & (labels != ""))],
    }
    return protocols[run.protocol]()


def final_split(dataset: Dataset, run: RunConfig, *, validates: bool) -> Split:
    """Returns the split that holds nothing out. It sets validation groups aside only if the model needs them."""
    folds, sources, groups = (
        np.array([getattr(i, name) for i in dataset.infos]) for name in ("fold", "source", "group")
    )
    labels = _strata(dataset)
    used = np.isin(folds, DEVELOPMENT_FOLDS) & (labels != "")
    validation = _validation_sample(groups, np.char.add(labels, sources), used, run) & validates
    return Split(FINAL, np.flatnonzero(used & ~validation), np.flatnonzero(validation), np.zeros(0, int))


def select_splits(splits: Sequence[Split], names: Sequence[str]) -> list[Split]:
    """Returns the named splits, or all if none is named."""
    known = [split.name for split in splits]
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"no fold named {', '.join(unknown)}; this protocol has {', '.join(known)}")
    return [split for split in splits if not names or split.name in names]


def with_every_class(dataset: Dataset, split: Split) -> Split:
    """Moves a validation group to training for each class that training lacks. Any other split stays as it is."""
    classes: dict[str, set[tuple[str, str]]] = collections.defaultdict(set)
    for index in (*split.train, *split.validation):
        classes[dataset.infos[index].group] |= _classes_of(dataset, [index])
    train, validation = ({dataset.infos[index].group for index in part} for part in (split.train, split.validation))
    counts, moved = collections.Counter(name for group in train for name in classes[group]), set()
    for group in sorted(validation - train):
        if not all(counts[name] for name in classes[group]):
            counts.update(classes[group])
            moved.add(group)
    if moved and moved == validation:  # Something must validate, so a group that training can spare takes their place.
        spare = [group for group in sorted(train) if all(counts[name] > 1 for name in classes[group])]
        moved = {*moved, spare[0]} if spare else set()
    rest = np.union1d(split.train, split.validation)
    trains = np.isin(rest, split.train) ^ np.array([dataset.infos[index].group in moved for index in rest])
    return dataclasses.replace(split, train=rest[trains], validation=rest[~trains])


def untrained_classes(dataset: Dataset, splits: Sequence[Split]) -> list[str]:
    """Returns a message for each class that a fold validates on or scores, but cannot train on."""
    messages = []
    for split in splits:
        others = np.union1d(split.validation, split.held_out)
        for task, name in sorted(_classes_of(dataset, others) - _classes_of(dataset, split.train)):
            count = len({dataset.infos[i].group for i in others if dataset.infos[i].labels.get(task) == name})
            messages.append(
                f"{dataset.name}: fold {split.name} has no recording of the class {name!r} of {task!r} to train on, "
                f"since it holds out {'the only patient' if count == 1 else f'all {count} patients'} of that class"
            )
    return messages


def _classes_of(dataset: Dataset, indices: Sequence[int] | np.ndarray) -> set[tuple[str, str]]:
    tasks = [task.name for task in primary_tasks(dataset.tasks) if not task.is_numeric]
    rows = (dataset.infos[index].labels for index in indices)
    return {(task, labels[task]) for labels in rows for task in tasks if task in labels}


def primary_tasks(tasks: Sequence[Task]) -> list[Task]:
    """Returns the first task and any other primary one. A recording takes part if it has a label for one."""
    return [task for task in tasks if task is tasks[0] or task.is_primary]


def _strata(dataset: Dataset) -> np.ndarray:
    """Returns each recording's stratum: its labels joined as text, with quartiles for numbers, or "" without any."""
    columns = [] if dataset.tasks else [["unlabelled"] * len(dataset)]
    for task in primary_tasks(dataset.tasks):
        labels = [info.labels.get(task.name, "") for info in dataset.infos]
        if task.is_numeric:
            known = [x for x, info in zip(labels, dataset.infos, strict=True) if x != "" and info.fold != "test"]
            edges = np.quantile(known or [0], [0.25, 0.5, 0.75])
            labels = [label if label == "" else str(np.searchsorted(edges, label)) for label in labels]
        columns.append(labels)
    return np.array(["|".join(row) if any(row) else "" for row in zip(*columns, strict=True)])


def _validation_sample(groups: np.ndarray, strata: np.ndarray, among: np.ndarray, run: RunConfig) -> np.ndarray:
    rank, share = _stratified_ranks(groups, strata, among, run.seed), run.validation_fraction
    return among & (np.ceil((rank + 1) * share - 1e-9) > np.ceil(rank * share - 1e-9))


def _stratified_ranks(units: np.ndarray, strata: np.ndarray, among: np.ndarray, seed: int) -> np.ndarray:
    """Numbers the units in random order, one stratum after another, so that every n-th makes a stratified sample."""
    by_stratum = collections.defaultdict(list)
    for unit, stratum in sorted(dict(zip(units[among], strata[among], strict=True)).items()):
        by_stratum[stratum].append(unit)
    rng = np.random.default_rng(seed)
    order = [unit for stratum in sorted(by_stratum) for unit in rng.permutation(by_stratum[stratum])]
    rank = {unit: number for number, unit in enumerate(order)}
    return np.array([rank.get(unit, -1) for unit in units])
