"""usage: hsjax explain [--checkpoint=RUN_FOLDER] [--out=FILE.png] [--metadata=SHEET] PATH...

Plots the average cardiac cycle of audio files, beside the saliency of a run's prediction: how its log-odds would
change if each frequency band were louder at each phase. Several files, or all those below a folder, are averaged.
"""

import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from hsjax.cli import attention, flags
from hsjax.cli.predict import CheckpointConfig, SheetConfig, describe_for_run
from hsjax.cli.process import for_each
from hsjax.config import Options, option
from hsjax.data import RecordInfo, Recording
from hsjax.errors import InputError
from hsjax.evaluation import figures
from hsjax.io.finding import find_audio
from hsjax.studies import saliency
from hsjax.training.inputs import covariates

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class ExplainConfig(Options):
    out: str = option("saliency.png", "The picture to write: .png, .svg or .pdf.")
    task: str = option("", "The task to explain. Empty means the run's first.")
    class_name: str = option("", "The class to explain. Empty means the one for disease, or else the likeliest.")
    gates: bool = option(False, "Plot the attention gates of an LCACNN for one file, rather than a saliency.")


@dataclasses.dataclass(frozen=True)
class CovariateConfig(SheetConfig):
    score_by: Literal["recording"] = option("recording", "Each file is explained alone.", listed=False)


def main(argv: Sequence[str]) -> int:
    paths, (checkpoint, config, sheets) = flags.parse(
        __doc__, argv, CheckpointConfig(), ExplainConfig(), CovariateConfig()
    )
    if config.gates:
        if config.task or config.class_name:
            raise InputError("the gates are the same for every task and class; leave out --task and --class_name")
        return attention.plot_gates(paths, checkpoint, config.out, sheets)
    if not paths:
        raise InputError("give at least one file or folder; see --help")
    out, run = attention.picture_path(config.out), checkpoint.load()
    files, columns = find_audio(paths), run.network.covariates
    if not columns and (sheets.labels or sheets.metadata):
        _log.warning("warning: the run has no covariates, so the sheets are not read")
    infos = describe_for_run(run, files, sheets) if columns else {file: RecordInfo(str(file)) for file in files}
    recordings: list[Recording] = []

    def load(file: Path) -> None:
        if file not in infos:
            raise InputError(f"{file}: is in none of the sheets, so its covariates are unknown")
        covariates.encode(columns, infos[file])  # A bad value stops this file alone.
        recordings.append(sheets.load(file, min_seconds=run.min_seconds, info=infos[file]))

    status = for_each(files, load)
    if recordings:
        figures.save(
            saliency(run, recordings, task=config.task or None, class_name=config.class_name or None).plot(), out
        )
        print(config.out)
    return status
