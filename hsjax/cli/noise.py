"""usage: hsjax noise --checkpoint=RUN_FOLDER [--data_dir=...]

Scores a run on its held-out recordings with noise in five bands at several levels, and prints CSV.
"""

import dataclasses
from collections.abc import Sequence

from hsjax.cli import flags
from hsjax.cli.run_flags import CheckpointConfig, RunDataConfig
from hsjax.cli.scores import print_rows
from hsjax.config import option
from hsjax.studies import noise_study
from hsjax.studies.robustness.noise import PERCENTAGES


@dataclasses.dataclass(frozen=True)
class NoiseConfig(RunDataConfig):
    percentages: tuple[float, ...] = option(PERCENTAGES, "Noise powers, in percent of the signal's.", low=0)


def main(argv: Sequence[str]) -> int:
    checkpoint, config = flags.parse_flags(__doc__, argv, CheckpointConfig(), NoiseConfig())
    classifier = checkpoint.load()
    rows = noise_study(classifier, config.load(classifier), percentages=config.percentages)
    print_rows(rows)
    return 0
