"""Files to recordings. The TFDS builders of the published data sets are in `hsjax.data.datasets`."""

from hsjax.data.catalog import DataConfig, load_dataset
from hsjax.data.dataset import Dataset
from hsjax.data.records import STATES, RecordInfo, Recording, Task, subgroup_values
from hsjax.data.sheets.columns import ColumnConfig
from hsjax.data.sheets.describing import describe_files
from hsjax.data.simulator import simulate
from hsjax.io.audio.loading import load_audio

__all__ = [
    "STATES",
    "ColumnConfig",
    "DataConfig",
    "Dataset",
    "RecordInfo",
    "Recording",
    "Task",
    "describe_files",
    "load_audio",
    "load_dataset",
    "simulate",
    "subgroup_values",
]
