"""Splitting a user's recordings into folds that keep each patient together and spread every task's labels evenly."""

import collections
import dataclasses
import hashlib
from collections.abc import Sequence

import numpy as np

from hsjax.data.records import DEVELOPMENT_FOLDS, RecordInfo, Task

_QUANTILES = 0.2, 0.4, 0.6, 0.8
_LEAST_SOURCE = 20  # Groups.
_MOST_GROUPS_TO_SWAP, _SWAP_ROUNDS = 2000, 5  # More groups are even enough without swaps.


def with_folds(infos: Sequence[RecordInfo], tasks: Sequence[Task]) -> list[RecordInfo]:
    """Gives a fold to each recording that has none. The order of the recordings has no effect."""
    rest = [info for info in infos if not info.fold]
    if not rest:
        return list(infos)
    is_single = len(tasks) == 1 and not tasks[0].is_numeric
    folds = _split_by_class(rest, tasks[0].name) if is_single else split_by_strata(rest, tasks)
    return [info if info.fold else dataclasses.replace(info, fold=folds[info.group]) for info in infos]


def shuffle_key(group: str) -> bytes:
    """Sorts groups into an order that looks random, and is the same on every machine."""
    return hashlib.sha256(group.encode()).digest()


def _split_by_class(infos: Sequence[RecordInfo], task: str) -> dict[str, str]:
    """Gives each group, the largest first, to the fold that has the least of its classes."""
    classes = sorted({info.labels[task] for info in infos})
    counts: dict[str, np.ndarray] = collections.defaultdict(lambda: np.zeros(len(classes)))
    for info in infos:
        counts[info.group][classes.index(info.labels[task])] += 1
    totals, held, folds = sum(counts.values()), np.zeros((len(DEVELOPMENT_FOLDS), len(classes))), {}
    for group in sorted(counts, key=lambda name: (-counts[name].sum(), shuffle_key(name))):
        fold = np.lexsort((held.sum(axis=1), held @ (counts[group] / totals**2)))[0]
        held[fold] += counts[group]
        folds[group] = DEVELOPMENT_FOLDS[fold]
    return folds


def split_by_strata(infos: Sequence[RecordInfo], tasks: Sequence[Task], seed: int = 0) -> dict[str, str]:
    """Gives each group a fold, so that every stratum is spread evenly over the folds.

    It lowers the chi-square of groups by fold and stratum: greedily from the rarest, and then by swapping pairs.
    The arithmetic is in integers, so that every machine breaks a tie in the same way. A `seed` other than 0 gives
    another split, which also spreads the sources.
    """
    groups = sorted({info.group for info in infos}, key=lambda name: shuffle_key(f"{seed} {name}" if seed else name))
    has = _strata(infos, tasks, groups)
    has = np.hstack([has, _sources(infos, groups)]) if seed else has
    weights = 10**6 // has.sum(axis=0)
    held, folds = np.zeros((len(DEVELOPMENT_FOLDS), has.shape[1]), np.int64), np.zeros(len(groups), int)
    for i in np.argsort(-(has * weights).max(axis=1), kind="stable"):
        folds[i] = np.argmin(held @ (has[i] * weights))
        held[folds[i]] += has[i]
    for _ in range(_SWAP_ROUNDS if len(groups) <= _MOST_GROUPS_TO_SWAP else 0):
        before = folds.copy()
        for i in range(len(groups)):
            gained = has - has[i]
            change = (gained * (held[folds[i]] - held[folds] + gained)) @ weights
            if change[j := int(np.argmin(change))] < 0:
                held[folds[i]] += gained[j]
                held[folds[j]] -= gained[j]
                folds[[i, j]] = folds[[j, i]]
        if (folds == before).all():
            break
    return {group: DEVELOPMENT_FOLDS[fold] for group, fold in zip(groups, folds, strict=True)}


def _sources(infos: Sequence[RecordInfo], groups: Sequence[str]) -> np.ndarray:
    """Returns `(groups, sources)` of 0 and 1, for the sources that are large enough not to outweigh a class."""
    of_group = {info.group: info.source for info in sorted(infos, key=lambda info: info.source)}
    sources = np.array([of_group[group] for group in groups])
    names, counts = np.unique(sources, return_counts=True)
    return (sources[:, None] == names[counts >= _LEAST_SOURCE]).astype(np.int64)


def _strata(infos: Sequence[RecordInfo], tasks: Sequence[Task], groups: Sequence[str]) -> np.ndarray:
    """Returns `(groups, strata)` of 0 and 1. A stratum is everyone, a class, or a fifth of a task's numbers."""
    groups_in: dict[tuple[str, str], set[str]] = collections.defaultdict(set, {("", ""): set(groups)})
    for task in tasks:
        labels = {(info.group, info.labels[task.name]) for info in infos if task.name in info.labels}
        numbers = [label for _, label in labels if task.is_numeric]
        edges = np.quantile(numbers or [0], _QUANTILES, method="lower")
        for group, label in labels:
            groups_in[task.name, str(np.searchsorted(edges, label)) if task.is_numeric else label].add(group)
    return np.array([[group in groups_in[stratum] for stratum in sorted(groups_in)] for group in groups], np.int64)
