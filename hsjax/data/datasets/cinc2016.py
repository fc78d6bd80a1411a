"""The PhysioNet/CinC Challenge 2016 training set."""

import dataclasses
import functools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hsjax.data.datasets.builder import HeartSoundBuilder
from hsjax.data.datasets.cinc_annotations import Annotations
from hsjax.data.datasets.fold_tables import fold_table
from hsjax.data.records import DIAGNOSIS, RecordInfo, Recording
from hsjax.errors import InputError
from hsjax.io.audio.loading import load_audio
from hsjax.io.storage import sort_paths
from hsjax.io.text import read_rows

_CLASSES = {-1.0: "normal", 1.0: "abnormal"}
_INVALID_ECG = -32768
_ECG_UNITS_PER_MV = 1000


class Cinc2016(HeartSoundBuilder):
    """Normal and abnormal heart sounds from six sources (Liu et al. 2016; ODC-By 1.0)."""

    TASKS = (DIAGNOSIS,)
    URL = "https://physionet.org/files/challenge-2016/1.0.0/training.zip"
    LAYOUT = "the folders training-a to training-f, each with WAV files and a REFERENCE.csv"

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
    def _annotations(self) -> Annotations:
        return Annotations(self.files[0].absolute().parent.parent / "annotations", self.folder)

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
