"""usage: hsjax stress [--checkpoint=RUN_FOLDER] [--data_dir=CIRCOR] [--other_sounds=DIR] [--cinc_dir=CINC]

Scores the shipped model under buzz, silence, clipping, pops, odd rhythms, ECGs and other sounds, and prints CSV.
"""

import dataclasses
from collections.abc import Sequence

from hsjax.analysis.model.bundle import as_bundle
from hsjax.cli import flags
from hsjax.cli.analyze import ModelConfig
from hsjax.cli.scores import print_rows
from hsjax.config import Options, option
from hsjax.data import DataConfig, load_dataset
from hsjax.io.storage import local_path
from hsjax.studies.robustness.stress import ecg_study, rejection_study, stress_study, unknown_study


@dataclasses.dataclass(frozen=True)
class StressConfig(Options):
    data_dir: str = option("", "A copy of CirCor. Empty downloads it.")
    other_sounds: str = option("", "A folder of sounds with no heart in them, which the model has not trained on.")
    cinc_dir: str = option("", "A copy of CinC 2016. It adds ECG leads, and counts real recordings with no verdict.")
    count: int = option(100, "Most recordings per condition.", low=1)
    seed: int = option(0, "Fixes the choice of recordings, and the conditions.", low=0)


def main(argv: Sequence[str]) -> int:
    source, config = flags.parse_flags(__doc__, argv, ModelConfig(), StressConfig())
    model = as_bundle(source.checkpoint)
    rejections = (
        rejection_study(model, local_path(config.other_sounds), seed=config.seed) if config.other_sounds else []
    )
    dataset = load_dataset(DataConfig(dataset="circor2022", data_dir=config.data_dir))
    cinc = load_dataset(DataConfig(dataset="cinc2016", data_dir=config.cinc_dir)) if config.cinc_dir else None
    rows = stress_study(model, dataset, count=config.count, seed=config.seed) + rejections
    if cinc is not None:
        for study in ecg_study, unknown_study:
            rows += study(model, cinc, was_trained_on=model.has_findings)
        rows += unknown_study(model, dataset, was_trained_on=True)
    print_rows(rows)
    return 0
