"""Other splits of the same data: new folds for `--fold_seed`, and fewer training patients for `--training_share`."""

import collections
import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from hsjax.data import Dataset, RecordInfo, Task
from hsjax.data.records import DEVELOPMENT_FOLDS
from hsjax.data.stratify import shuffle_key, split_by_strata
from hsjax.training.splits.protocols import Split, primary_tasks

_SPLIT_BY_GROUPS = "simulated", "cinc2016", "circor2022"  # Their folds keep nothing together but their groups.


def new_folds(dataset: Dataset, fold_seed: int) -> dict[str, str]:
    """Returns the fold of each group of folds 0-4 under a fold seed. The usual split, 0, moves none."""
    infos = [info for info in dataset.infos if info.fold in DEVELOPMENT_FOLDS]
    return split_by_strata(infos, dataset.tasks, fold_seed) if fold_seed and infos else {}


def given_folds_warning(dataset: Dataset) -> list[str]:
    """Warns if a new split would undo folds that somebody chose."""
    warning = (
        "--fold_seed and --repeats replace the folds that came with the data. If those kept similar recordings "
        "together that the patients or groups do not, the scores leak"
    )
    return [warning] * (dataset.has_own_folds and dataset.name not in _SPLIT_BY_GROUPS)


def with_training_share(dataset: Dataset, split: Split, share: float, seed: int) -> Split:
    """Keeps a stratified share of the groups that train, and of those that validate. A larger share only adds to it."""

    def kept(indices: np.ndarray) -> np.ndarray:
        infos = [dataset.infos[index] for index in indices]
        order, n_needed = _nested_order(infos, primary_tasks(dataset.tasks), seed)
        groups = set(order[: max(math.ceil(share * len(order) - 1e-9), n_needed)])
        return indices[np.array([info.group in groups for info in infos], bool)]

    return (
        split if share == 1 else dataclasses.replace(split, train=kept(split.train), validation=kept(split.validation))
    )


def _nested_order(infos: Sequence[RecordInfo], tasks: Sequence[Task], seed: int) -> tuple[list[str], int]:
    """Orders the groups so that every beginning is stratified. Also counts the first ones, which hold every class."""
    classes: dict[str, set[tuple[str, str]]] = collections.defaultdict(set)
    for info in infos:
        known = [task for task in tasks if task.name in info.labels]
        classes[info.group] |= {(task.name, "" if task.is_numeric else info.labels[task.name]) for task in known}
    strata: dict[frozenset[tuple[str, str]], list[str]] = collections.defaultdict(list)
    for group in sorted(classes, key=lambda group: shuffle_key(f"{seed} share {group}")):
        strata[frozenset(classes[group])].append(group)
    numbers = {i.group: i.labels[t.name] for t in tasks[::-1] if t.is_numeric for i in infos if t.name in i.labels}
    rng, places = np.random.default_rng(seed), dict[str, float]()
    for groups in strata.values():
        positions = (np.arange(len(groups)) + rng.uniform()) / len(groups)
        if numbers:  # Steps of the golden ratio cover the range of the values evenly, however few are taken.
            by_value = sorted(groups, key=lambda group: numbers.get(group, 0))
            steps = (rng.uniform() + np.arange(len(groups)) * (5**0.5 - 1) / 2) % 1
            groups = [by_value[rank] for rank in steps.argsort().argsort()]
        places |= dict(zip(groups, positions, strict=True))
    first, rest, found = list[str](), list[str](), set[tuple[str, str]]()
    for group in sorted(places, key=places.__getitem__):
        (rest if classes[group] <= found else first).append(group)
        found |= classes[group]
    return first + rest, len(first)
