"""The flags that find a finished run's data again."""

import dataclasses

from hsjax.compat.stored_runs import has_guarded_splits
from hsjax.config import Options, option, override
from hsjax.data import Dataset, load_dataset
from hsjax.data.catalog import as_first_loaded
from hsjax.training import Classifier, RunConfig


@dataclasses.dataclass(frozen=True)
class RunDataConfig(Options):
    data_dir: str = option("", "Where the run's data set is.")
    labels: str = option("", "Its label sheet, if the run named one.")
    metadata: str = option("", "Its second sheet, if the run named one.")

    def load(self, classifier: Classifier) -> Dataset:
        """Reads the data under the run's other options."""
        places = {"data_dir": self.data_dir, "labels": self.labels, "metadata": self.metadata}
        description = classifier.description
        config = override(RunConfig(), description["run_options"] | places).data
        if has_guarded_splits(description):
            return load_dataset(config)
        return as_first_loaded(load_dataset(config), config, description["data_fingerprint"])
