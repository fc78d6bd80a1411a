"""Files to recordings. Each TFDS builder is in the module named after its data set, such as `hsjax.data.cinc2016`."""

from hsjax.data.catalog import DataConfig, load_dataset
from hsjax.data.columns import ColumnConfig
from hsjax.data.dataset import Dataset
from hsjax.data.describing import describe_files
from hsjax.data.records import RecordInfo, Recording, Task
from hsjax.data.simulator import simulate
from hsjax.data.subgroups import subgroup_values
from hsjax.io.audio import load_audio

__all__ = [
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
