"""usage: hsjax evaluate [--checkpoint=RUN_FOLDER] --dataset=NAME --data_dir=DIR [--out_dir=DIR]

Scores a finished run on other labelled data, with no training. Without --checkpoint, it scores the shipped model's
murmur probability as a test of every other class against the healthy one, or of --positive_class against the rest.
"""

import dataclasses
import logging
from collections.abc import Sequence
from typing import Any

from hsjax.analysis import scoring
from hsjax.analysis.model import bundle
from hsjax.cli import flags
from hsjax.cli.run_flags import CheckpointConfig
from hsjax.cli.scores import report_scores
from hsjax.config import Options, option, override
from hsjax.data import DataConfig, load_dataset
from hsjax.data.records import DEVELOPMENT_FOLDS
from hsjax.errors import InputError
from hsjax.evaluation.subjects import Subjects
from hsjax.io.storage import local_path
from hsjax.studies.robustness.transfer import leak_warnings, score_on_other_data
from hsjax.training import Classifier
from hsjax.training.runs.report import score_by
from hsjax.training.splits.protocols import primary_tasks

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class EvaluateConfig(Options):
    folds: tuple[str, ...] = option(DEVELOPMENT_FOLDS, "The folds to score.")
    out_dir: str = option("", "A new or empty folder for predictions.csv and metrics.json.")


def main(argv: Sequence[str]) -> int:
    checkpoint, data, config = flags.parse_flags(__doc__, argv, CheckpointConfig(), DataConfig(), EvaluateConfig())
    out = local_path(config.out_dir)
    if config.out_dir and out.exists() and (out.is_file() or any(out.iterdir())):
        raise InputError(f"{out}: not empty; choose another --out_dir")
    run = loaded = checkpoint.load() if checkpoint.checkpoint else None
    model = bundle.shipped()
    if loaded and loaded.bundle and loaded.is_shipped:  # A copy of a shipped model is scored just as that is.
        run, model = None, loaded.bundle
    if not run and data.dataset == "circor2022" and set(config.folds) != {"test"}:
        raise InputError("the shipped model was trained on folds 0-4 of circor2022; its model card has fair scores")
    dataset = load_dataset(_with_run_columns(run, data, argv) if run else data)
    names = {task.name for task in (primary_tasks(dataset.tasks) if run else dataset.tasks[:1])}
    indices = [i for i, info in enumerate(dataset.infos) if info.fold in config.folds and names & set(info.labels)]
    if not indices:
        raise InputError(f"{dataset.name}: no labelled recording belongs to folds {', '.join(config.folds)}")
    if run:
        tables = score_on_other_data(run, dataset, indices, by_positive=bool(data.positive_class))
    elif len(primary_tasks(dataset.tasks)) > 1 or dataset.tasks[0].is_numeric:
        raise InputError("the shipped model is scored on one column of classes; give one of --targets, or --checkpoint")
    else:
        tables = [scoring.screen(dataset, indices, model, by_positive=bool(data.positive_class))]
    warnings = leak_warnings(loaded, dataset, indices)
    for warning in warnings:
        _log.warning("warning: %s", warning)
    facts = {"dataset": data.dataset, "score_by": score_by(dataset), "warnings": warnings}
    report_scores(tables, facts, config.out_dir, subjects=Subjects.of(dataset))
    return 0


def _with_run_columns(run: Classifier, data: DataConfig, argv: Sequence[str]) -> DataConfig:
    """Adds the run's covariates to the options. For a folder, its targets and --score_by are the defaults too."""
    stored, typed = run.description["run_options"], flags.names_in(argv)
    wanted: dict[str, Any] = {"covariates": [covariate.name for covariate in run.network.covariates]}
    if data.dataset == "folder" and "score_by" not in typed:
        wanted["score_by"] = stored.get("score_by", data.score_by)
    if data.dataset == "folder" and not typed & {"targets", "numeric_targets", "label_column", "positive_class"}:
        wanted |= {name: stored.get(name, []) for name in ("targets", "numeric_targets")}
    return override(data, wanted)
