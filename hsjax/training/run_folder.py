"""The layout of a run folder, and the guard that keeps other runs out of it."""

import contextlib
import dataclasses
import urllib.parse
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import filelock

from hsjax.config import flatten
from hsjax.data import Dataset, Task
from hsjax.errors import InputError
from hsjax.evaluation import Predictions
from hsjax.io.versioned import member_names, read_json, write_json
from hsjax.nn.weights import Weights
from hsjax.training import checkpoints
from hsjax.training.options import RunConfig
from hsjax.training.system import System


@dataclasses.dataclass(frozen=True)
class FoldFolder:
    """Where one split's files lie."""

    path: Path

    @property
    def checkpoints(self) -> Path:
        """The training state, while training is unfinished."""
        return self.path / "checkpoints"

    @property
    def model(self) -> Path:
        """The finished model."""
        return self.path / "model"

    @property
    def predictions(self) -> Path:
        """The model's predictions for the held-out subjects."""
        return self.path / "predictions.json"

    def member(self, number: int) -> "FoldFolder":
        """Where one of the fold's models lies. Each has a folder, if there are several."""
        return FoldFolder(self.path / f"seed_{number}")


def fold_folder(workdir: Path, name: str) -> FoldFolder:
    """Returns the folder of the named split. The name may be a user's text, so it is kept from forming a path."""
    return FoldFolder(workdir / f"fold_{urllib.parse.quote(name, safe='')}")


def restore_members(folder: FoldFolder, like: Weights) -> dict[str, Weights]:
    """Reads the models of a finished fold, by name. With several seeds, its checkpoint holds a list."""
    facts = checkpoints.read_metadata(folder.model)
    names = member_names(facts["fold"], facts)
    stored = checkpoints.restore(folder.model, [like] * len(names) if len(names) > 1 else like)
    return dict(zip(names, stored if len(names) > 1 else [stored], strict=True))


def read_predictions(workdir: Path, folds: Sequence[str]) -> Predictions:
    """Returns the main task's predictions for the given finished folds."""
    return read_tables(dict.fromkeys(folds, workdir))[0]


def read_tables(workdirs: Mapping[str, Path]) -> list[Predictions]:
    """Pools finished folds, each from its own run folder. Returns a table per scored task, the main one first."""
    folds = [read_json(fold_folder(workdir, name).predictions)["tasks"] for name, workdir in workdirs.items()]
    tasks = stored_tasks(read_json(next(iter(workdirs.values())) / "run.json"))
    parts = {task: [fold[task.name] for fold in folds if task.name in fold] for task in tasks}
    return [Predictions.join(task, columns) for task, columns in parts.items() if columns]


def describe(system: System, run: RunConfig, dataset: Dataset) -> dict[str, Any]:
    """Returns what identifies a run. Every checkpoint carries it. It holds no path."""
    return {
        "system": system.name,
        "system_options": flatten(system),
        "run_options": flatten(run, changeable=False),
        "tasks": [dataclasses.asdict(task) for task in dataset.tasks],
        "data_fingerprint": dataset.fingerprint,
    }


def stored_tasks(description: dict[str, Any]) -> tuple[Task, ...]:
    """Rebuilds the tasks of a stored description."""
    return tuple(
        Task(task["name"], tuple(task["classes"]), task["positive"], task["weights"] and tuple(task["weights"]))
        for task in description["tasks"]
    )


def as_first_read(workdir: Path, dataset: Dataset) -> Dataset:
    """Gives a data set the hash and the order of classes under which a run began with it, in whichever release."""
    record = workdir / "run.json"
    if not record.exists() or not dataset.matches((stored := read_json(record))["data_fingerprint"]):
        return dataset
    tasks = stored_tasks(stored)
    is_same = [(t.name, set(t.classes)) for t in tasks] == [(t.name, set(t.classes)) for t in dataset.tasks]
    return dataclasses.replace(dataset, fingerprint=stored["data_fingerprint"], tasks=tasks) if is_same else dataset


@contextlib.contextmanager
def claim(workdir: Path, description: dict[str, Any], defaults: dict[str, Any]) -> Iterator[None]:
    """Holds a folder for one run. Refuses one that is in use, holds other files, or holds a different run.

    `defaults` stands in for options that did not exist when the folder was written.
    """
    record = workdir / "run.json"
    if workdir.exists() and not record.exists() and (workdir.is_file() or any(workdir.glob("[!.]*"))):
        raise InputError(f"{workdir}: neither empty nor a run folder; choose another --workdir")
    try:
        lock = filelock.FileLock(workdir / ".lock", timeout=0).acquire()
    except filelock.Timeout as error:
        raise InputError(f"{workdir}: another run is using this folder") from error
    with lock:
        if not record.exists():
            write_json(record, description)
        stored, wanted = _identity(read_json(record)), _identity(description)
        stored = defaults | stored
        changed = ["system"] if stored["system"] != wanted["system"] else [n for n in wanted if stored[n] != wanted[n]]
        if changed:
            changes = "; ".join(f"{name} was {stored[name]}, now {wanted[name]}" for name in changed)
            raise InputError(f"{workdir}: holds a run with a different config ({changes}); choose another --workdir")
        yield


def _identity(description: dict[str, Any]) -> dict[str, Any]:
    options = description["system_options"] | description["run_options"]
    options |= {"init_from": description.get("initial_weights", "none")}
    options |= {"other_sounds": description.get("other_sounds", "none")}
    return {"system": description["system"], **options, "data_fingerprint": description["data_fingerprint"]}
