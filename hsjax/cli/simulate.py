"""usage: hsjax simulate [--patients=N] [--site=N] OUT

Writes a small study of simulated recordings into the folder OUT, to try the other commands on.
Half of its patients have a murmur. Besides each recording's label, labels.csv has the 0/1 columns Systolic, Diastolic
and Regurgitation, and the number Heart_rate. patients.csv has each patient's Age and Sex.
Scores on it say nothing about real recordings.
"""

import dataclasses
from collections.abc import Sequence

from hsjax.cli import flags
from hsjax.config import Options, option
from hsjax.data.datasets.simulated import write_simulated_study
from hsjax.errors import InputError
from hsjax.io.storage import local_path


@dataclasses.dataclass(frozen=True)
class SimulateConfig(Options):
    patients: int = option(20, "Number of patients. Each has two recordings.", low=1, high=10_000)
    seed: int = option(0, "Fixes the recordings.", low=0)
    murmur_gain: float = option(1.0, "Scales the murmurs. Below 0.1 they are hard to find.", low=0, high=4)
    site: int = option(1, "Site 2 has other patients, a duller stethoscope and more noise.", low=1, high=2)


def main(argv: Sequence[str]) -> int:
    paths, (config,) = flags.parse(__doc__, argv, SimulateConfig())
    if len(paths) != 1:
        raise InputError("give one folder to write to; see --help")
    folder = local_path(paths[0])
    count = write_simulated_study(
        folder, n_patients=config.patients, seed=config.seed, murmur_gain=config.murmur_gain, site=config.site
    )
    print(f"{paths[0]}: {count} simulated recordings of {config.patients} patients, with labels.csv and patients.csv")
    return 0
