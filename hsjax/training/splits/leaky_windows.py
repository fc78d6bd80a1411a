"""The data set of `--protocol=windows`, in which each window passes for a recording of its own."""

import collections
import dataclasses
import functools

import numpy as np

from hsjax.compat.fingerprints import windows_protocol_fingerprint
from hsjax.data import Dataset, Recording
from hsjax.data.records import DEVELOPMENT_FOLDS, LazyRecordings
from hsjax.errors import InputError
from hsjax.training.inputs.front_ends import window_starts
from hsjax.training.options import RunConfig
from hsjax.training.splits.protocols import Split, make_splits
from hsjax.training.splits.tasks import with_chosen_tasks
from hsjax.training.system import FrontEnd, System

_DEFAULT_SECONDS = 5.0  # For a front end that takes whole recordings.


def split_data(system: System, run: RunConfig, dataset: Dataset) -> tuple[Dataset, list[Split]]:
    """Returns the data set as the protocol sees it, and all of its splits."""
    dataset = with_chosen_tasks(system, run, dataset)
    if run.protocol == "windows":
        dataset = balanced_windows(dataset, system.front_end, run.seed)
    return dataset, make_splits(dataset, run, system.paper_split)


def balanced_windows(dataset: Dataset, front_end: FrontEnd, seed: int) -> Dataset:
    """Cuts folds 0-4 as the front end would, and keeps a random sample of each class, as large as the smallest class.

    A window is named `<record>@<start in seconds>`. It keeps its recording's group, which intervals resample whole.
    """
    if dataset.tasks[0].is_numeric:
        raise InputError("--protocol=windows balances the classes of the first task, which here is a regression")
    task, seconds = dataset.tasks[0].name, front_end.window_seconds or _DEFAULT_SECONDS
    by_class: dict[str, list[tuple[int, float]]] = collections.defaultdict(list)
    for index, info in enumerate(dataset.infos):
        if info.fold in DEVELOPMENT_FOLDS and task in info.labels:
            recording = dataset.recordings[index]
            starts = window_starts(front_end, len(recording.audio), round(seconds * recording.sample_rate))
            by_class[info.labels[task]] += [(index, start / recording.sample_rate) for start in starts]
    if not by_class:
        raise InputError(f"{dataset.name}: no labelled recording belongs to folds 0-4")
    rng, count = np.random.default_rng(seed), min(map(len, by_class.values()))
    chosen = sorted(cuts[at] for _, cuts in sorted(by_class.items()) for at in rng.permutation(len(cuts))[:count])
    names = [f"{dataset.infos[index].name}@{round(start, 4):.10g}" for index, start in chosen]
    infos = [dataclasses.replace(dataset.infos[i], name=n, subject=n) for (i, _), n in zip(chosen, names, strict=True)]
    read = functools.lru_cache(maxsize=2)(dataset.recordings.__getitem__)

    def window(number: int) -> Recording:
        index, start = chosen[number]
        whole = read(index)
        first = round(start * whole.sample_rate)
        span = slice(first, first + round(seconds * whole.sample_rate))
        rows = whole.segments - np.array([start, start, 0], np.float32)
        rows = rows[(rows[:, 1] > 0) & (rows[:, 0] < seconds)]
        channels = {name: x[span] for name, x in whole.channels.items()}
        return Recording(infos[number], whole.audio[span], whole.sample_rate, rows, whole.ecg[span], channels=channels)

    fingerprint = windows_protocol_fingerprint(dataset, names, seconds)
    windows = LazyRecordings(window, range(len(infos)))
    return Dataset(
        dataset.name,
        dataset.tasks,
        infos,
        windows,
        fingerprint,
        covariates=dataset.covariates,
        subgroups=dataset.subgroups,
        spellings=dataset.spellings,
    )
