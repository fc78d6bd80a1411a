"""The files that sum up a run: `flags.txt`, `metrics.json`, `predictions.csv`, `history.csv` and the plots."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hsjax.config import flatten, format_flags
from hsjax.data.records import MURMUR, OUTCOME
from hsjax.evaluation import Predictions, challenge_scores
from hsjax.evaluation.metrics import headline_metric
from hsjax.io.storage import write_text
from hsjax.io.text import format_csv
from hsjax.io.versioned import member_name, read_json, write_json
from hsjax.training import checkpoints, run_folder
from hsjax.training.options import RunConfig
from hsjax.training.system import System


def write_report(workdir: Path, system: System, run: RunConfig, fold_names: Sequence[str]) -> None:
    """Reports on every finished fold in the folder."""
    from hsjax.evaluation import plots  # Matplotlib is slow to import, and prediction does not need it.

    folders = {name: run_folder.fold_folder(workdir, name) for name in fold_names}
    models = {
        name: checkpoints.read_metadata(folder.model) for name, folder in folders.items() if folder.model.exists()
    }
    scored = [name for name, folder in folders.items() if folder.predictions.exists()]
    main_task, *_ = run_folder.stored_tasks(read_json(workdir / "run.json"))
    metrics: dict[str, Any] = {
        "system": system.name,
        "dataset": run.data.dataset,
        "protocol": run.protocol,
        "folds": scored,
        "training": {name: _fold_facts(model) for name, model in models.items()},
    }
    histories = {
        member_name(name, number): member["history"]
        for name, model in models.items()
        for number, member in enumerate([model, *model.get("further_seeds", [])])
    }
    columns = list(dict.fromkeys(key for history in histories.values() for row in history for key in row))
    epochs = [[name, *(row.get(key, "") for key in columns)] for name, history in histories.items() for row in history]
    write_text(workdir / "history.csv", format_csv([["fold", *columns], *epochs]))
    plots.learning_curves(histories, metric=headline_metric(main_task)).savefig(workdir / "learning_curves.png")
    if scored:
        metrics |= write_scores(workdir, run_folder.read_tables(dict.fromkeys(scored, workdir)))
    options = flatten(run, changeable=False) | {"folds": list(models)} | flatten(system)
    write_text(workdir / "flags.txt", format_flags(options))
    write_json(workdir / "metrics.json", metrics)


def write_scores(workdir: Path, tables: Sequence[Predictions]) -> dict[str, Any]:
    """Writes each task's predictions and plots, and returns their part of `metrics.json`. The main task is first."""
    from hsjax.evaluation import plots

    metrics: dict[str, Any] = {}
    for table in tables:
        is_main = table is tables[0]
        suffix = "" if is_main else f"_{table.task.name}"
        metrics |= table.summarize() if is_main else {table.task.name: table.summarize()}
        write_text(workdir / f"predictions{suffix}.csv", table.to_csv())
        plots.roc_curves(table).savefig(workdir / f"roc{suffix}.png")
        plots.confusion_plot(table).savefig(workdir / f"confusion{suffix}.png")
    by_task = {table.task: table for table in tables}
    if MURMUR in by_task and OUTCOME in by_task:
        metrics["challenge"] = challenge_scores(by_task[MURMUR], by_task[OUTCOME])
    return metrics


def _fold_facts(model: dict[str, Any]) -> dict[str, Any]:
    further = [_training_facts(member) for member in model.get("further_seeds", [])]
    return _training_facts(model) | {"rules": model["rules"]} | ({"further_seeds": further} if further else {})


def _training_facts(model: dict[str, Any]) -> dict[str, Any]:
    kept = model["history"][model["kept_epoch"] - 1]
    return {
        "epochs": len(model["history"]),
        "kept_epoch": model["kept_epoch"],
        "seconds": round(sum(row["seconds"] for row in model["history"]), 1),
        **{name: value for name, value in kept.items() if name.startswith("validation")},
    }
