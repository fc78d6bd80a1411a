"""A whole experiment: from a system and a data set to a run folder."""

import contextlib
import logging
from pathlib import Path
from typing import Any

import numpy as np

from hsjax.config import declared_defaults
from hsjax.data import Dataset, load_dataset
from hsjax.data.records import DEVELOPMENT_FOLDS
from hsjax.io.storage import cache_root, remove
from hsjax.io.versioned import read_json, write_json
from hsjax.nn.weights import Weights
from hsjax.training import checkpoints, cluster, run_folder
from hsjax.training.examples import Examples
from hsjax.training.front_ends import cached_windows
from hsjax.training.network import Network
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
    cluster.join(run.cluster)
    _log.info("%s: reading the %s data", system.name, dataset.name if dataset else run.data.dataset)
    dataset = dataset or load_dataset(run.data)
    splits = make_splits(dataset, run, system.paper_split)
    wanted = select_splits(splits, run.folds)
    workdir, writes = workdir_of(system, run), cluster.is_writer()
    description, defaults = (
        run_folder.describe(system, run, dataset),
        declared_defaults(system) | declared_defaults(run),
    )
    with run_folder.claim(workdir, description, defaults) if writes else contextlib.nullcontext():
        cluster.wait_for_writer("claimed")
        pending = [split for split in wanted if not run_folder.fold_folder(workdir, split.name).predictions.exists()]
        if pending:
            folds = (*DEVELOPMENT_FOLDS, "test") if run.protocol == "test" else DEVELOPMENT_FOLDS
            used = [index for index, info in enumerate(dataset.infos) if info.fold in folds]
            windows = cached_windows(system.front_end, dataset, used, cache_root(run.data.cache_dir))
            examples = Examples(system, dataset.tasks, dataset.infos, windows)
            network = Network(system, dataset.tasks, examples.shapes)
            _log.info("compiling the network, which can take a minute the first time")
            for split in pending:
                _run_fold(network, examples, split, run, description | {"shapes": examples.shapes})
        if writes:
            write_report(workdir, system, run, [split.name for split in splits])
        if writes and not run.validation_only:
            system.finish(workdir, dataset)
        cluster.wait_for_writer("reported")
        return read_json(workdir / "metrics.json")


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
        if cluster.is_writer():
            checkpoints.save(folder.model, weights, description | facts)
    cluster.wait_for_writer("trained")
    if cluster.is_writer():
        remove(folder.checkpoints)
    if not run.validation_only:
        weights = checkpoints.restore(folder.model, network.abstract_weights)
        rules = checkpoints.read_metadata(folder.model)["rules"]
        tables = outputs_for(weights, split.held_out).decide(rules, split.name)
        if cluster.is_writer():
            write_json(folder.predictions, {"tasks": {name: t.columns() for name, t in tables.items()}})
    _log.info("fold %s is done", split.name)
