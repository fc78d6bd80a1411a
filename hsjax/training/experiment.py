"""Whole experiments: from systems and data sets to run folders."""

import collections
import contextlib
import dataclasses
import functools
import logging
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hsjax.config import declared_defaults
from hsjax.data import Dataset, load_dataset
from hsjax.data.records import DEVELOPMENT_FOLDS
from hsjax.errors import InputError
from hsjax.io.storage import cache_root, local_path, remove
from hsjax.io.versioned import member_name, read_json, write_json
from hsjax.nn.weights import Weights
from hsjax.training import checkpoints, cluster, cpu, jobs, run_folder
from hsjax.training.examples import Examples
from hsjax.training.front_ends import cached_windows
from hsjax.training.leaky_windows import balanced_windows
from hsjax.training.mesh import Devices
from hsjax.training.network import Network
from hsjax.training.options import RunConfig
from hsjax.training.other_sounds import OtherSounds
from hsjax.training.pretrained import Pretrained
from hsjax.training.protocols import Split, make_splits, select_splits
from hsjax.training.report import write_report
from hsjax.training.scoring import SubjectOutputs
from hsjax.training.system import System
from hsjax.training.trainer import Trainer, kept_epoch

_log = logging.getLogger(__name__)


def run_experiment(system: System, run: RunConfig, dataset: Dataset | None = None) -> dict[str, Any]:
    """Trains and scores the folds that the run folder lacks, and returns the content of its `metrics.json`.

    Folds and seeds train side by side. From then on, the process keeps freed memory for reuse.

    Args:
        system: What to train.
        run: The data, the protocol and the run folder.
        dataset: Recordings to use instead of those that `run` names.

    Raises:
        SystemExit: After SIGTERM, once the state is saved.
    """
    (result,) = run_experiments({"": (system, run)}, dataset).values()
    if isinstance(result, InputError):
        raise result
    return result


def run_experiments(
    variants: Mapping[str, tuple[System, RunConfig]], dataset: Dataset | None = None
) -> dict[str, dict[str, Any] | InputError]:
    """As `run_experiment` for several at once, under the first one's `jobs` and cluster. One's error stops no other."""
    _, first = next(iter(variants.values()))
    workdirs = {name: workdir_of(*variant) for name, variant in variants.items()}
    cpu.keep_freed_memory()
    cluster.join(first.cluster)
    load, stop = functools.cache(load_dataset), threading.Event()
    results: dict[str, dict[str, Any] | InputError] = {}
    with contextlib.ExitStack() as claims:
        experiments = {}
        for name, (system, run) in variants.items():
            _log.info("%s: reading the %s data", name or system.name, dataset.name if dataset else run.data.dataset)
            try:
                with cluster.together():
                    experiment = _Experiment(name, system, run, dataset or load(run.data), workdirs[name], stop)
                    experiment.claim(claims)
                with cluster.together():
                    experiment.prepare()
                experiments[name] = experiment
            except InputError as error:
                results[name] = error
        work = [functools.partial(e.train, *model) for e in experiments.values() for model in e.pending]
        if work:
            lanes = jobs.plan_lanes(len(work), [e.system.training for e in experiments.values()], first.jobs)
            _log.info("models to train: %d, %d at a time", len(work), len(lanes))
            _log.info("compiling the network, which can take a minute the first time")
            jobs.run_side_by_side(work, lanes, stop)
        if stop.is_set():
            _log.info("stopped; the same command resumes the run")
            raise SystemExit(jobs.TERMINATED)
        for name, experiment in experiments.items():
            try:
                results[name] = experiment.error or experiment.report()
            except InputError as error:
                results[name] = error
    return {name: results[name] for name in variants}


def workdir_of(system: System, run: RunConfig) -> Path:
    """Returns the run folder."""
    return local_path(run.workdir or f"runs/{system.name}_{run.data.dataset}_{run.protocol}")


@dataclasses.dataclass(eq=False)
class _Experiment:
    """One run folder's work. `train` may be called from several threads."""

    name: str
    system: System
    run: RunConfig
    dataset: Dataset
    workdir: Path
    stop: threading.Event
    error: InputError | None = None

    def __post_init__(self) -> None:
        self._cache = cache_root(self.run.data.cache_dir)
        self.dataset = run_folder.as_first_read(self.workdir, self.dataset)
        self._description = run_folder.describe(self.system, self.run, self.dataset)
        self._whole = whole = self.dataset
        if self.run.protocol == "windows":
            _log.warning(
                "warning: --protocol=windows leaks on purpose: one recording's windows both train and are scored"
            )
            self.dataset = balanced_windows(whole, self.system.front_end, self.run.seed)
        self._splits = make_splits(self.dataset, self.run, self.system.paper_split)
        self._wanted = select_splits(self._splits, self.run.folds)
        self._pretrained = None
        if self.run.init_from:
            self._pretrained = Pretrained(self.system, self.run, whole, [split.name for split in self._wanted])
            self._description["initial_weights"] = self._pretrained.digest
        self._extras = None
        if self.run.other_sounds:
            sounds = OtherSounds(self.system, local_path(self.run.other_sounds))
            self._extras, self._description["other_sounds"] = sounds.inputs, sounds.digest
        self._label, self._lock = f"{self.name}, " if self.name else "", threading.Lock()
        self._networks: dict[Devices, Network] = {}
        self._trained: collections.Counter[str] = collections.Counter()

    def claim(self, claims: contextlib.ExitStack) -> None:
        if cluster.is_writer():
            defaults = declared_defaults(self.system) | declared_defaults(self.run)
            claims.enter_context(run_folder.claim(self.workdir, self._description, defaults))

    def prepare(self) -> None:
        """Lists the models that are still to be trained or scored, and runs the front end for them."""
        unscored = [split for split in self._wanted if not self._folder(split).predictions.exists()]
        self.pending = [(split, member) for split in unscored for member in range(self.run.seeds)]
        if self.pending:
            folds = (*DEVELOPMENT_FOLDS, "test") if self.run.protocol == "test" else DEVELOPMENT_FOLDS
            used = [index for index, info in enumerate(self.dataset.infos) if info.fold in folds]
            windows = cached_windows(self.system.front_end, self.dataset, used, self._cache)
            self._examples = Examples(self.system, self.dataset.tasks, self.dataset.infos, windows, self._extras)
            self._description = self._description | {"shapes": self._examples.shapes}

    def train(self, split: Split, member: int, devices: Devices) -> None:
        """Trains one model. The last of a fold's also scores the fold. An error stops the run's other models."""
        if self.error:
            return
        try:
            with self._lock:
                if devices not in self._networks:
                    self._networks[devices] = Network(self.system, self.dataset.tasks, self._examples.shapes, devices)
            self._fit(self._networks[devices], split, member)
            with self._lock:
                self._trained[split.name] += 1
                is_last = self._trained[split.name] == self.run.seeds
            if is_last:
                self._finish_fold(self._networks[devices], split)
        except InputError as error:
            self.error = self.error or error
        except jobs.Stopped:
            if not self.error:
                raise

    def report(self) -> dict[str, Any]:
        with cluster.together():
            if cluster.is_writer():
                write_report(self.workdir, self.system, self.run, [split.name for split in self._splits])
                if not self.run.validation_only:
                    self.system.finish(self.workdir, self._whole)
        return read_json(self.workdir / "metrics.json")

    def _folder(self, split: Split) -> run_folder.FoldFolder:
        return run_folder.fold_folder(self.workdir, split.name)

    def _should_stop(self) -> bool:
        return self.stop.is_set() or bool(self.error)

    def _fit(self, network: Network, split: Split, member: int) -> None:
        fold = self._folder(split)
        own = fold.member(member) if self.run.seeds > 1 else fold
        if fold.model.exists() or own.model.exists():
            return
        examples = self._examples
        if self.system.training.class_weights == "by_source":
            examples = examples.balanced_by_source(network.slices, split.train)
        start = self._pretrained.weights_for(network, split.name, member) if self._pretrained else {}
        trainer = Trainer(network, examples, split, self.run, member, self._label, self._should_stop, start)
        logs = self.workdir / "tensorboard" / own.path.relative_to(self.workdir)
        weights, history = trainer.fit(own.checkpoints, logs, self._description)
        facts = {"kept_epoch": kept_epoch(self.system.training, history), "history": history}
        if own is fold:
            self._save_fold(network, split, [weights], [facts])
        else:
            with cluster.together():
                if cluster.is_writer():
                    checkpoints.save(own.model, weights, facts)
            _log.info("%sfold %s is trained", self._label, member_name(split.name, member))

    def _save_fold(self, network: Network, split: Split, models: list[Weights], facts: list[dict[str, Any]]) -> None:
        on_all = self.system.training.threshold_data == "training"
        fitting = np.union1d(split.train, split.validation) if on_all else split.validation
        rules = self._outputs(network, models, fitting).fit_rules()
        metadata = self._description | {"fold": split.name, "rules": rules, **facts[0], "further_seeds": facts[1:]}
        with cluster.together():
            if cluster.is_writer():
                checkpoints.save(self._folder(split).model, models if len(models) > 1 else models[0], metadata)

    def _finish_fold(self, network: Network, split: Split) -> None:
        fold, like = self._folder(split), network.abstract_weights
        members = [fold.member(number) for number in range(self.run.seeds)]
        if not fold.model.exists():
            models = [checkpoints.restore(member.model, like) for member in members]
            stored = (checkpoints.read_metadata(member.model) for member in members)
            self._save_fold(network, split, models, [{k: s[k] for k in ("kept_epoch", "history")} for s in stored])
        if cluster.is_writer():
            for leftover in fold.checkpoints, *(member.path for member in members):
                remove(leftover)
        if not self.run.validation_only:
            outputs = self._outputs(network, list(run_folder.restore_members(fold, like).values()), split.held_out)
            tables = outputs.decide(checkpoints.read_metadata(fold.model)["rules"], split.name)
            with cluster.together():
                if cluster.is_writer():
                    write_json(fold.predictions, {"tasks": {name: table.columns() for name, table in tables.items()}})
        _log.info("%sfold %s is done", self._label, split.name)

    def _outputs(self, network: Network, models: list[Weights], recordings: np.ndarray) -> SubjectOutputs:
        infos = [self._examples.infos[index] for index in recordings]
        return SubjectOutputs(network, infos, network.predict_each(models, self._examples, recordings).mean(axis=0))
