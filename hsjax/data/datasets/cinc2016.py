"""The PhysioNet/CinC Challenge 2016 training set.

A `REFERENCE.csv` may be UTF-8 or UTF-16, with any line ends, and with commas, semicolons or tabs.
"""

import csv
import dataclasses
import functools
import logging
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy

from hsjax.compat.fingerprints import RELEASED_FOLDS
from hsjax.data.datasets.builder import HeartSoundBuilder
from hsjax.data.datasets.fold_tables import fold_table
from hsjax.data.records import DIAGNOSIS, RecordInfo, Recording
from hsjax.errors import InputError
from hsjax.io.audio.loading import load_audio
from hsjax.io.storage import sort_paths
from hsjax.io.text import read_rows

_CLASSES = {-1.0: "normal", 1.0: "abnormal"}
_INVALID_ECG = -32768
_ECG_UNITS_PER_MV = 1000
_ANNOTATION_RATE = 2000
_STATES = {"S1": 1, "systole": 2, "S2": 3, "diastole": 4, "(N": 0, "N)": 0}  # The brackets enclose noise.
_SEXES = {"F": "Female", "M": "Male"}

_log = logging.getLogger(__name__)


class Cinc2016(HeartSoundBuilder):
    """Normal and abnormal heart sounds from six sources (Liu et al. 2016; ODC-By 1.0)."""

    TASKS = (DIAGNOSIS,)
    URL = "https://physionet.org/files/challenge-2016/1.0.0/training.zip"
    LAYOUT = "the folders training-a to training-f, each with WAV files and a REFERENCE.csv"
    FIRST_FOLDS = RELEASED_FOLDS["cinc2016"]

    def find_files(self, folder: Path) -> list[Path]:
        # validation/ only repeats training records, so it is never read.
        subsets = [
            path for path in (folder, *folder.rglob("training-[a-f]")) if re.fullmatch("training-[a-f]", path.name)
        ]
        files = sort_paths(path for subset in subsets for path in subset.glob("[!.]*"))
        return [path for path in files if path.suffix in (".wav", ".dat") or path.name == "REFERENCE.csv"]

    def published_folds(self) -> dict[str, str]:
        return {record: fold for record, (_, fold) in fold_table("cinc2016").items()}

    def published_groups(self) -> dict[str, str]:
        return {record: group for record, (group, _) in fold_table("cinc2016").items()}

    def complete(self, infos: list[RecordInfo]) -> list[RecordInfo]:
        details = self._annotations.read_details()
        return [dataclasses.replace(info, columns=details.get(info.name, {})) for info in infos]

    def read_annotation(self, name: str, seconds: float) -> np.ndarray | None:
        return self._annotations.read_states(name, seconds)

    @functools.cached_property
    def _annotations(self) -> "_Annotations":
        return _Annotations(self.files[0].absolute().parent.parent / "annotations", self.folder)

    def read(self) -> Iterator[Recording]:
        waves = [path for path in self.files if path.suffix == ".wav"]
        labels = {subset: _read_labels(subset / "REFERENCE.csv") for subset in {path.parent for path in waves}}
        for path in waves:
            name = path.stem
            if name not in labels[path.parent]:
                raise InputError(f"{path.parent / 'REFERENCE.csv'}: no label for {path.name}")
            group, fold = fold_table("cinc2016").get(name, (name, "excluded"))
            label = {DIAGNOSIS.name: labels[path.parent][name]}
            info = RecordInfo(name, name, label, group, fold, source=path.parent.name[-1])
            yield Recording(info, *load_audio(path), ecg=_read_ecg(path.with_suffix(".dat")))


def _read_labels(path: Path) -> dict[str, str]:
    labels: dict[str, str] = {}
    for number, cells in read_rows(path):
        try:
            label = _CLASSES[float(cells[1])]
        except (IndexError, KeyError, ValueError) as error:
            raise InputError(
                f"{path}, line {number}: expected a record and -1 or 1, got {','.join(cells)!r}"
            ) from error
        if labels.setdefault(cells[0].lower(), label) != label:
            raise InputError(f"{path}, line {number}: {cells[0]} has two different labels")
    return labels


def _read_ecg(path: Path) -> np.ndarray:
    samples = np.fromfile(path, "<i2") if path.exists() else np.zeros(0)
    return np.where(samples == _INVALID_ECG, np.nan, samples / _ECG_UNITS_PER_MV).astype(np.float32)


class _Annotations:
    """The `annotations` folder: states that Liu et al. (2016) corrected by hand, and each record's details.

    It is looked for beside the subsets, and then anywhere below `top`. A damaged file gets a warning and is skipped.
    """

    def __init__(self, beside: Path, top: Path) -> None:
        homes = [beside] if beside.is_dir() else top.rglob("annotations")
        files = sort_paths(path for home in homes for path in home.rglob("[!.]*"))
        # The publisher's folder also holds an algorithm's states, as `<record>_StateAns0.mat`.
        self._states = {path.name.partition("_")[0]: path for path in files if path.name.endswith("_StateAns.mat")}
        self._tables = [path for path in files if path.name.replace(" ", "_") == "Online_Appendix_training_set.csv"]

    def read_states(self, record: str, seconds: float) -> np.ndarray | None:
        """Returns rows of start, end and state. Noise is a gap, and so is the unnamed state that follows it."""
        if record not in self._states:
            return None
        try:
            marks = scipy.io.loadmat(self._states[record], squeeze_me=True)["state_ans"].reshape(-1, 2)
            starts = np.minimum((marks[:, 0].astype(float) - 1) / _ANNOTATION_RATE, seconds)
            states = [_STATES[str(name).strip()] for name in marks[:, 1]]
            if (np.diff(starts) < 0).any():
                raise InputError("its times do not rise")
        except Exception as error:  # SciPy raises errors of many kinds for a damaged file.
            _log.warning("warning: %s: holds no readable states (%r); passed over", self._states[record], error)
            return None
        rows = np.column_stack([starts, np.append(starts[1:], seconds), states]).astype(np.float32)
        return rows[(rows[:, 2] > 0) & (rows[:, 1] > rows[:, 0])]

    def read_details(self) -> dict[str, dict[str, str | float]]:
        """Returns each record's `diagnosis detail`, `age` and `sex`, as far as they are known."""
        details = {}
        for path in self._tables[:1]:
            with open(path, encoding="utf-8-sig", errors="replace", newline="") as file:
                rows = csv.DictReader(file, restval="")
                try:
                    details = {row["Challenge record name"].strip(): _details(row) for row in rows}
                except (KeyError, ValueError, csv.Error) as error:
                    _log.warning("warning: %s, line %d: not as published (%r); passed over", path, rows.line_num, error)
        return details


def _details(row: dict[str, str]) -> dict[str, str | float]:
    age = float(row["Age (year)"].strip() or math.nan)
    known: dict[str, str | float] = {
        "diagnosis detail": row["Diagnosis"].strip(),
        "age": "" if math.isnan(age) else age,
        "sex": _SEXES.get(row["Gender"].strip().upper(), ""),
    }
    return {name: value for name, value in known.items() if value != ""}
