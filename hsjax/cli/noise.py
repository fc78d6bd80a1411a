"""usage: hsjax noise --checkpoint=RUN_FOLDER [--data_dir=...]

Scores a run on its held-out recordings with noise in five bands at several levels, and prints CSV.
"""

import dataclasses
from collections.abc import Sequence

from hsjax.cli import flags
from hsjax.cli.predict import CheckpointConfig
from hsjax.config import Options, option, override
from hsjax.data import load_dataset
from hsjax.io.text import format_csv
from hsjax.studies import noise_study
from hsjax.studies.noise import PERCENTAGES
from hsjax.training import RunConfig


@dataclasses.dataclass(frozen=True)
class NoiseConfig(Options):
    data_dir: str = option("", "Where the run's data set is.")
    labels: str = option("", "Its label sheet, if the run named one.")
    percentages: tuple[float, ...] = option(PERCENTAGES, "Noise powers, in percent of the signal's.", low=0)


def main(argv: Sequence[str]) -> int:
    checkpoint, config = flags.parse_flags(__doc__, argv, CheckpointConfig(), NoiseConfig())
    classifier = checkpoint.load()
    run = override(
        RunConfig(), classifier.description["run_options"] | {"data_dir": config.data_dir, "labels": config.labels}
    )
    rows = noise_study(classifier, load_dataset(run.data), percentages=config.percentages)
    print(format_csv([list(rows[0]), *(list(row.values()) for row in rows)]), end="")
    return 0
