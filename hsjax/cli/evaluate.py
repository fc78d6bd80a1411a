"""usage: hsjax evaluate [--checkpoint=RUN_FOLDER] --dataset=NAME --data_dir=DIR [--out_dir=DIR]

Scores a finished run on other labelled data, with no training. Without --checkpoint, it scores the shipped model's
murmur probability as a test of every other class against the healthy one, or of --positive_class against the rest.
"""

import dataclasses
from collections.abc import Sequence

from hsjax.analysis import bundle, scoring
from hsjax.cli import flags
from hsjax.cli.predict import CheckpointConfig
from hsjax.cli.scores import report_scores
from hsjax.config import Options, option
from hsjax.data import DataConfig, load_dataset
from hsjax.data.records import DEVELOPMENT_FOLDS
from hsjax.errors import InputError
from hsjax.io.storage import local_path
from hsjax.studies.transfer import score_elsewhere


@dataclasses.dataclass(frozen=True)
class EvaluateConfig(Options):
    folds: tuple[str, ...] = option(DEVELOPMENT_FOLDS, "The folds to score.")
    out_dir: str = option("", "A new or empty folder for predictions.csv and metrics.json.")


def main(argv: Sequence[str]) -> int:
    checkpoint, data, config = flags.parse_flags(__doc__, argv, CheckpointConfig(), DataConfig(), EvaluateConfig())
    out = local_path(config.out_dir)
    if config.out_dir and out.exists() and (out.is_file() or any(out.iterdir())):
        raise InputError(f"{out}: not empty; choose another --out_dir")
    if not checkpoint.checkpoint and data.dataset == "circor2022" and set(config.folds) != {"test"}:
        raise InputError("the shipped model was trained on folds 0-4 of circor2022; its model card has fair scores")
    dataset = load_dataset(data)
    task = dataset.tasks[0].name
    indices = [i for i, info in enumerate(dataset.infos) if info.fold in config.folds and task in info.labels]
    if not indices:
        raise InputError(f"{dataset.name}: no labelled recording belongs to folds {', '.join(config.folds)}")
    if checkpoint.checkpoint:
        table = score_elsewhere(checkpoint.load(), dataset, indices, by_positive=bool(data.positive_class))
    else:
        table = scoring.screen(dataset, indices, bundle.shipped(), by_positive=bool(data.positive_class))
    report_scores(table, {"dataset": data.dataset}, config.out_dir)
    return 0
