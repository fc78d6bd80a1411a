"""Simulated data sets: in memory and labelled like the published ones, or in a folder like a user's study."""

import dataclasses
import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy

from hsjax.compat.fingerprints import simulated_fingerprint_fields
from hsjax.data.dataset import Dataset
from hsjax.data.records import DEVELOPMENT_FOLDS, DIAGNOSIS, MURMUR, OUTCOME, VALVE, RecordInfo, Recording, Task
from hsjax.data.simulator import MURMURS, simulate
from hsjax.errors import InputError, require
from hsjax.io.storage import atomic
from hsjax.io.text import format_csv

_TASKS: dict[str, tuple[Task, ...]] = {"diagnosis": (DIAGNOSIS,), "valve": (VALVE,), "murmur": (MURMUR, OUTCOME)}
_MURMUR_OF_CLASS = {"AS": "ejection", "MR": "holosystolic", "MS": "rumble", "MVP": "late_systolic"}
_SNR_OF_SOURCE = {"quiet": 30.0, "ward": 22.0, "field": 17.0}
_FOLDS = (*DEVELOPMENT_FOLDS, "test")
_STUDY_SITES = "AV", "MV"
_STUDY_MURMURS = "holosystolic", "ejection", "late_systolic", "early_diastolic"
_STUDY_FINDINGS = {
    "Systolic": ("holosystolic", "ejection", "late_systolic"),
    "Diastolic": ("early_diastolic",),
    "Regurgitation": ("holosystolic", "late_systolic", "early_diastolic"),
}
_STUDY_RATE, _STUDY_SECONDS = 4000, 6.0
_OTHER_SITE_NOISE_DB, _OTHER_STETHOSCOPE_HZ = 4.0, 250


def simulated_dataset(task: str = "diagnosis", *, n_subjects: int = 180, seconds: float = 6.0) -> Dataset:
    """Simulates a balanced data set from three sources. `task` is "diagnosis", "valve" or "murmur"."""
    recordings = [recording for number in range(n_subjects) for recording in _subject(_TASKS[task][0], number, seconds)]
    infos = [recording.info for recording in recordings]
    return Dataset("simulated", _TASKS[task], infos, recordings, **simulated_fingerprint_fields(recordings))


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


def write_simulated_study(
    folder: Path, *, n_patients: int, seed: int = 0, murmur_gain: float = 1.0, site: int = 1
) -> int:
    """Writes WAV files, `labels.csv`, `patients.csv`, and the `<patient>.txt` files that `hsjax challenge` reads.

    Returns the number of recordings. The folder must be new, empty, or hold only this same study. Any `site` but the
    first has other patients, a duller stethoscope and more noise.
    """
    soundfile = require("soundfile", "writing WAV files")
    files, rows = {}, [["file", "label", "patient", "source", *_STUDY_FINDINGS, "Heart_rate"]]
    people = [["patient", "Age", "Sex"]]
    is_first = site == 1
    seeds = (seed, [seed, 1]) if is_first else ([seed, 2, site], [seed, 3, site])
    rng, details = np.random.default_rng(seeds[0]), np.random.default_rng(seeds[1])
    for number in range(n_patients):
        patient, (pair, has_murmur) = f"sim{number + 1 + 10_000 * (site - 1):03d}", divmod(number, 2)
        source, heart_rate = list(_SNR_OF_SOURCE)[pair // len(_STUDY_MURMURS) % 2], rng.uniform(55, 110)
        murmur = _STUDY_MURMURS[pair % len(_STUDY_MURMURS)] if has_murmur else None
        findings = [*(str(int(murmur in murmurs)) for murmurs in _STUDY_FINDINGS.values()), f"{heart_rate:.0f}"]
        age, sex = details.integers(20, 76) + 10 * has_murmur, details.choice(["female", "male"])
        people.append([patient, str(age), str(sex)])
        lines = [f"{patient} {len(_STUDY_SITES)} {_STUDY_RATE}"]
        for point in _STUDY_SITES:
            recording = simulate(
                int(rng.integers(2**31)),
                seconds=_STUDY_SECONDS,
                sample_rate=_STUDY_RATE,
                heart_rate=heart_rate,
                murmur=murmur,
                murmur_level=murmur_gain * rng.uniform(0.1, 0.25),
                snr_db=_SNR_OF_SOURCE[source] - (0 if is_first else _OTHER_SITE_NOISE_DB),
            )
            audio = (
                recording.audio
                if is_first
                else scipy.signal.sosfilt(
                    scipy.signal.butter(2, _OTHER_STETHOSCOPE_HZ, fs=_STUDY_RATE, output="sos"), recording.audio
                )
            )
            name, content = f"{patient}_{point}.wav", io.BytesIO()
            soundfile.write(content, audio, _STUDY_RATE, format="WAV")
            files[name] = content.getvalue()
            rows.append([name, "murmur" if has_murmur else "normal", patient, source, *findings])
            lines.append(f"{point} {name}")
        files[f"{patient}.txt"] = "".join(f"{line}\n" for line in lines).encode()
    files["labels.csv"], files["patients.csv"] = format_csv(rows).encode(), format_csv(people).encode()

    same = {*files.items(), ("labels.csv", format_csv(row[:4] for row in rows).encode())}  # Also as first released.
    if folder.is_file() or any(not p.is_file() or (p.name, p.read_bytes()) not in same for p in folder.glob("[!.]*")):
        raise InputError(f"{folder}: holds other files; choose a new or empty folder")
    for name, data in files.items():
        with atomic(folder / name) as scratch:
            scratch.write_bytes(data)
    return len(rows) - 1
