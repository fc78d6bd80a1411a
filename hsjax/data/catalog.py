"""Data sets by name."""

import contextlib
import dataclasses
import importlib
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from hsjax.compat.fingerprints import first_release_readings
from hsjax.config import Options, flatten, option, override
from hsjax.data.dataset import Dataset
from hsjax.data.datasets.published_study import with_study
from hsjax.data.datasets.simulated import simulated_dataset
from hsjax.data.folder import folder_dataset, survey
from hsjax.data.identity import hash_json
from hsjax.data.records import Task
from hsjax.data.sheets.columns import NO_COLUMN, ColumnConfig
from hsjax.data.sheets.labelling import Labelling, label_folder, locate
from hsjax.data.sheets.study import Study, as_codes, as_names, make_study
from hsjax.errors import InputError, require
from hsjax.io.audio.aligned import parse_specs
from hsjax.io.cache.entries import cache_root
from hsjax.io.cache.sources import as_folder
from hsjax.io.notices import root_logger_kept
from hsjax.io.tables import SHEET_SUFFIXES

_NO_LABELS = "none"
_WITH_ECG = "cinc2016", "simulated"
_KEEPS_LABELS = "warning: the run keeps the labels that it began with; a new run reads the sheets differently"

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class DataConfig(Options):
    """Which data set to read, and from where.

    Of several sheets in a folder, the one that has labels is read. Commas, semicolons, tabs or bars may separate its
    cells, and a sheet of just two columns needs no header.

    The name of a target, covariate or subgroup may differ from its heading in case, punctuation and a remark in
    brackets, so `Age` finds `age (years)`. A workbook's other worksheets are searched too. A column that is absent,
    empty or constant is refused, and so are two rows that disagree about one recording or scored patient.

    Spellings of yes, such as `Y`, `+` and `1`, are one class, except under the headings `label`, `class` and `target`.
    In a column with only yeses, the empty cells mean no; if none is empty, `NA` or `-` does. Numbers may have a decimal
    comma or a unit, but other text among them, such as `>90`, is refused.
    """

    dataset: Literal["simulated", "cinc2016", "circor2022", "yaseen", "folder"] = option("simulated", "The data set.")
    data_dir: str = option(
        "", "Its folder, zip archive or URL. Empty downloads it from its publisher.", changeable=True
    )
    cache_dir: str = option("", "Cache folder. Empty means $HSJAX_CACHE or ~/.cache/hsjax.", changeable=True)
    simulated_task: Literal["diagnosis", "valve", "murmur"] = option("diagnosis", "Labels of the simulated data.")
    simulated_subjects: int = option(180, "Size of the simulated data set.", low=1)
    labels: str = option(
        "",
        "For --dataset=folder: a sheet of file, label, patient and source, or `none` for no labels.",
        changeable=True,
    )
    encoding: str = option("", "That sheet's encoding, such as cp1251. Empty detects it.", changeable=True)
    positive_class: str = option("", "For --dataset=folder: the class that means disease. Empty goes by its name.")
    columns: ColumnConfig = ColumnConfig()
    patient_pattern: str = option("", "A regular expression whose first group finds the patient in a file's path.")
    sample_rate: int = option(0, "In Hz, for .npy, .mat and text files that state no rate of their own.", low=0)
    channel: str = option("", "The channel to read, by name or by number from 1, or `mean`. Empty chooses one.")
    targets: tuple[str, ...] = option((), "Columns of classes to predict, a task each. Empty finds the one label.")
    numeric_targets: tuple[str, ...] = option((), "Columns of numbers to predict, a regression each.")
    score_by: Literal["recording", "patient"] = option(
        "recording", "`patient` pools each patient's recordings and scores patients, as CirCor always does."
    )
    metadata: str = option("", "A second sheet, joined on the patient or the file.", changeable=True)
    covariates: tuple[str, ...] = option((), "Columns that the model reads beside the sound, such as Age,Sex.")
    subgroups: tuple[str, ...] = option((), "Columns by which the scores are broken down.", changeable=True)
    missing_codes: tuple[str, ...] = option((), "Values that mean missing: 999,-99 in every column, Age:999 in one.")
    channels: tuple[str, ...] = option(
        (), "Further channels to read beside the sound, by name or number in the file: ECG, or ecg=2,resp=Flow."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in Study().kinds:
            object.__setattr__(self, name, as_names(getattr(self, name)))
        object.__setattr__(self, "missing_codes", as_codes(self.missing_codes))
        names = "labels", "positive_class", "patient_pattern", "sample_rate", "channel", *flatten(self.columns)
        names += () if self.metadata else ("encoding",)
        if self.dataset != "folder" and (given := [name for name in names if flatten(self)[name]]):
            raise InputError(f"{', '.join(given)}: only for --dataset=folder, not {self.dataset}")
        object.__setattr__(self, "channels", as_names(self.channels))
        wanted = [(name, source.lower()) for name, source in parse_specs(self.channels).items()]
        if wanted and self.dataset != "folder" and (self.dataset not in _WITH_ECG or wanted != [("ecg", "ecg")]):
            has = "only the channel ecg" if self.dataset in _WITH_ECG else "no channel"
            raise InputError(f"--channels={','.join(self.channels)}: {self.dataset} has {has} beside the sound")
        names_label = self.columns.label_column.casefold() not in ("", NO_COLUMN)
        if _is_unlabelled(self) and (self.targets or self.numeric_targets or names_label):
            raise InputError("--labels=none reads no labels; leave out --targets, --numeric_targets and --label_column")


def _is_unlabelled(config: DataConfig) -> bool:
    return str(config.labels).casefold() == _NO_LABELS


def _study(config: DataConfig) -> Study:
    return make_study(
        config.targets,
        config.numeric_targets,
        config.covariates,
        config.subgroups,
        config.score_by,
        config.missing_codes,
        is_unlabelled=_is_unlabelled(config),
    )


def _path(text: str) -> Path | None:
    return Path(text).expanduser() if text else None


def load_labelling(config: DataConfig, *, has_former_labels: bool = False) -> Labelling:
    """Pairs the files of `--dataset=folder` with their labels. A sheet may stand for the folder that it lies in."""
    source, sheet = config.data_dir, None if _is_unlabelled(config) else _path(config.labels)
    if not config.labels and source.lower().endswith(SHEET_SUFFIXES):
        source, sheet = "", Path(source).expanduser()
    if not source and not sheet:
        raise InputError("--dataset=folder needs --data_dir=FOLDER")
    root = sheet.parent if sheet and not source else as_folder(source, cache_root(config.cache_dir))
    return label_folder(
        root,
        config.columns,
        sheet=sheet and locate(sheet, root),
        encoding=config.encoding,
        patient_pattern=config.patient_pattern,
        metadata=_path(config.metadata),
        study=dataclasses.replace(_study(config), has_former_labels=has_former_labels),
    )


def load_dataset(config: DataConfig) -> Dataset:
    """Reads a data set, building its cache on first use."""
    dataset = _load(config)
    return dataclasses.replace(dataset, loaded_as=_loading_hash(config, dataset))


def is_as_loaded(dataset: Dataset, config: DataConfig) -> bool:
    """Tells whether these options gave this data set, and nobody has edited it since."""
    return dataset.loaded_as == _loading_hash(config, dataset)


def load_for_run(
    config: DataConfig,
    is_stored: Callable[[Dataset], bool] | None,
    load: Callable[[DataConfig], Dataset] = load_dataset,
) -> Dataset:
    """As `load`. If a folder is refused, it is read as an earlier release did, if `is_stored` recognises the result.

    Spellings of yes now form one class, which can leave a stored run with too few classes.
    """
    try:
        return load(config)
    except InputError:
        if is_stored and config.dataset == "folder":
            for former in {}, *first_release_readings(config.channel, flatten(config.columns)):
                if (found := _former_reading(override(config, former))) and is_stored(found):
                    _log.warning(_KEEPS_LABELS)
                    return dataclasses.replace(found, loaded_as=_loading_hash(config, found))
        raise


def load_with_classes(config: DataConfig, tasks: Sequence[Task]) -> Dataset:
    """Reads a data set for the tasks of a run of release 0.3 or before.

    A folder is read as that release did, if only that gives classes which the run knows, such as `checked`.
    """
    known = {task.name: set(task.classes) for task in tasks}

    def is_known(dataset: Dataset) -> bool:
        return all(set(task.classes) <= known.get(task.name, set()) for task in dataset.tasks)

    try:
        return as_first_labelled(load_dataset(config), config, is_known)
    except InputError:
        if not (config.positive_class and (found := _former_reading(config)) and is_known(found)):
            raise
        _log.warning(_KEEPS_LABELS)
        return found


def as_first_loaded(dataset: Dataset, config: DataConfig, fingerprint: str) -> Dataset:
    """Reads a folder as release 0.1 did, if that gives the data of which a stored run has this hash."""
    if config.dataset != "folder" or dataset.matches(fingerprint):
        return dataset
    for former in first_release_readings(config.channel, flatten(config.columns)):
        if (found := _former_reading(override(config, former))) and found.matches(fingerprint):
            changes = ", ".join(f"--{name}={text}" for name, text in former.items())
            _log.warning("warning: the run began with this folder read as by %s, and so it stays", changes)
            return found
    return dataset


def as_first_labelled(dataset: Dataset, config: DataConfig, is_stored: Callable[[Dataset], bool]) -> Dataset:
    """Reads a folder's sheets as up to release 0.3, if only that gives the data which `is_stored` recognises."""
    if config.dataset != "folder" or is_stored(dataset):
        return dataset
    with contextlib.suppress(InputError):
        # If the rows are the same, there is no need to read the audio again.
        former, present = load_labelling(config, has_former_labels=True), load_labelling(config)
        differs = (former.rows, *former.values[:2]) != (present.rows, *present.values[:2])
        if differs and (found := _former_reading(config)) and is_stored(found):
            _log.warning(_KEEPS_LABELS)
            return found
    return dataset


def _former_reading(config: DataConfig) -> Dataset | None:
    """Reads a folder with its labels as up to release 0.3, unless that fails."""
    try:
        return survey(
            load_labelling(config, has_former_labels=True),
            positive_class=config.positive_class,
            file_rate=config.sample_rate,
            channel=config.channel,
            channels=config.channels,
        ).dataset
    except InputError:
        return None


def _loading_hash(config: DataConfig, dataset: Dataset) -> str:
    return hash_json([flatten(config, changeable=False), dataset.identity])


def _load(config: DataConfig) -> Dataset:
    if config.dataset == "folder":
        return folder_dataset(
            load_labelling(config),
            positive_class=config.positive_class,
            file_rate=config.sample_rate,
            channel=config.channel,
            channels=config.channels,
            needs_patients=config.columns.patient_column.casefold() != NO_COLUMN,
        )
    study, metadata = _study(config), _path(config.metadata)
    dataset = _with_ecg(_load_named(config)) if config.channels else _load_named(config)
    return with_study(dataset, study, metadata and locate(metadata, Path(config.data_dir)), config.encoding)


def _with_ecg(dataset: Dataset) -> Dataset:
    """Keeps the recordings that have an ECG, in their folds."""
    has_ecg = [bool(np.isfinite(recording.ecg).any()) for recording in dataset.recordings]
    if not any(has_ecg):
        raise InputError(f"--channels=ecg: no recording of {dataset.name} has an ECG; it lies in training-a/*.dat")
    if not all(has_ecg):
        _log.info("%s: keeping the %d of %d recordings that have an ECG", dataset.name, sum(has_ecg), len(dataset))
    return dataclasses.replace(dataset.select(has_ecg), channels=("ecg",))


def _load_named(config: DataConfig) -> Dataset:
    if config.dataset == "simulated":
        if config.data_dir:
            raise InputError(f"{config.data_dir}: the simulated data set reads no files; name yours with --dataset")
        return simulated_dataset(config.simulated_task, n_subjects=config.simulated_subjects)
    with root_logger_kept():  # TFDS is slow to import, and prediction does not need it.
        require("tensorflow_datasets", f"--dataset={config.dataset}")
        builder = getattr(importlib.import_module(f"hsjax.data.datasets.{config.dataset}"), config.dataset.capitalize())
    return builder(config.data_dir, cache_dir=config.cache_dir).load()
