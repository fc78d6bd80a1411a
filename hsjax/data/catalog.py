"""Data sets by name."""

import dataclasses
import importlib
from typing import Literal

from hsjax.config import Options, option
from hsjax.data.records import Dataset
from hsjax.data.simulated import simulated_dataset
from hsjax.errors import InputError


@dataclasses.dataclass(frozen=True)
class DataConfig(Options):
    """Which data set to read, and from where."""

    dataset: Literal["simulated", "cinc2016", "circor2022", "yaseen"] = option("simulated", "The data set.")
    data_dir: str = option(
        "", "Its folder, zip archive or URL. Empty downloads it from its publisher.", changeable=True
    )
    cache_dir: str = option("", "Cache folder. Empty means $HSJAX_CACHE or ~/.cache/hsjax.", changeable=True)
    simulated_task: Literal["diagnosis", "valve", "murmur"] = option("diagnosis", "Labels of the simulated data.")
    simulated_subjects: int = option(180, "Size of the simulated data set.", low=1)


def load_dataset(config: DataConfig) -> Dataset:
    """Reads a data set, building its cache on first use."""
    if config.dataset == "simulated":
        if config.data_dir:
            raise InputError(f"{config.data_dir}: the simulated data set reads no files; name yours with --dataset")
        return simulated_dataset(config.simulated_task, n_subjects=config.simulated_subjects)
    # TFDS is slow to import, and prediction does not need it.
    builder = getattr(importlib.import_module(f"hsjax.data.{config.dataset}"), config.dataset.capitalize())
    return builder(config.data_dir, cache_dir=config.cache_dir).load()
