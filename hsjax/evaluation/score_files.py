"""The files that hold a run's scores, and the place of each task in them."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hsjax.data.records import MURMUR, OUTCOME
from hsjax.evaluation.challenge import challenge_scores
from hsjax.evaluation.formatting import interval_of
from hsjax.evaluation.predictions import Predictions
from hsjax.evaluation.subjects import Subjects
from hsjax.io.storage import remove, write_text

# The top-level keys of `metrics.json`. A further task of such a name is stored under "task:<name>".
_TAKEN_KEY = re.compile(
    r"format_version|system|dataset|protocol|folds|training|chosen|warnings|score_by|tasks|challenge|classes|positive"
    r"|weights|n|n_groups|n_patients|headline|pooled|(widened_)?intervals|confusion|per_(class|fold|source|subgroup)"
    r"|mean_over_(folds|sources)|task:.*",
    re.DOTALL,
)
_LONGEST_STEM = 40  # Characters, of up to four bytes each.


def write_scores(folder: Path, tables: Sequence[Predictions], *, subjects: Subjects | None = None) -> dict[str, Any]:
    """Writes each task's predictions and plots, and `subjects.csv`. Returns their part of `metrics.json`.

    Args:
        folder: Where to write.
        tables: A table per task, the main one first.
        subjects: Their files, and the subgroups by which the scores are broken down.
    """
    from hsjax.evaluation import figures, plots, study_plots  # Matplotlib is slow to import.

    metrics = summarize_tasks(tables, subjects)
    write_predictions(folder, tables, subjects)
    styles = {"": next(study_plots.run_styles())}
    for table, suffix, summary in zip(
        tables, suffixes(metrics["tasks"]), task_summaries(metrics).values(), strict=True
    ):
        if table.task.is_numeric:
            drawn = {"predicted": study_plots.predicted_plot({"": table}, styles)}
            drawn["bland_altman"] = study_plots.bland_altman_plot({"": table}, styles)
        else:
            drawn = {"roc": plots.roc_curves(table), "confusion": plots.confusion_plot(table)}
        if "per_subgroup" in summary:
            points = _subgroup_points(summary, study_plots.subgroup_metric(table.task))
            drawn["subgroups"] = study_plots.subgroup_plot(table.task, {"": points}, styles)
        else:
            remove(folder / f"subgroups{suffix}.png")
        for name, figure in drawn.items():
            figures.save(figure, folder / f"{name}{suffix}.png")
    return metrics


def write_predictions(folder: Path, tables: Sequence[Predictions], subjects: Subjects | None = None) -> None:
    """Writes the CSV files alone."""
    for table, suffix in zip(tables, suffixes([table.task.name for table in tables]), strict=True):
        write_text(folder / f"predictions{suffix}.csv", table.to_csv())
    write_text(folder / "subjects.csv", (subjects or Subjects()).to_csv(tables))


def summarize_tasks(tables: Sequence[Predictions], subjects: Subjects | None = None) -> dict[str, Any]:
    """Returns the scores in `metrics.json`: the main task's at the top level, and each other's under its name."""
    metrics: dict[str, Any] = {"tasks": [table.task.name for table in tables]}
    for table in tables:
        summary, name = table.summarize(), table.task.name
        if subjects and subjects.subgroups:
            summary["per_subgroup"] = subjects.score_subgroups(table)
        metrics |= summary if table is tables[0] else {f"task:{name}" if _TAKEN_KEY.fullmatch(name) else name: summary}
    by_task = {table.task: table for table in tables}
    if MURMUR in by_task and OUTCOME in by_task:
        metrics["challenge"] = challenge_scores(by_task[MURMUR], by_task[OUTCOME])
    return metrics


def task_summaries(metrics: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Returns each task's part of a `metrics.json` by name. A file without `tasks` leaves its main task unnamed."""
    main, *others = metrics.get("tasks") or ["", *([OUTCOME.name] if OUTCOME.name in metrics else [])]
    return {main: metrics} | {name: metrics.get(f"task:{name}") or metrics[name] for name in others}


def suffixes(names: Sequence[str]) -> list[str]:
    """Returns what each task adds to the names of its files. The main task adds nothing."""
    return ["", *(f"_{stem}" for stem in file_stems(names[1:]))]


def file_stems(names: Sequence[str]) -> list[str]:
    """Turns users' text into parts of file names that are valid, and distinct, on every system.

    Examples:
        >>> file_stems(["as", "lv/rv", "LV:RV"])
        ['as', 'lv_rv', 'LV_RV_']
    """
    stems: list[str] = []
    for name in names:
        stem = re.sub(r'[<>:"/\\|?*\x00-\x1f]', "_", name)[:_LONGEST_STEM]
        while stem.casefold() in map(str.casefold, stems):
            stem += "_"
        stems.append(stem)
    return stems


def _subgroup_points(summary: dict[str, Any], metric: str) -> dict[tuple[str, str, int], list[float]]:
    parts = {("", ""): summary} | {
        (c, v): part for c, own in summary["per_subgroup"].items() for v, part in own.items()
    }
    return {(*key, part["n"]): [part["pooled"][metric], *interval_of(part, metric)] for key, part in parts.items()}
