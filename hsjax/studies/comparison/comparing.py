"""Comparing finished runs on the same subjects, and the files that report it."""

import dataclasses
import os
import re
import urllib.parse
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from hsjax.data import Task
from hsjax.data.records import STATES
from hsjax.errors import InputError
from hsjax.evaluation.formatting import examples, markdown_text
from hsjax.evaluation.metrics import AT_SPECIFICITY
from hsjax.evaluation.score_files import StoredScores, file_stems
from hsjax.evaluation.sound_counts import METRICS
from hsjax.evaluation.sound_files import StoredSounds, read_any_scores
from hsjax.io.storage import local_path
from hsjax.studies.comparison import cohort, methods, segmenters, text
from hsjax.studies.comparison.files import write_together
from hsjax.studies.comparison.matched_runs import MatchedRuns, match_runs, name_runs
from hsjax.studies.comparison.outside_tables import holds_counts, read_counts, read_table
from hsjax.studies.comparison.rows import MEAN, Row, averaged_tasks, comparison_rows, format_table

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Folder = str | os.PathLike[str]

_SIGNATURE = "<!-- Written by hsjax compare, format 1. -->"
_SPECIFICITY = 0.9
_Stored = TypeVar("_Stored", StoredScores, StoredSounds)


@dataclasses.dataclass(frozen=True, eq=False)
class Comparison:
    """What `compare` found.

    Attributes:
        table: A DataFrame with a row per score or paired difference, as in `comparison.csv`.
        summary: Each task's scores and differences, as Markdown.
        markdown: The whole report, as in `comparison.md`.
        figures: The Matplotlib figures, by file name.
        warnings: The runs' warnings, such as of a leak, and those about comparing them.
    """

    table: "pd.DataFrame" = dataclasses.field(repr=False)
    summary: str = dataclasses.field(repr=False)
    markdown: str = dataclasses.field(repr=False)
    figures: dict[str, "Figure"] = dataclasses.field(repr=False)
    warnings: list[str]

    def write(self, out_dir: Folder) -> None:
        """Writes the report, the table and the figures. It replaces an earlier comparison, and no other file.

        If a file cannot be written, as on a full disk, the earlier comparison stays whole.
        """
        from hsjax.evaluation.plots import render

        folder, names = local_path(out_dir), ["comparison.md", "comparison.csv", *self.figures]
        earlier = _earlier_files(folder)
        if taken := [name for name in names if (folder / name).exists() and name not in earlier]:
            raise InputError(
                f"{folder / taken[0]}: exists, and hsjax compare did not write it; choose another --out_dir"
            )
        # The report is first, because it says which files are the comparison's.
        texts = {"comparison.md": self.markdown, "comparison.csv": format_table(self.table.to_dict("records"))}
        write_together(folder, texts | {name: render(figure, name[-3:]) for name, figure in self.figures.items()})
        for name in earlier.difference(names):
            (folder / name).unlink()

    def _repr_markdown_(self) -> str:
        return "".join(f"**Warning:** {markdown_text(warning)}\n\n" for warning in self.warnings) + self.summary


def compare(
    runs: Folder | Sequence[Folder] | Mapping[str, Folder],
    out_dir: Folder | None = None,
    *,
    specificity: float = _SPECIFICITY,
    metric: str = "",
    against_first: bool = False,
) -> Comparison:
    """Scores runs of any systems on the same subjects, and tests their differences.

    Args:
        runs: Folders that `hsjax.evaluation.read_predictions` reads, or tables of any model's `id` and `p_<class>`.
            A mapping also names them. Segmenters are given as runs, as folders of `hsjax fit_segmenter`, or as tables
            of `id`, `found`, `false` and `missed`.
        out_dir: Where to write `comparison.md`, `comparison.csv` and the SVG figures, if anywhere.
        specificity: The specificity at which the sensitivity is read from the ROC curve.
        metric: The metric to test, in the tasks that have it. The others test AUROC, a regression's MAE, or a
            segmenter's F1.
        against_first: Compares each run with the first alone, rather than all pairs, so that there are fewer tests.
            A run of the `covariates` system is still compared with all.

    Raises:
        InputError: If the runs differ in their subjects or labels.
    """
    if not 0 < specificity < 1:
        raise InputError(f"specificity must lie between 0 and 1, such as 0.9; got {specificity}")
    if not isinstance(runs, Mapping):
        runs = name_runs([Path(run).expanduser() for run in ([runs] if isinstance(runs, str | os.PathLike) else runs)])
    if not runs:
        raise InputError("give at least one run folder")
    paths = {name: Path(path).expanduser() for name, path in runs.items()}
    folders = {name: read_any_scores(path) for name, path in paths.items() if not path.is_file()}
    sounds = {name: run for name, run in folders.items() if isinstance(run, StoredSounds)}
    counted = [name for name in paths if name in sounds or (name not in folders and holds_counts(paths[name]))]
    if not counted:
        scores = {name: run for name, run in folders.items() if isinstance(run, StoredScores)}
        comparison = _of_predictions(_with_tables(paths, scores, read_table), specificity, metric, against_first)
    elif others := [name for name in paths if name not in counted]:
        raise InputError(
            f"segmenters ({examples(counted)}) cannot be compared with runs that predict a class or a number "
            f"({examples(others)}); compare each kind on its own"
        )
    else:
        comparison = _of_segmenters(_with_tables(paths, sounds, read_counts), specificity, metric, against_first)
    if out_dir:
        comparison.write(out_dir)
    return comparison


def _of_predictions(
    runs: Mapping[str, StoredScores], specificity: float, metric: str, against_first: bool
) -> Comparison:
    matched = match_runs(runs)
    rows = comparison_rows(matched, specificity, metric, against_first)

    summary: list[str] = []
    figures: dict[str, Figure] = {}
    report = [*cohort.flow(matched), *cohort.cohort(matched), *text.list_runs(matched)]
    for task, stem in zip(matched.tasks, file_stems(list(matched.tasks)), strict=True):
        drawn = {f"{kind}_{stem}.svg": figure for kind, figure in _figures(task, matched, rows, specificity).items()}
        scores, figures = text.scores(task, matched, rows, specificity), figures | drawn
        summary += scores
        report += [
            *scores,
            *text.seeds(task, matched, matched.tasks[task]),
            *text.diagnostic_accuracy(task, matched, rows),
            _links(drawn),
            *text.breakdowns(task, matched, rows, specificity),
            *text.worst_errors(task, matched),
        ]
    mean = text.scores(MEAN, matched, rows, specificity) if averaged_tasks(matched) else []
    report += [*mean, *methods.describe(matched, matched.tasks, rows, specificity)]
    return _comparison(rows, summary + mean, report, figures, matched.warnings, specificity)


def _of_segmenters(
    runs: Mapping[str, StoredSounds], specificity: float, metric: str, against_first: bool
) -> Comparison:
    matched, tables = segmenters.match_segmenters(runs)
    rows = segmenters.comparison_rows(matched, tables, metric, against_first)
    summary = segmenters.scores(matched, tables, rows)
    figures = {f"f1_{STATES.name}.svg": _forest_plot(STATES, matched, [row for row in rows if not row.versus])}
    report = [
        *text.list_runs(matched),
        *summary,
        *text.seeds(STATES.name, matched, tables),
        _links(figures),
        *text.subgroups(STATES.name, matched, rows, METRICS),
        *segmenters.worst_errors(tables),
        *methods.describe(matched, {STATES.name: tables}, rows, specificity),
    ]
    unused = ["segmenters have no ROC curve, so specificity has no effect"] * (specificity != _SPECIFICITY)
    return _comparison(rows, summary, report, figures, matched.warnings + unused, specificity)


def _comparison(
    rows: Sequence[Row],
    summary: Sequence[str],
    report: Sequence[str],
    figures: dict[str, "Figure"],
    warnings: list[str],
    specificity: float,
) -> Comparison:
    import pandas as pd

    table = pd.DataFrame(rows).replace({"metric": {AT_SPECIFICITY: f"{AT_SPECIFICITY}_{specificity:g}"}})
    head = [_SIGNATURE, "# Comparison", *(f"**Warning:** {markdown_text(warning)}" for warning in warnings)]
    return Comparison(table, _joined(summary), _joined([*head, *report]), figures, warnings)


def _with_tables(
    paths: Mapping[str, Path], folders: Mapping[str, _Stored], read: Callable[[Path, Sequence[_Stored]], _Stored]
) -> dict[str, _Stored]:
    """Adds the plain tables to the run folders. They take their rows and labels from what was read before."""
    found, has_labels = dict(folders), list(folders.values())
    for name in (name for name in paths if name not in folders):
        found[name] = read(paths[name], has_labels)
        has_labels = has_labels or [found[name]]
    return {name: found[name] for name in paths}


def _links(figures: Mapping[str, "Figure"]) -> str:
    return " ".join(f"![{markdown_text(name[:-4])}]({urllib.parse.quote(name)})" for name in figures)


def _figures(task: str, runs: MatchedRuns, rows: Sequence[Row], specificity: float) -> dict[str, "Figure"]:
    from hsjax.evaluation import study_plots as plots  # Matplotlib is slow to import.

    tables, styles = runs.shown(task), dict(zip(runs.metrics, plots.run_styles(), strict=False))
    kind, scores = next(iter(tables.values())).task, [row for row in rows if row.task == task and not row.versus]
    if kind.is_numeric:
        figures = {
            "predicted": plots.predicted_plot(tables, styles),
            "bland_altman": plots.bland_altman_plot(tables, styles),
        }
    else:
        figures = {
            "roc": plots.roc_plot(tables, styles, specificity),
            "calibration": plots.calibration_plot(tables, styles),
            "decision": plots.decision_plot(tables, styles),
        }
    if runs.subjects.subgroups:
        figures["subgroups"] = _forest_plot(kind, runs, scores)
    return figures


def _forest_plot(task: Task, runs: MatchedRuns, scores: Sequence[Row]) -> "Figure":
    from hsjax.evaluation import study_plots as plots

    points: dict[str, dict[Any, Any]] = {}
    for row in scores:
        if row.metric == plots.subgroup_metric(task) and not row.of_class:
            where = runs.spelt(row.subgroup), runs.spelt(row.subgroup_value), row.n
            points.setdefault(row.run, {})[where] = row.value, row.low, row.high
    return plots.subgroup_plot(task, points, dict(zip(runs.metrics, plots.run_styles(), strict=False)))


def _earlier_files(folder: Path) -> set[str]:
    """Returns the files of the comparison that a folder holds: its report, its table and the figures that it shows."""
    report = folder / "comparison.md"
    content = report.read_text(encoding="utf-8", errors="replace") if report.is_file() else ""
    if not content.startswith(_SIGNATURE):
        return set()
    linked = re.findall(
        r"\]\(((?:roc|calibration|decision|predicted|bland_altman|subgroups|f1)_[^()/]*\.svg)\)", content
    )
    return {"comparison.md", "comparison.csv", *map(urllib.parse.unquote, linked)} & set(os.listdir(folder))


def _joined(paragraphs: Sequence[str]) -> str:
    return "\n\n".join(paragraphs) + "\n"
