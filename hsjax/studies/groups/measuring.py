"""Measuring every recording of a study, and the tables and files that report it by patient and by group."""

import collections
import dataclasses
import logging
import os
import re
import urllib.parse
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import tqdm

from hsjax.analysis.measurements import COLUMNS, format_rows, measure_recording
from hsjax.analysis.model.bundle import Bundle, Model, as_bundle
from hsjax.analysis.model.cycles import average_cycle
from hsjax.analysis.state_files import StateFiles
from hsjax.data import DataConfig, Dataset
from hsjax.data.folder import shortened
from hsjax.data.records import DEVELOPMENT_FOLDS
from hsjax.data.sheets.study import Names, as_names
from hsjax.errors import InputError
from hsjax.evaluation.formatting import markdown_text
from hsjax.evaluation.score_files import file_stems
from hsjax.io.storage import local_path, write_text
from hsjax.parallel import attempt_each
from hsjax.studies.groups.cohort import Cohort, Member, read_cohort

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_COUNTS = [name for name in COLUMNS["recording"] if name.startswith("n_")]
_VALUES = [name for name in COLUMNS["recording"] if name not in _COUNTS]
# The first two repeat the heart rate, and the others describe the measurement and not the heart.
_UNTESTED = "mean_nn_ms", "interval_ms", "s1_similarity", "phase_certainty"
_OWN_COLUMNS = {"file", "patient", "n_recordings", "n_measured", "problem", *COLUMNS["beat"], *COLUMNS["recording"]}
_TABLES = "recordings", "patients", "counts", "groups", "differences"
_REPORT, _SIGNATURE = "measurements.md", "<!-- Written by hsjax measure, format 1. -->"

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True, eq=False)
class StudyMeasurements:
    """What `measure_study` found. docs/measuring.md defines the columns of its DataFrames.

    Attributes:
        beats: A row per beat, as `hsjax.measure` gives it, with the patient and the sheet's columns.
        recordings: The same per recording. `problem` says why one has no beats.
        patients: A row per patient, measured or not.
        counts: The number of patients in each group, and of those who were measured.
        groups: Each group's mean, deviation and quartiles of each measure.
        differences: The difference between each pair of groups in each measure, with its interval and test.
        cycles: The mean of the patients' `cycle_average`, by column and group.
        markdown: The report, as in `measurements.md`.
        figures: A Matplotlib figure per column, by file name.
        warnings: Who was left out, and what to check.
        errors: A message for each recording that could not be read, or whose states could not.
    """

    beats: "pd.DataFrame" = dataclasses.field(repr=False)
    recordings: "pd.DataFrame" = dataclasses.field(repr=False)
    patients: "pd.DataFrame" = dataclasses.field(repr=False)
    counts: "pd.DataFrame" = dataclasses.field(repr=False)
    groups: "pd.DataFrame" = dataclasses.field(repr=False)
    differences: "pd.DataFrame" = dataclasses.field(repr=False)
    cycles: dict[str, dict[str, np.ndarray]] = dataclasses.field(repr=False)
    markdown: str = dataclasses.field(repr=False)
    figures: dict[str, "Figure"] = dataclasses.field(repr=False)
    warnings: list[str]
    errors: list[str]

    def write(self, out_dir: str | os.PathLike[str]) -> None:
        """Writes the report, each table but `beats`, and the figures. It replaces an earlier report's files only."""
        from hsjax.evaluation.plots import save

        folder = local_path(out_dir)
        for name in _replaceable_files(folder):
            (folder / name).unlink()
        write_text(folder / _REPORT, self.markdown)  # First, because it marks the other files as the report's.
        for name in _TABLES:
            write_text(folder / f"{name}.csv", format_table(getattr(self, name)))
        for name, figure in self.figures.items():
            save(figure, folder / name)

    def _repr_markdown_(self) -> str:
        return re.sub(r"!\[.*\n", "", self.markdown)


def measure_study(
    study: DataConfig | Dataset,
    out_dir: str | os.PathLike[str] | None = None,
    *,
    measures: Names = (),
    states: str | os.PathLike[str] | None = None,
    model: Model = None,
    folds: Sequence[str | int] = DEVELOPMENT_FOLDS,
) -> StudyMeasurements:
    """Measures each patient's beats, and compares the groups of each classification target and subgroup.

    Args:
        study: A study's options, or a data set.
        out_dir: Where to write the report, the tables and the figures, if anywhere.
        measures: The columns of `hsjax.measure` to compare. Fewer need less correction. By default it is all that
            describe the heart.
        states: A folder of corrected states, with a file for every recording.
        model: As for `hsjax.analyze`.
        folds: The folds to measure. Add `test` to include that one.
    """
    tested = list(dict.fromkeys(as_names(measures))) or [name for name in _VALUES if name not in _UNTESTED]
    if unknown := [name for name in tested if name not in _VALUES]:
        raise InputError(f"measures must be among {', '.join(_VALUES)}, got {unknown[0]!r}")
    if not isinstance(study, DataConfig | Dataset):
        raise InputError(f"give the study as a DataConfig or a Dataset, got a {type(study).__name__}")
    if out_dir:
        _replaceable_files(local_path(out_dir))  # Before the long work.
    cohort = read_cohort(study, as_names(folds) if isinstance(folds, str) else [str(fold) for fold in folds])
    if out_dir and not cohort.compared:
        cohort.notes.append("no groups are compared; name their columns in --targets or --subgroups")
    for note in shortened(cohort.notes):
        _log.warning("warning: %s", note)
    files = None if states is None else StateFiles(states, [member.file for member in cohort.members])
    reading = (study.sample_rate, study.channel) if isinstance(study, DataConfig) else (0, "")
    results = _measure_all(cohort.members, as_bundle(model), *reading, files)
    measurements = _gather(cohort, results, tested, is_marked=bool(files))
    if out_dir:
        measurements.write(out_dir)
    return measurements


def format_table(table: "pd.DataFrame") -> str:
    """Formats a table as CSV, in which an unknown value is an empty cell."""
    return format_rows([table.columns, *table.itertuples(index=False)])


class _Result(NamedTuple):
    """What is kept of one recording. Its audio is not."""

    beats: dict[str, np.ndarray]
    summary: dict[str, Any]
    cycle: np.ndarray | None
    warnings: list[str]


def _measure_all(
    members: Sequence[Member], model: Bundle, sample_rate: int, channel: str, files: StateFiles | None
) -> list[_Result | InputError]:
    def measure(member: Member) -> _Result:
        marks = files.read(member.file) if files else None
        measured = measure_recording(member.source(), sample_rate or None, model, channel, marks=marks)
        summary = {name: value.item() for name, value in measured.columns("recording").items()}
        cycle = average_cycle(measured.analysis.audio, measured.analysis.segments) if summary["n_beats"] else None
        return _Result(measured.beats, summary, cycle, measured.warnings)

    return list(attempt_each(measure, tqdm.tqdm(members, unit="file", disable=None)))


def _gather(
    cohort: Cohort, results: Sequence[_Result | InputError], tested: list[str], *, is_marked: bool
) -> StudyMeasurements:
    from hsjax.studies.groups import columns, text  # They take long to import, and most commands do without them.

    beats, recordings, patients = _tables(cohort, results)
    cycles = collections.defaultdict(list)
    for member, result in zip(cohort.members, results, strict=True):
        if isinstance(result, _Result) and result.cycle is not None:
            cycles[member.patient].append(result.cycle)
    by_patient = {patient: np.mean(each, axis=0) for patient, each in cycles.items()}
    compared = [columns.compare_column(name, cohort, patients, tested, by_patient) for name in cohort.compared]
    notes, figures, sections = [note for column in compared for note in column.notes], {}, []
    for note in notes:
        _log.warning("warning: %s", note)
    for column, stem in zip(compared, file_stems([name.lower() for name in cohort.compared]), strict=True):
        sections += column.paragraphs
        if column.figure:
            figures[name := f"groups_{stem}.svg"] = column.figure
            sections.append(f"![Average cycles and differences]({urllib.parse.quote(name)})")

    flow = (
        f"{(patients['n_measured'] > 0).sum()} of {len(patients)} patients were measured, "
        f"in {patients['n_measured'].sum()} of their {len(recordings)} recordings"
    )
    _log.info("%s", flow)
    errors = [str(result) for result in results if isinstance(result, InputError)]
    warnings = cohort.notes + notes
    for member, result in zip(cohort.members, results, strict=True):
        warnings += [f"{member.file}: {warning}" for warning in result.warnings] if isinstance(result, _Result) else []
    report = [_SIGNATURE, "# Measurements by group", f"{flow}.", *sections, "## Methods"]
    report.append(f"The beats come from {'the given states' if is_marked else 'the model'}. {text.METHODS}")
    for heading, lines in {"Errors": errors, "Warnings": warnings}.items():
        report += [f"## {heading}", "\n".join(f"- {markdown_text(line)}" for line in lines)] * bool(lines)
    counts, groups, differences = columns.joined_tables(compared)
    means = {name: column.cycles for name, column in zip(cohort.compared, compared, strict=True)}
    markdown = "\n\n".join(report) + "\n"
    return StudyMeasurements(
        beats, recordings, patients, counts, groups, differences, means, markdown, figures, warnings, errors
    )


def _tables(cohort: Cohort, results: Sequence[_Result | InputError]) -> tuple["pd.DataFrame", ...]:
    """Returns the tables with a row per beat, per recording and per patient."""
    import pandas as pd

    headings = {column: f"{column} (sheet)" if column in _OWN_COLUMNS else column for column in cohort.columns}
    facts = pd.DataFrame(
        {"file": m.file, "patient": m.patient, **{headings[c]: m.values.get(c) for c in headings}}
        for m in cohort.members
    )
    nothing: Mapping[str, Any] = dict.fromkeys(_COUNTS, 0)
    rows = [
        {**nothing, "problem": str(r)}
        if isinstance(r, InputError)
        else {**r.summary, "problem": None if r.summary["n_beats"] else r.warnings[-1]}
        for r in results
    ]
    recordings = facts.join(pd.DataFrame(rows, columns=[*COLUMNS["recording"], "problem"]))
    measured = [result.beats for result in results if isinstance(result, _Result)]
    beats = facts.loc[facts.index.repeat(recordings["n_beats"])].reset_index(drop=True)
    beats = beats.assign(**{name: np.concatenate([[], *(b[name] for b in measured)]) for name in COLUMNS["beat"]})

    own = recordings.assign(n_recordings=1, n_measured=recordings["n_beats"] > 0).groupby("patient", sort=False)
    patients = own[["n_recordings", "n_measured", *_COUNTS]].sum().join(own[_VALUES].median().round(3))
    for at, (column, heading) in enumerate(headings.items()):
        known = cohort.values_by_patient(column)
        patients.insert(at, heading, [min(known[p]) if len(known[p]) == 1 else None for p in patients.index])
    return beats, recordings, patients.reset_index()


def _replaceable_files(folder: Path) -> list[str]:
    """Returns the files of the report that a folder holds. It refuses one in which a user's file has such a name."""
    if folder.is_file():
        raise InputError(f"{folder}: is a file; give a folder as --out_dir")
    report = folder / _REPORT
    content = report.read_text(encoding="utf-8", errors="replace") if report.is_file() else ""
    tables = [name for name in (_REPORT, *(f"{table}.csv" for table in _TABLES)) if (folder / name).exists()]
    figures = [path.name for path in folder.glob("groups_*.svg")]
    linked = [name for name in figures if f"({urllib.parse.quote(name)})" in content]
    ours = [*tables, *linked] if content.startswith(_SIGNATURE) else []
    for name in sorted({*tables, *figures} - set(ours))[:1]:
        raise InputError(f"{folder / name}: exists, and hsjax measure did not write it; choose another --out_dir")
    return ours
