"""The flags that load a finished run, and the data that it was trained on."""

import dataclasses
import functools

from hsjax.analysis.model.bundle import SHIPPED
from hsjax.compat.stored_runs import has_guarded_splits
from hsjax.config import Options, option, override
from hsjax.data import Dataset
from hsjax.data.catalog import as_first_labelled, as_first_loaded, load_for_run
from hsjax.systems import load_classifier
from hsjax.systems.loaded_run import LoadedRun
from hsjax.training import Classifier, RunConfig
from hsjax.training.splits.leaks import is_data_of


@dataclasses.dataclass(frozen=True)
class CheckpointConfig(Options):
    checkpoint: str = option("", "A run folder, whose folds vote, or that of one fold. Empty: the shipped model.")
    system: str = option("", "For a run of your own system: its module:Class.")

    def load(self) -> LoadedRun:
        return load_classifier(self.checkpoint or SHIPPED, system=self.system)


@dataclasses.dataclass(frozen=True)
class RunDataConfig(Options):
    data_dir: str = option("", "Where the run's data set is.")
    labels: str = option("", "Its label sheet, if the run named one.")
    metadata: str = option("", "Its second sheet, if the run named one.")

    def load(self, classifier: Classifier) -> Dataset:
        """Loads the run's data set from these paths, with the run's other data options."""
        places = {"data_dir": self.data_dir, "labels": self.labels, "metadata": self.metadata}
        description = classifier.description
        config = override(RunConfig(), description["run_options"] | places).data
        is_stored = functools.partial(is_data_of, description=description)
        dataset = as_first_labelled(load_for_run(config, is_stored), config, is_stored)
        if has_guarded_splits(description):
            return dataset
        return as_first_loaded(dataset, config, description["data_fingerprint"])
