"""The run store: every read and write of a run folder. With several hosts, the first does them for all."""

import contextlib
import dataclasses
import functools
import logging
import math
import shutil
import threading
import time
import urllib.parse
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import filelock
import jax

from hsjax.compat.scores import with_warnings
from hsjax.compat.stored_runs import upgrade_description, upgrade_model_metadata, upgrade_state_metadata
from hsjax.data import Task
from hsjax.errors import InputError, MissingPackage, require
from hsjax.evaluation import Predictions
from hsjax.evaluation.sound_counts import SoundCounts
from hsjax.io.storage import atomic, remove, write_text
from hsjax.io.versioned import member_names, read_json, write_json
from hsjax.nn.weights import Weights
from hsjax.training.devices import cluster
from hsjax.training.devices.cluster import read_once, write_once
from hsjax.training.runs import checkpoints
from hsjax.training.runs.description import Description, differences, stored_tasks

Facts = dict[str, Any]  # A checkpoint's metadata.
_NOT_FOR_PREDICTION = "tensorboard", "splits", "checkpoints", "*.png", ".lock"
_ASKING_FOR_TENSORBOARD = threading.Lock()  # Folds start side by side, and only one should warn.

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class RunStore:
    """A run folder."""

    path: Path

    def description(self) -> Description | None:
        """Returns what the folder says of its run, if it holds one."""
        return read_once(lambda: upgrade_description(read_json(self._record)) if self._record.exists() else None)

    @property
    def has_begun(self) -> bool:
        """Whether any training is stored."""
        return read_once(lambda: any(self.path.glob("fold_*/[!.]*")))

    @contextlib.contextmanager
    def claim(self, description: Description, defaults: Mapping[str, Any]) -> Iterator[None]:
        """Holds the folder for one run. Refuses one that is in use, holds other files, or holds a different run."""
        with contextlib.ExitStack() as stack:
            write_once(lambda: stack.enter_context(self._locked(description, defaults)))
            yield

    @contextlib.contextmanager
    def _locked(self, description: Description, defaults: Mapping[str, Any]) -> Iterator[None]:
        if not self._record.exists() and (self.path.is_file() or any(self.path.glob("[!.]*"))):
            raise InputError(f"{self.path}: neither empty nor a run folder; choose another --workdir")
        try:
            lock = filelock.FileLock(self.path / ".lock", timeout=0).acquire()
        except filelock.Timeout as error:
            raise InputError(f"{self.path}: another run is using this folder") from error
        with lock:
            stored = self.description()
            if changes := stored and "; ".join(differences(stored, description, defaults)):
                advice = "choose another --workdir"
                raise InputError(f"{self.path}: holds a run with a different config ({changes}); {advice}")
            if not stored or (stored.get("code") != description.get("code") and not self.has_begun):
                write_json(self._record, description)
            yield

    def save_manifest(self, text: str) -> None:
        """Writes `manifest.csv`, unless it is there: a user may have corrected it for another run."""
        path = self.path / "manifest.csv"
        write_once(lambda: None if path.exists() else write_text(path, text))

    def fold(self, name: str) -> "FoldStore":
        """Returns a split's files. Its name may be a user's text, so it is kept from forming a path."""
        return FoldStore(self.path / f"fold_{urllib.parse.quote(name, safe='')}")

    def final(self) -> "FoldStore":
        """Returns the files of the model that was trained on all five folds."""
        return FoldStore(self.path / "final")

    def repeat(self, fold_seed: int) -> "RunStore":
        """Returns the folder of a further split. Its folds keep their predictions, and no model."""
        return RunStore(self.path / "splits" / str(fold_seed))

    def refits(self) -> list[dict[str, Any]]:
        """Returns each refit to a new site, in order: its `calibration` by task, and what it was `trained_on`."""
        path = self.path / "refit.json"
        return read_once(lambda: read_json(path)["refits"] if path.is_file() else [])

    def original(self) -> Path:
        """Returns where the models are: here, or in a refitted run's copy of the run or bundle that it came from."""
        if not self.refits():
            return self.path
        return self.path / ("original.npz" if read_once((self.path / "original.npz").exists) else "original")

    def save_refit(self, source: "RunStore", refit: dict[str, Any]) -> None:
        """Makes this a run that predicts with a copy of the source's models, and then with the refit."""
        original = source.original()
        with atomic(self.path / ("original.npz" if original.is_file() else "original")) as scratch:
            if original.is_file():
                shutil.copyfile(original, scratch)
            else:
                shutil.copytree(original, scratch, ignore=shutil.ignore_patterns(*_NOT_FOR_PREDICTION))
        write_json(self.path / "refit.json", {"refits": [*source.refits(), refit]})

    def warnings(self) -> list[str]:
        """Returns those in the `metrics.json` of the run that this path is, or is a fold or the bundle of."""
        is_part = self.path.is_file() or FoldStore(self.path).has_model
        folder = self.path.parent if is_part and (self.path.parent / "run.json").exists() else self.path
        path = folder / "metrics.json"
        return with_warnings(read_json(path), folder).get("warnings", []) if path.is_file() else []

    def finished_folds(self) -> list["FoldStore"]:
        """Lists the folds that have a model. The path may also be that of one fold."""
        names = read_once(lambda: sorted(path.name for path in self.path.glob("fold_*")))
        paths = self.path, *(self.path / name for name in names)
        return [fold for fold in map(FoldStore, paths) if fold.has_model]

    def variants(self) -> list[list["FoldStore"]]:
        """Lists the finished folds by run. Only a folder of `hsjax tune` has several, since each fold chooses."""
        if self.refits():
            return RunStore(self.original()).variants()
        if not read_once(lambda: (self.path / "trials").is_dir() and (self.path / "metrics.json").exists()):
            return [folds] if (folds := self.finished_folds()) else []
        runs: dict[Path, list[FoldStore]] = {}
        for name, variant in self.metrics()["chosen"].items():
            retrained, trial = (RunStore(self.path / place / variant).fold(name) for place in ("chosen", "trials"))
            fold = retrained if retrained.is_scored else trial
            runs.setdefault(fold.path.parent, []).append(fold)
        return list(runs.values()) if all(fold.has_model for folds in runs.values() for fold in folds) else []

    def read_tables(self, folds: Sequence[str]) -> list[Predictions]:
        """Pools the given scored folds. Returns a table per task, the main one first."""
        return read_tables(dict.fromkeys(folds, self))

    def metrics(self) -> dict[str, Any]:
        """Returns the content of `metrics.json`."""
        return read_once(lambda: read_json(self.path / "metrics.json"))

    @property
    def _record(self) -> Path:
        return self.path / "run.json"


def read_tables(stores: Mapping[str, RunStore], tasks: Sequence[Task] = ()) -> list[Any]:
    """Pools scored folds that lie in different run folders, given each fold's store. Returns a table per task."""
    folds = [store.fold(name).predictions() for name, store in stores.items()]
    return join_folds(folds, tasks or stored_tasks(next(iter(stores.values())).description() or {}))


def join_folds(folds: Sequence[Mapping[str, Any]], tasks: Sequence[Task]) -> list[Any]:
    """Joins the folds' stored columns into `Predictions` for each task, or `SoundCounts` for a task of frames."""
    parts = {task: [fold[task.name] for fold in folds if task.name in fold] for task in tasks}
    return [
        SoundCounts.join(columns) if task.is_per_frame else Predictions.join(task, columns)
        for task, columns in parts.items()
        if columns
    ]


@dataclasses.dataclass(frozen=True)
class FoldStore:
    """One split's finished model, which holds those of all its seeds, and its predictions."""

    path: Path

    @property
    def has_model(self) -> bool:
        """Whether it is trained."""
        return read_once((self.path / "model").is_dir)

    @property
    def is_scored(self) -> bool:
        """Whether its held-out subjects have predictions."""
        return read_once((self.path / "predictions.json").exists)

    def seed(self, number: int, count: int) -> "SeedStore":
        """Returns the files of one of its `count` seeds."""
        folder = self.path / f"seed_{number}"
        states = folder if count > 1 else self.path
        logs = self.path.parent / "tensorboard" / states.relative_to(self.path.parent)
        return SeedStore(folder / "model", states / "checkpoints", logs)

    def facts(self) -> Facts:
        """Returns the run's description, with this fold's name, decision rules and learning history."""
        return upgrade_model_metadata(_read_facts(self.path / "model"))

    def models(self, like: Weights | None = None) -> dict[str, Weights]:
        """Reads each seed's weights, by name. With several, the checkpoint holds a list."""
        names = member_names((facts := self.facts())["fold"], facts)
        if like is None:
            stored = read_once(lambda: checkpoints.restore(self.path / "model"))
        else:
            stored = _read_arrays(self.path / "model", [like] * len(names) if len(names) > 1 else like)
        return dict(zip(names, stored if len(names) > 1 else [stored], strict=True))

    def save_models(self, models: list[Weights], facts: Facts) -> None:
        """Writes what `models` and `facts` read."""
        write_once(lambda: checkpoints.save(self.path / "model", models if len(models) > 1 else models[0], facts))

    def remove_training_state(self) -> None:
        """Deletes the training states and the seeds' separate models, which the finished model replaces."""

        def remove_all() -> None:
            for path in self.path / "checkpoints", *self.path.glob("seed_*"):
                remove(path)

        write_once(remove_all)

    def predictions(self) -> dict[str, dict[str, list[Any]]]:
        """Returns each task's `Predictions.columns`."""
        return read_once(lambda: read_json(self.path / "predictions.json")["tasks"])

    def seed_predictions(self) -> list[dict[str, dict[str, list[Any]]]]:
        """Returns the same for each of several seeds. Runs of release 0.3 and before have none."""
        return read_once(lambda: read_json(self.path / "predictions.json").get("seeds", []))

    def save_predictions(self, *tables: Mapping[str, Predictions | SoundCounts]) -> None:
        """Writes what `predictions` reads, and then what `seed_predictions` does."""
        ensemble, *seeds = ({name: table.columns() for name, table in tasks.items()} for tasks in tables)
        content = {"tasks": ensemble} | ({"seeds": seeds} if seeds else {})
        write_once(lambda: write_json(self.path / "predictions.json", content))


@dataclasses.dataclass(frozen=True)
class SeedStore:
    """One seed's files, until its fold is finished."""

    model: Path
    states: Path
    logs: Path

    @property
    def is_trained(self) -> bool:
        """Whether it has its final weights."""
        return read_once(self.model.exists)

    def save_model(self, weights: Weights, facts: Facts) -> None:
        """Writes the final weights."""
        write_once(lambda: checkpoints.save(self.model, weights, facts))

    def read_model(self, like: Weights) -> tuple[Weights, Facts]:
        """Reads what `save_model` wrote."""
        return _read_arrays(self.model, like), _read_facts(self.model)

    def save_state(self, state: Any, facts: Facts, *, is_due: bool = True) -> None:
        """Writes a training state, named by its finished epochs and, after a dot, any further steps.

        Every host must call this, and the first one's `is_due` decides. The last two states are kept. Orbax's
        `CheckpointManager` would count a damaged later state among the two, and delete the last whole one instead.
        """

        def save() -> None:
            epochs, steps = len(facts["history"]), len(facts["losses"])
            path = self.states / (f"{epochs}.{steps}" if steps else str(epochs))
            remove(path)  # If it exists, it is damaged or holds this same state.
            checkpoints.save(path, state, facts)
            stored = self._saved_states()
            for older in stored[: stored.index(path)][:-1]:  # The one before stays, in case this one is damaged later.
                remove(older)

        write_once(lambda: save() if is_due else None)

    def latest_state(self, like: Any) -> tuple[Any, Facts] | None:
        """Reads the last training state that is whole."""
        for name in read_once(lambda: [path.name for path in reversed(self._saved_states())]):
            try:
                return _read_arrays(self.states / name, like), upgrade_state_metadata(_read_facts(self.states / name))
            except InputError as error:
                if cluster.is_writer():
                    _log.warning("%s; its epochs are trained again", error)
        return None

    @contextlib.contextmanager
    def epoch_log(self, first_epoch: int) -> Iterator[Callable[[Mapping[str, float]], None]]:
        """Yields a function that logs an epoch's row for TensorBoard."""
        with contextlib.ExitStack() as stack:
            opened = []
            write_once(lambda: opened.append(stack.enter_context(_tensorboard_log(self.logs, first_epoch=first_epoch))))
            yield lambda row: write_once(lambda: opened[0](row))

    def _saved_states(self) -> list[Path]:
        return sorted(self.states.glob("[0-9]*"), key=lambda path: [int(part) for part in path.name.split(".")])


def _read_facts(checkpoint: Path) -> Facts:
    return read_once(lambda: checkpoints.read_metadata(checkpoint))


def _read_arrays(checkpoint: Path, like: Any) -> Any:
    leaves = read_once(lambda: jax.tree.leaves(checkpoints.restore(checkpoint, like)))
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


@functools.cache
def _has_tensorboard() -> bool:
    try:
        require("tensorboardX", "writing TensorBoard logs")  # Slow to import, and prediction does not need it.
    except MissingPackage as error:
        _log.warning("warning: %s. Training goes on without them.", error)
        return False
    return True


@contextlib.contextmanager
def _tensorboard_log(folder: Path, *, first_epoch: int) -> Iterator[Callable[[Mapping[str, float]], None]]:
    """Yields a function that logs an epoch's row. TensorBoard forgets what an interrupted run logged from there on.

    tensorboardX's `SummaryWriter` works in a thread, which hangs the run if the disk fills.
    """
    with _ASKING_FOR_TENSORBOARD:
        is_installed = _has_tensorboard()
    if not is_installed:
        yield lambda row: None
        return

    from tensorboardX import event_file_writer, summary
    from tensorboardX.proto import event_pb2

    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.closing(event_file_writer.EventsWriter(str(folder / "events"))) as writer:

        def write(step: int, **content: object) -> None:
            writer.write_event(event_pb2.Event(wall_time=time.time(), step=step, **content))

        def log(row: Mapping[str, float]) -> None:
            for name in row.keys() - {"epoch"}:
                if math.isfinite(row[name]):  # A regression has no AUROC.
                    write(int(row["epoch"]), summary=summary.scalar(name, row[name]))
            writer.flush()

        write(first_epoch, session_log=event_pb2.SessionLog(status=event_pb2.SessionLog.START))
        yield log
