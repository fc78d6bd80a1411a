"""Data sets by name."""

import dataclasses
import importlib
from pathlib import Path
from typing import Literal

from hsjax.config import Options, flatten, option
from hsjax.data.columns import NO_COLUMN, ColumnConfig
from hsjax.data.dataset import Dataset
from hsjax.data.folder import folder_dataset
from hsjax.data.labelling import Labelling, label_folder
from hsjax.data.simulated import simulated_dataset
from hsjax.errors import InputError
from hsjax.io.sources import as_folder
from hsjax.io.storage import cache_root
from hsjax.io.tables import SHEET_SUFFIXES


@dataclasses.dataclass(frozen=True)
class DataConfig(Options):
    """Which data set to read, and from where."""

    dataset: Literal["simulated", "cinc2016", "circor2022", "yaseen", "folder"] = option("simulated", "The data set.")
    data_dir: str = option(
        "", "Its folder, zip archive or URL. Empty downloads it from its publisher.", changeable=True
    )
    cache_dir: str = option("", "Cache folder. Empty means $HSJAX_CACHE or ~/.cache/hsjax.", changeable=True)
    simulated_task: Literal["diagnosis", "valve", "murmur"] = option("diagnosis", "Labels of the simulated data.")
    simulated_subjects: int = option(180, "Size of the simulated data set.", low=1)
    labels: str = option("", "For --dataset=folder: a sheet of file, label, patient and source.", changeable=True)
    encoding: str = option("", "That sheet's encoding, such as cp1251. Empty detects it.", changeable=True)
    positive_class: str = option("", "For --dataset=folder: the class that means disease. Empty goes by its name.")
    columns: ColumnConfig = ColumnConfig()
    patient_pattern: str = option("", "A regular expression whose first group finds the patient in a file's path.")
    sample_rate: int = option(0, "In Hz, for .npy, .mat and text files that state no rate of their own.", low=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        names = "labels", "encoding", "positive_class", "patient_pattern", "sample_rate", *flatten(self.columns)
        if self.dataset != "folder" and (given := [name for name in names if flatten(self)[name]]):
            raise InputError(f"{', '.join(given)}: only for --dataset=folder, not {self.dataset}")


def load_labelling(config: DataConfig) -> Labelling:
    """Pairs the files of `--dataset=folder` with their labels. A sheet may stand for the folder that it lies in."""
    source, sheet = config.data_dir, Path(config.labels).expanduser() if config.labels else None
    if not sheet and source.lower().endswith(SHEET_SUFFIXES):
        source, sheet = "", Path(source).expanduser()
    if not source and not sheet:
        raise InputError("--dataset=folder needs --data_dir=FOLDER")
    root = sheet.parent if sheet and not source else as_folder(source, cache_root(config.cache_dir))
    if sheet and not sheet.exists() and (root / sheet).exists():
        sheet = root / sheet
    return label_folder(
        root, config.columns, sheet=sheet, encoding=config.encoding, patient_pattern=config.patient_pattern
    )


def load_dataset(config: DataConfig) -> Dataset:
    """Reads a data set, building its cache on first use."""
    if config.dataset == "simulated":
        if config.data_dir:
            raise InputError(f"{config.data_dir}: the simulated data set reads no files; name yours with --dataset")
        return simulated_dataset(config.simulated_task, n_subjects=config.simulated_subjects)
    if config.dataset == "folder":
        return folder_dataset(
            load_labelling(config),
            positive_class=config.positive_class,
            file_rate=config.sample_rate,
            needs_patients=config.columns.patient_column.casefold() != NO_COLUMN,
        )
    # TFDS is slow to import, and prediction does not need it.
    builder = getattr(importlib.import_module(f"hsjax.data.{config.dataset}"), config.dataset.capitalize())
    return builder(config.data_dir, cache_dir=config.cache_dir).load()
