"""The files that sum up a run: `flags.txt`, `metrics.json`, `predictions.csv`, `history.csv` and the plots."""

import logging
from collections.abc import Sequence
from typing import Any

from hsjax import __version__
from hsjax.compat.stored_runs import without_default_switches
from hsjax.config import flatten, format_flags
from hsjax.data import Dataset, Task
from hsjax.evaluation import Predictions
from hsjax.evaluation.metrics import headline_metric
from hsjax.evaluation.score_files import write_scores
from hsjax.evaluation.sound_counts import write_sound_scores
from hsjax.evaluation.subjects import Subjects
from hsjax.io.storage import write_text
from hsjax.io.text import format_csv
from hsjax.io.versioned import member_name, write_json
from hsjax.training.devices.cluster import write_once
from hsjax.training.options import BY_FOLDS
from hsjax.training.runs.description import stored_tasks
from hsjax.training.runs.plan import Plan
from hsjax.training.runs.store import join_folds, read_tables
from hsjax.training.splits.protocols import FINAL, primary_tasks
from hsjax.training.splits.tasks import is_per_frame

# These are no part of a run's identity, since their content is. A replay that lacked them would train another model.
_REPLAYED = "init_from", "other_sounds", "labels", "encoding", "metadata", "subgroups"

_log = logging.getLogger(__name__)


def write_report(plan: Plan) -> None:
    """Reports on every finished fold in the folder, and lets the system add its own files."""
    write_once(lambda: _write(plan))
    if not plan.run.validation_only:
        write_once(lambda: plan.system.finish(plan.store.path, plan.whole))


def _write(plan: Plan) -> None:
    from hsjax.evaluation import plots  # Matplotlib is slow to import, and prediction does not need it.

    workdir, folds = plan.store.path, {split.name: plan.store.fold(split.name) for split in plan.splits}
    models = {name: fold.facts() for name, fold in folds.items() if fold.has_model}
    scored, tasks = [name for name, fold in folds.items() if fold.is_scored], stored_tasks(plan.description)
    metrics: dict[str, Any] = {
        "hsjax_version": __version__,
        "system": plan.system.name,
        "dataset": plan.dataset.name,
        "protocol": plan.run.protocol,
        "score_by": score_by(plan.dataset if is_per_frame(tasks) else plan.whole),
        "warnings": plan.warnings,
        "folds": scored,
        "training": {name: _fold_facts(model) for name, model in models.items()},
    }
    if plan.store.final().has_model:
        metrics["training"][FINAL] = _fold_facts(plan.store.final().facts())
    splits = _scored_splits(plan)
    histories = {
        member_name(name, number): seed["history"]
        for name, model in models.items()
        for number, seed in enumerate([model, *model["further_seeds"]])
    }
    columns = list(dict.fromkeys(key for history in histories.values() for row in history for key in row))
    epochs = [[name, *(row.get(key, "") for key in columns)] for name, history in histories.items() for row in history]
    write_text(workdir / "history.csv", format_csv([["fold", *columns], *epochs]))
    if "train_loss" in columns:
        metric = " and ".join(dict.fromkeys(map(headline_metric, primary_tasks(tasks))))
        plots.learning_curves(histories, metric=metric).savefig(workdir / "learning_curves.png")
    if not tasks:
        metrics["tasks"] = []
    elif scored:
        metrics |= _write_scores(plan, plan.store.read_tables(scored), splits)
        by_seed = zip(*(folds[name].seed_predictions() for name in scored), strict=False)
        if scores := [_pooled_scores(seed, tasks) for seed in by_seed]:
            metrics["per_seed"] = scores
    write_text(workdir / "flags.txt", _flags(plan, list(models), max(plan.run.repeats, 1 + len(splits))))
    write_json(workdir / "metrics.json", metrics)


def _write_scores(plan: Plan, tables: list[Any], further: dict[int, list[Any]]) -> dict[str, Any]:
    splits = {plan.run.fold_seed: tables} | further if plan.run.protocol in BY_FOLDS else None
    if is_per_frame(plan.dataset.tasks):
        counts = {seed: table for seed, (table,) in splits.items()} if splits else None
        return write_sound_scores(plan.store.path, tables[0], dataset=plan.dataset, splits=counts)
    return write_scores(plan.store.path, tables, subjects=Subjects.of(plan.dataset), splits=splits)


def _pooled_scores(folds: Sequence[dict[str, Any]], tasks: Sequence[Task]) -> dict[str, dict[str, float]]:
    return {task.name: table.score() for task in tasks for table in join_folds(folds, [task])}


def _scored_splits(plan: Plan) -> dict[int, list[Predictions]]:
    """Returns the tables of the further splits. Only splits with every fold scored have the same subjects."""

    def is_whole(part: Plan) -> bool:
        return all(part.store.fold(split.name).is_scored for split in part.splits)

    whole = {seed: part for seed, part in plan.repeats.items() if is_whole(plan) and is_whole(part)}
    if len(whole) < plan.run.repeats - 1 and not plan.run.validation_only:
        _log.warning("warning: --repeats counts in the scores once every fold is scored; --folds= asks for them all")
    tasks = stored_tasks(plan.description)
    return {seed: read_tables({s.name: part.store for s in part.splits}, tasks) for seed, part in whole.items()}


def score_by(dataset: Dataset) -> str:
    """Returns what a row of the predictions stands for: a recording or a patient."""
    return "recording" if all(info.subject == info.name for info in dataset.infos) else "patient"


def _flags(plan: Plan, folds: list[str], repeats: int) -> str:
    given = flatten(plan.run)
    options = flatten(plan.run, changeable=False) | {name: given[name] for name in _REPLAYED if given.get(name)}
    text = format_flags(without_default_switches(options | {"folds": folds, "repeats": repeats} | flatten(plan.system)))
    if plan.is_as_loaded:
        return text
    # A replay must not fall back on the simulated data, or on the data as it was before an edit.
    return f"# The data set was made or edited in Python. Name it in place of the last flag.\n{text}--dataset=folder\n"


def _fold_facts(model: dict[str, Any]) -> dict[str, Any]:
    further = [_training_facts(seed) for seed in model["further_seeds"]]
    decisions = {name: model[name] for name in ("rules", "calibration")}
    return _training_facts(model) | decisions | ({"further_seeds": further} if further else {})


def _training_facts(model: dict[str, Any]) -> dict[str, Any]:
    kept = model["history"][model["kept_epoch"] - 1]
    return {
        "epochs": len(model["history"]),
        "kept_epoch": model["kept_epoch"],
        "seconds": round(sum(row["seconds"] for row in model["history"]), 1),
        **{name: value for name, value in kept.items() if name.startswith("validation")},
    }
