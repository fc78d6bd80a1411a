"""usage: hsjax predict [--checkpoint=RUN_FOLDER] [--score_by=patient] [--metadata=SHEET] PATH...

Predicts every task of a run for audio files, or all those below a folder, and prints CSV.
It warns of a file in which it finds no heartbeat.
"""

import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from hsjax.cli import flags
from hsjax.cli.process import for_each, report
from hsjax.cli.run_flags import CheckpointConfig
from hsjax.config import Options, flatten, option, override
from hsjax.data import DataConfig, RecordInfo, Recording, Task, describe_files
from hsjax.errors import InputError
from hsjax.io.finding import find_audio
from hsjax.io.text import format_csv
from hsjax.parallel import spread
from hsjax.systems.loaded_run import LoadedRun
from hsjax.training import Decision

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class SheetConfig(flags.RateConfig):
    score_by: Literal["recording", "patient"] = option("recording", "Print a row per file, or pool each patient's.")
    labels: str = option("", "A sheet that gives the files' patients or covariates. Its labels are not read.")
    metadata: str = option("", "Another such sheet.")
    encoding: str = option("", "The sheets' encoding, such as cp1251. Empty detects it.")
    file_column: str = option("", "The sheet's column of file names, or several with commas. Empty finds it.")
    patient_column: str = option("", "Its column of patients. Empty finds it.")
    missing_codes: tuple[str, ...] = option((), "Values that mean missing in the sheets, beside the run's own.")
    patient_pattern: str = option("", "A regular expression whose first group finds the patient in a file's path.")


@dataclasses.dataclass(frozen=True)
class EmbeddingsConfig(Options):
    embeddings: str = option("", "For a probe of another model's embeddings: a file with those of these recordings.")


def main(argv: Sequence[str]) -> int:
    paths, (checkpoint, config, outside) = flags.parse(
        __doc__, argv, CheckpointConfig(), SheetConfig(), EmbeddingsConfig()
    )
    if not paths:
        raise InputError("give at least one file or folder; see --help")
    run, by_patient = checkpoint.load(), config.score_by == "patient"
    run.require_subject_tasks()
    run.use_embeddings(outside.embeddings)
    files = find_audio(paths)
    if run.embeddings:
        run.embeddings.match_files(files)
        for warning in run.embeddings.warnings:
            _log.warning("warning: %s", warning)
    infos, failures = describe_for_run(run, files, config), []
    _log_notes(run, by_patient)
    if (trained_on := run.description["run_options"].get("channel")) and not config.channel:
        _log.info("note: the run was trained with --channel=%s; give that too if these files are alike", trained_on)
    subjects: dict[str, list[Path]] = {}
    for file in files:
        subjects.setdefault(infos[file].subject if by_patient and file in infos else str(file), []).append(file)
    headings = [heading for task in run.tasks for heading in _headings(task, is_main=task is run.tasks[0])]
    print(format_csv([["patient" if by_patient else "file", *headings]]), end="")

    def predict(subject: str) -> str:
        recordings = []
        for file in subjects[subject]:
            try:
                if file not in infos:
                    raise InputError(f"{file}: is in none of the sheets, so its patient or covariates are unknown")
                if run.embeddings:
                    run.embeddings.require([str(file)])
                if run.network.system.front_end.reads_sound:
                    recordings.append(
                        config.load(file, info=infos[file], min_seconds=run.min_seconds, channels=run.channels)
                    )
                else:
                    recordings.append(Recording(infos[file], np.zeros(1, np.float32), 2000))
            except InputError as error:  # The patient's other files still count.
                report(error)
                failures.append(file)
        if not recordings:
            return ""
        decisions = run.predict(*recordings)
        return format_csv([[subject, *(cell for task in run.tasks for cell in _cells(task, decisions.get(task.name)))]])

    if run.network.mesh.size > 1:  # Two threads' programs could reach the devices in different orders.
        status = for_each(subjects, lambda subject: print(predict(subject), end="", flush=True))
    else:
        status = for_each(spread(predict, subjects), lambda row: print(row.result(), end="", flush=True))
    return int(bool(status or failures))


def describe_for_run(run: LoadedRun, files: list[Path], config: SheetConfig) -> dict[Path, RecordInfo]:
    """Returns each file's patient and covariates, as far as the run needs them. Files in no sheet are left out."""
    names, has_sheet = [covariate.name for covariate in run.network.covariates], config.labels or config.metadata
    if names and not has_sheet:
        raise InputError(f"the run needs the covariates {', '.join(names)}; give a sheet with them as --metadata")
    if not names and config.score_by != "patient":
        if has_sheet or config.patient_pattern:
            _log.warning("warning: the run has no covariates, so the sheets and patients need --score_by=patient")
        return {file: RecordInfo(str(file)) for file in files}
    stored = run.description["run_options"]
    typed = {name: value for name, value in flatten(config).items() if value and name != "channel"}
    pattern = {} if has_sheet else {"patient_pattern": stored.get("patient_pattern", "")}
    columns = {"covariates": names, "missing_codes": [*stored.get("missing_codes", []), *config.missing_codes]}
    return describe_files(files, override(DataConfig("folder"), pattern | typed | columns))


def _log_notes(run: LoadedRun, by_patient: bool) -> None:
    if run.description["run_options"].get("score_by") == "patient" and not by_patient:
        _log.info("note: the run was scored per patient; --score_by=patient pools each one's files in the same way")
    if run.follows_analysis and run.calibrations and not run.refits and len(run.tasks[0].classes) == 2:
        if any(run.calibrations.values()):
            _log.info("note: these are hsjax analyze's probabilities, without the calibration of predictions.csv")
    elif run.bundle and not run.follows_analysis and not by_patient:
        _log.info(
            "note: these are the run's own class probabilities and decisions, with each file as a whole patient. "
            "hsjax analyze has a separate calibration and threshold of %s for one recording, so the two can differ.",
            run.tasks[0].positive,
        )


def _headings(task: Task, *, is_main: bool) -> list[str]:
    prefix = "" if is_main else f"{task.name}_"
    return [f"{prefix}prediction", *(f"{prefix}p_{name}" for name in task.classes)]


def _cells(task: Task, decision: Decision | None) -> list[Any]:
    return [decision.prediction, *decision.probabilities.values()] if decision else [None] * (1 + len(task.classes))
