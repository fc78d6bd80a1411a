"""Simulated data sets, labelled like the real ones."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from hsjax.compat.fingerprints import simulated_fingerprint
from hsjax.data.dataset import Dataset
from hsjax.data.records import (
    DEVELOPMENT_FOLDS,
    DIAGNOSIS,
    MURMUR,
    OUTCOME,
    VALVE,
    RecordInfo,
    Recording,
    Task,
)
from hsjax.data.simulator import MURMURS, simulate

_TASKS: dict[str, tuple[Task, ...]] = {"diagnosis": (DIAGNOSIS,), "valve": (VALVE,), "murmur": (MURMUR, OUTCOME)}
_MURMUR_OF_CLASS = {"AS": "ejection", "MR": "holosystolic", "MS": "rumble", "MVP": "late_systolic"}
_SNR_OF_SOURCE = {"quiet": 30.0, "ward": 22.0, "field": 17.0}
_FOLDS = (*DEVELOPMENT_FOLDS, "test")


def simulated_dataset(task: str = "diagnosis", *, n_subjects: int = 180, seconds: float = 6.0) -> Dataset:
    """Simulates a balanced data set from three sources. `task` is "diagnosis", "valve" or "murmur"."""
    recordings = [recording for number in range(n_subjects) for recording in _subject(_TASKS[task][0], number, seconds)]
    infos = [recording.info for recording in recordings]
    return Dataset("simulated", _TASKS[task], infos, recordings, simulated_fingerprint(recordings))


def _subject(task: Task, number: int, seconds: float) -> Iterator[Recording]:
    rng = np.random.default_rng(number)
    rest, label_index = divmod(number, len(task.classes))
    rest, fold_index = divmod(rest, len(_FOLDS))
    label, name = task.classes[label_index], f"s{number:04d}"
    source = list(_SNR_OF_SOURCE)[(rest + fold_index) % len(_SNR_OF_SOURCE)]
    murmur = str(rng.choice(list(MURMURS))) if label == task.positive else _MURMUR_OF_CLASS.get(label)
    labels = {task.name: label}
    if task is MURMUR:
        labels[OUTCOME.name] = "Normal" if label == "Absent" else "Abnormal"
    heart_rate = rng.uniform(55, 120)
    for index, site in enumerate(("AV", "MV") if task is MURMUR else ("",)):
        recording = simulate(
            2 * number + index,
            seconds=seconds,
            heart_rate=heart_rate,
            murmur=murmur,
            murmur_level=rng.uniform(0.1, 0.35),
            snr_db=5.0 if label == "Unknown" else _SNR_OF_SOURCE[source],
        )
        info = RecordInfo(name + site, name, labels, name, _FOLDS[fold_index], source, site, audible=murmur is not None)
        yield dataclasses.replace(recording, info=info)
