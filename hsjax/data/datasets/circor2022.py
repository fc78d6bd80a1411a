"""The CirCor DigiScope data set of the PhysioNet Challenge 2022."""

import dataclasses
import functools
import logging
from collections.abc import Iterator
from pathlib import Path

from hsjax.compat.fingerprints import RELEASED_FOLDS
from hsjax.data.datasets.builder import UNSTORED, HeartSoundBuilder
from hsjax.data.datasets.circor_files import find_patients, read_patient, read_segments
from hsjax.data.datasets.fold_tables import fold_table
from hsjax.data.records import MURMUR, OUTCOME, RecordInfo, Recording
from hsjax.errors import InputError
from hsjax.io.audio.loading import load_audio
from hsjax.io.storage import sort_paths

_log = logging.getLogger(__name__)


class Circor2022(HeartSoundBuilder):
    """Children's heart sounds, with murmurs, outcomes and states (Oliveira et al. 2022; ODC-By 1.0)."""

    TASKS = (MURMUR, OUTCOME)
    URL = "https://physionet.org/content/circor-heart-sound/get-zip/1.0.3/"
    LAYOUT = "a training_data folder with a <patient>.txt and WAV files per patient"
    FIRST_FOLDS = RELEASED_FOLDS["circor2022"]

    @functools.cached_property
    def patients(self) -> list[Path]:
        """The files that describe a patient each."""
        return find_patients(self.folder)

    def find_files(self, folder: Path) -> list[Path]:
        homes = {path.parent for path in self.patients}
        signals = (path for home in homes for path in home.iterdir() if path.suffix in (".wav", ".tsv"))
        return sort_paths([*self.patients, *signals])

    def published_folds(self) -> dict[str, str]:
        return {patient: fold for patient, (_, fold) in fold_table("circor2022").items()}

    def published_groups(self) -> dict[str, str]:
        return {patient: group for patient, (group, _) in fold_table("circor2022").items()}

    def complete(self, infos: list[RecordInfo]) -> list[RecordInfo]:
        read = {info.name: info for description in self.patients for info in read_patient(description).values()}
        return [dataclasses.replace(i, **{name: getattr(read[i.name], name) for name in UNSTORED}) for i in infos]

    def read(self) -> Iterator[Recording]:
        for description in self.patients:
            for path, info in read_patient(description).items():
                if MURMUR.name not in info.labels:
                    raise InputError(f"{description}: no #Murmur label, which training needs")
                if not path.exists():
                    _log.warning("%s is missing", path)
                    continue
                group, fold = fold_table("circor2022").get(info.subject, (info.subject, "excluded"))
                recording = Recording(dataclasses.replace(info, group=group, fold=fold), *load_audio(path))
                if path.with_suffix(".tsv").exists():
                    recording = dataclasses.replace(recording, segments=read_segments(path.with_suffix(".tsv")))
                yield recording
