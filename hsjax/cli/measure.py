"""usage: hsjax measure [--per=recording] [--states=DIR] PATH...
       hsjax measure FOLDER [--labels=SHEET] [--metadata=SHEET] [--subgroups=Sex] [--out_dir=DIR]

Prints CSV with the timing, loudness and pitch of each beat, for each audio file or all those below a folder.
With a study's flags it prints a row per patient, and --out_dir gets the differences between the study's groups.
An empty cell is a value that cannot be measured. This is research software, not a medical device.
"""

import dataclasses
import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import tqdm

from hsjax.analysis.measurements import COLUMNS, Per, format_rows, measure_recording
from hsjax.analysis.model.bundle import Bundle, as_bundle
from hsjax.analysis.state_files import StateFiles
from hsjax.cli import flags
from hsjax.cli.analyze import ModelConfig
from hsjax.cli.process import for_each, report
from hsjax.config import Options, option
from hsjax.data import DataConfig
from hsjax.data.records import DEVELOPMENT_FOLDS
from hsjax.errors import InputError
from hsjax.io.finding import find_audio
from hsjax.parallel import spread

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class MeasureConfig(Options):
    per: Literal["beat", "recording", "patient"] = option(
        "beat", "What a row is. The last two give medians, and a study's flags make `patient` the default."
    )
    states: str = option("", "A folder of corrected files from hsjax segment, or one file. They decide the beats.")


@dataclasses.dataclass(frozen=True)
class GroupConfig(Options):
    out_dir: str = option("", "Folder for the report on the groups of each target and subgroup, with its figures.")
    measures: tuple[str, ...] = option((), "The columns to compare between groups. Empty means all of the heart's.")
    folds: tuple[str, ...] = option(DEVELOPMENT_FOLDS, "A study's folds to measure. Add `test` to include that one.")


def main(argv: Sequence[str]) -> int:
    plain = DataConfig(dataset="folder")
    paths, (config, groups, source, data) = flags.parse(
        __doc__, argv, MeasureConfig(), GroupConfig(), ModelConfig(), plain
    )
    plain = dataclasses.replace(plain, sample_rate=data.sample_rate, channel=data.channel)
    if config.per == "patient" or groups != GroupConfig() or data != plain:
        _, (config, *_) = flags.parse(__doc__, argv, MeasureConfig(per="patient"), groups, source, data)
        return _measure_study(paths, config, groups, data, as_bundle(source.checkpoint))
    if not paths:
        raise InputError("give at least one file or folder; see --help")
    model, files = as_bundle(source.checkpoint), find_audio(paths)
    states = StateFiles(config.states, [str(path) for path in files]) if config.states else None
    per: Per = "recording" if config.per == "recording" else "beat"
    print(format_rows([["file", *COLUMNS[per]]]), end="")

    def lines(path: Path) -> str:
        marks = states.read(str(path)) if states else None
        columns = measure_recording(path, data.sample_rate, model, data.channel, marks=marks).columns(per)
        return format_rows([str(path), *row] for row in zip(*columns.values(), strict=True))

    calls = spread(lines, tqdm.tqdm(files, unit="file", disable=None))
    return for_each(calls, lambda call: print(call.result(), end="", flush=True))


def _measure_study(
    paths: Sequence[str], config: MeasureConfig, groups: GroupConfig, data: DataConfig, model: Bundle
) -> int:
    from hsjax.studies.groups.measuring import format_table, measure_study  # Plain files need none of its imports.

    folders = {os.path.abspath(path) for path in (*paths, data.data_dir) if path}
    if len(folders) > 1 or (not folders and not data.labels and data.dataset == "folder"):
        raise InputError("a study is one folder; give it as PATH or as --data_dir, and see --help")
    data = dataclasses.replace(data, data_dir=data.data_dir or "".join(paths[:1]))
    found = measure_study(
        data, groups.out_dir, measures=groups.measures, states=config.states or None, model=model, folds=groups.folds
    )
    for error in found.errors:
        report(InputError(error))
    table = {"beat": found.beats, "recording": found.recordings}.get(config.per, found.patients)
    print(format_table(table), end="")
    if groups.out_dir:
        _log.info("The report is in %s", groups.out_dir)
    elif len(found.counts):
        _log.info("note: give --out_dir=DIR for the differences between the groups, and their figure")
    return int(bool(found.errors))
