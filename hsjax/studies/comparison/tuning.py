"""Nested model selection: each fold takes the variant that does best on its own validation records."""

import dataclasses
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hsjax.config import flatten, override
from hsjax.data import Dataset
from hsjax.data.records import by_subject
from hsjax.errors import InputError
from hsjax.evaluation import Predictions
from hsjax.training import RunConfig, System
from hsjax.training.devices import cluster
from hsjax.training.experiment import run_experiments
from hsjax.training.runs import store
from hsjax.training.runs.plan import load_data
from hsjax.training.splits.leaky_windows import split_data
from hsjax.training.splits.protocols import primary_tasks, select_splits

Variants = Mapping[str, tuple[System, RunConfig]]

_WINDOW_OPTIONS = ("window_seconds", "window_overlap", "max_windows")


@dataclasses.dataclass(frozen=True)
class Trial:
    """How one variant did on one fold's validation records: means over its seeds and its primary tasks."""

    fold: str
    variant: str
    validation_auroc: float
    validation_loss: float


@dataclasses.dataclass(frozen=True)
class Tuning:
    """What `tune` found.

    Attributes:
        trials: Every variant on every fold.
        chosen: The name of each fold's variant.
        predictions: The main task's held-out predictions, each fold's by its own variant.
        other_predictions: The same for each further task, such as CirCor's outcome.
    """

    trials: list[Trial]
    chosen: dict[str, str]
    predictions: Predictions
    other_predictions: tuple[Predictions, ...] = ()


@cluster.sharing_reads()
def tune(variants: Variants, trials: Variants, workdir: Path, dataset: Dataset | None = None) -> Tuning:
    """Chooses a variant for each fold, and scores that one alone on the fold's held-out records.

    The choice goes by validation AUROC, or by validation loss if every task is a regression. The same call resumes
    an interrupted tuning. If a validation split has only one class, nothing trains. If a variant fails, nothing is
    chosen.

    Args:
        variants: The candidates by name, with the options for the final training.
        trials: The same names, with the options for choosing among them: usually one seed and more validation records.
        workdir: Gets the run folders `trials/<name>` and `chosen/<name>`. A trial that equals its variant is scored
            in `trials/`, and is not trained again.
        dataset: Recordings to use instead of those that the runs name.
    """
    _require_comparable(variants, trials)
    (_, first), trial = next(iter(variants.values())), next(iter(trials.values()))
    cluster.join(first.cluster)  # Reading may compute, and the hosts must be joined before that.
    if cluster.read_once(lambda: _holds_other_files(workdir)):
        raise InputError(f"{workdir}: neither empty nor a folder of hsjax tune; choose another --workdir")
    with cluster.together():
        dataset = load_data(first.data, workdir / "trials" / next(iter(variants))) if dataset is None else dataset
        _require_two_classes(*trial, dataset)
    changes: dict[str, dict[str, Any]] = {
        name: {"workdir": str(workdir / "trials" / name), "validation_only": True} for name in variants
    }
    reports = _run(trials, changes, dataset)
    moves = {n: (store.RunStore(workdir / "trials" / n).description() or {}).get("inherited_folds") for n in variants}
    for name, moved in moves.items():  # A start from another run may bring that run's folds.
        _require_same(name, {"init_from": moved or {}}, {"init_from": next(iter(moves.values())) or {}}, "hold out")
    # A folder may hold more folds than are asked for now.
    folds = [fold for fold in next(iter(reports.values()))["training"] if not first.folds or fold in first.folds]
    results = [_trial(fold, name, report["training"][fold]) for fold in folds for name, report in reports.items()]
    has_classes = not all(task.is_numeric for task in primary_tasks(dataset.tasks))
    chosen = choose(results if has_classes else [dataclasses.replace(t, validation_auroc=0.0) for t in results])

    folders = {name: workdir / ("trials" if trials[name] == variants[name] else "chosen") / name for name in variants}
    changes = {
        name: {
            "workdir": str(folders[name]),
            "folds": [f for f in folds if chosen[f] == name],
            "validation_only": False,
        }
        for name in chosen.values()
    }
    _run(variants, changes, dataset)
    main, *others = store.read_tables({fold: store.RunStore(folders[name]) for fold, name in chosen.items()})
    return Tuning(results, chosen, main, tuple(others))


def choose(trials: list[Trial]) -> dict[str, str]:
    """Returns each fold's variant: that of the highest AUROC, then of the least loss, then the first.

    AUROC compares variants fairly whatever their class weights and decision rules.
    """
    best: dict[str, Trial] = {}
    for trial in trials:
        if math.isnan(trial.validation_auroc):
            raise InputError(f"fold {trial.fold}: its validation records are of one class; raise validation_fraction")
        best[trial.fold] = max(best.get(trial.fold, trial), trial, key=_ranking_key)
    return {fold: trial.variant for fold, trial in best.items()}


def _holds_other_files(workdir: Path) -> bool:
    return not (workdir / "trials").is_dir() and (workdir.is_file() or any(workdir.glob("[!.]*")))


def _ranking_key(trial: Trial) -> tuple[float, float]:
    return round(trial.validation_auroc, 9), -trial.validation_loss  # Equal AUROCs can differ in their last bits.


def _trial(fold: str, variant: str, facts: dict[str, Any]) -> Trial:
    rows = [(seed["validation_auroc"], seed["validation_loss"]) for seed in (facts, *facts.get("further_seeds", []))]
    return Trial(fold, variant, *np.array(rows, float).mean(axis=0).tolist())


def _run(variants: Variants, changes: dict[str, dict[str, Any]], dataset: Dataset | None) -> dict[str, dict[str, Any]]:
    configs = {name: (variants[name][0], override(variants[name][1], change)) for name, change in changes.items()}
    reports = {}
    for name, result in run_experiments(configs, dataset).items():
        if isinstance(result, InputError):
            raise InputError(f"variant {name}: {result}") from result
        reports[name] = result
    return reports


def _require_two_classes(system: System, run: RunConfig, dataset: Dataset) -> None:
    """Checks that each fold's validation subjects have two classes in some task, since AUROC needs them."""
    dataset, splits = split_data(system, run, dataset)
    if not dataset.tasks or any(task.is_per_frame for task in dataset.tasks):
        kind, advice = "labels each frame", "compare its variants with hsjax sweep"
        if not dataset.tasks:
            kind, advice = "has no task", "tune a run that starts from it with --init_from"
        raise InputError(f"a tuning needs a class or a number to predict, but {system.name} {kind}; {advice}")
    names = [task.name for task in primary_tasks(dataset.tasks) if not task.is_numeric]
    for split in select_splits(splits, run.folds) if names else ():
        infos = [dataset.infos[rows[0]] for rows in by_subject(dataset.infos, split.validation)]
        if all(len({info.labels[name] for info in infos if name in info.labels}) < 2 for name in names):
            raise InputError(
                f"fold {split.name}: its {len(infos)} validation subjects are of one class, so no variant can be "
                f"judged; the trials have --validation_fraction={run.validation_fraction:g}, so raise that, or give "
                "--validate_on=fold"
            )


def _require_comparable(variants: Variants, trials: Variants) -> None:
    """Checks that all variants use the same splits, so that none is validated on another's held-out records."""
    if not variants or set(variants) != set(trials):
        raise InputError("give at least one variant, and a trial of each")
    first = next(iter(variants))
    for name in variants:
        for config in variants[name], trials[name]:
            if config[1].repeats > 1 or config[1].protocol == "final":
                raise InputError(f"variant {name}: a tuning takes neither repeats nor the protocol final")
            _require_same(name, _held_out_options(*config), _held_out_options(*variants[first]), "hold out")
        _require_same(name, _validation_options(trials[name][1]), _validation_options(trials[first][1]), "validate on")


def _held_out_options(system: System, run: RunConfig) -> dict[str, Any]:
    windows = {name: getattr(system.front_end, name) for name in _WINDOW_OPTIONS if run.protocol == "windows"}
    splits = {"system": system.name, "protocol": run.protocol, "seed": run.seed, "folds": run.folds}
    return splits | {"fold_seed": run.fold_seed} | flatten(run.data) | windows


def _validation_options(run: RunConfig) -> dict[str, Any]:
    return {"validate_on": run.validate_on, "validation_fraction": run.validation_fraction}


def _require_same(variant: str, options: dict[str, Any], first: dict[str, Any], role: str) -> None:
    if changed := [name for name in first if options.get(name) != first[name]]:
        raise InputError(f"variant {variant}: {changed[0]} differs, but all must {role} the same records")
