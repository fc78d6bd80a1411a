"""A whole experiment: from a system and a data set to a run folder."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from hsjax.config import declared_defaults
from hsjax.data import Dataset, load_dataset
from hsjax.data.records import DEVELOPMENT_FOLDS
from hsjax.data.storage import cache_root, remove
from hsjax.training import checkpoints, mesh, run_folder
from hsjax.training.examples import Examples
from hsjax.training.front_ends import cached_windows
from hsjax.training.network import Network, Weights
from hsjax.training.options import RunConfig
from hsjax.training.protocols import Split, make_splits, select_splits
from hsjax.training.report import write_report
from hsjax.training.scoring import SubjectOutputs
from hsjax.training.system import System
from hsjax.training.trainer import Trainer, kept_epoch

_log = logging.getLogger(__name__)


def run_experiment(system: System, run: RunConfig, dataset: Dataset | None = None) -> dict[str, Any]:
    """Trains and scores the folds that the run folder lacks, and returns the content of its `metrics.json`.

    Args:
        system: What to train.
        run: The data, the protocol and the run folder.
        dataset: Recordings to use instead of those that `run` names.
    """
    dataset = dataset or load_dataset(run.data)
    splits = make_splits(dataset, run, system.paper_split)
    wanted = select_splits(splits, run.folds)
    workdir = workdir_of(system, run)
    description = run_folder.describe(system, run, dataset)
    with run_folder.claim(workdir, description, declared_defaults(system) | declared_defaults(run)):
        pending = [split for split in wanted if not run_folder.fold_folder(workdir, split.name).predictions.exists()]
        if pending:
            folds = (*DEVELOPMENT_FOLDS, "test") if run.protocol == "test" else DEVELOPMENT_FOLDS
            used = [index for index, info in enumerate(dataset.infos) if info.fold in folds]
            windows = cached_windows(system.front_end, dataset, used, cache_root(run.data.cache_dir))
            examples = Examples(system, dataset.tasks, dataset.infos, windows)
            network = Network(system, dataset.tasks, examples.shapes)
            for split in pending:
                _run_fold(network, examples, split, run, description | {"shapes": examples.shapes})
        return write_report(workdir, system, run, [split.name for split in splits])


def workdir_of(system: System, run: RunConfig) -> Path:
    """Returns the run folder."""
    return Path(run.workdir or f"runs/{system.name}_{run.data.dataset}_{run.protocol}").expanduser()


def _run_fold(network: Network, examples: Examples, split: Split, run: RunConfig, description: dict[str, Any]) -> None:
    config, workdir = network.system.training, workdir_of(network.system, run)
    folder = run_folder.fold_folder(workdir, split.name)

    def outputs_for(weights: Weights, recordings: np.ndarray) -> SubjectOutputs:
        infos = [examples.infos[index] for index in recordings]
        return SubjectOutputs(network, infos, network.predict(weights, examples, recordings))

    if not folder.model.exists():
        trainer = Trainer(network, examples, split, run)
        weights, history = trainer.fit(folder.checkpoints, workdir / "tensorboard" / folder.path.name, description)
        fitting = np.union1d(split.train, split.validation) if config.threshold_data == "training" else split.validation
        rules = outputs_for(weights, fitting).fit_rules()
        facts = {"fold": split.name, "rules": rules, "kept_epoch": kept_epoch(config, history), "history": history}
        checkpoints.save(folder.model, weights, description | facts)
    remove(folder.checkpoints)
    if not run.validation_only:
        weights = checkpoints.restore(folder.model, network.abstract_weights, mesh.replicated(network.mesh))
        tables = outputs_for(weights, split.held_out).decide(
            checkpoints.read_metadata(folder.model)["rules"], split.name
        )
        checkpoints.write_json(folder.predictions, {"tasks": {name: table.columns() for name, table in tables.items()}})
    _log.info("fold %s is done", split.name)
