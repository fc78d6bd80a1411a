"""usage: hsjax explain [--checkpoint=RUN_FOLDER] [--out=FILE.png] [--metadata=SHEET] PATH...

Plots the average cardiac cycle of audio files, beside the saliency of a run's prediction: how its log-odds would
change if each frequency band were louder at each phase. Several files, or all those below a folder, are averaged.
"""

import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import jax
import numpy as np

from hsjax.cli import flags
from hsjax.cli.predict import SheetConfig, describe_for_run
from hsjax.cli.process import for_each
from hsjax.cli.run_flags import CheckpointConfig
from hsjax.config import Options, option
from hsjax.data import RecordInfo, Recording
from hsjax.errors import InputError
from hsjax.evaluation import plots
from hsjax.io.finding import find_audio
from hsjax.io.storage import local_path
from hsjax.studies import saliency
from hsjax.systems import LCACNNSystem
from hsjax.training.inputs import covariates

_ATTENTION_USAGE = """usage: hsjax attention --checkpoint=RUN_FOLDER --out=FILE.png PATH

Plots an LCACNN's input map for one audio file, and where each module's attention falls on it.
"""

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


@dataclasses.dataclass(frozen=True)
class AttentionConfig(Options):
    out: str = option("attention.png", "The picture to write: .png, .svg or .pdf.")


def main(argv: Sequence[str]) -> int:
    paths, (checkpoint, config, sheets) = flags.parse(
        __doc__, argv, CheckpointConfig(), ExplainConfig(), CovariateConfig()
    )
    if config.gates:
        if config.task or config.class_name:
            raise InputError("the gates are the same for every task and class; leave out --task and --class_name")
        return _plot_gates(paths, checkpoint, config.out, sheets)
    if not paths:
        raise InputError("give at least one file or folder; see --help")
    out, run = _picture_path(config.out), checkpoint.load()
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
        plots.save(
            saliency(run, recordings, task=config.task or None, class_name=config.class_name or None).plot(), out
        )
        print(config.out)
    return status


def attention(argv: Sequence[str]) -> int:
    """Runs `hsjax attention`, the unlisted spelling of `hsjax explain --gates`."""
    paths, (checkpoint, config, reading) = flags.parse(
        _ATTENTION_USAGE, argv, CheckpointConfig(), AttentionConfig(), flags.RateConfig()
    )
    return _plot_gates(paths, checkpoint, config.out, reading)


def _picture_path(out: str) -> Path:
    """Returns the path of --out, which must end as a picture's does."""
    if (path := local_path(out)).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{out}: give an --out that ends in .png, .svg or .pdf")
    return path


def _plot_gates(paths: Sequence[str], checkpoint: CheckpointConfig, out: str, reading: flags.RateConfig) -> int:
    """Writes the picture, and returns the exit status."""
    if len(paths) != 1:
        raise InputError("give one audio file; see --help")
    target = _picture_path(out)
    classifier = checkpoint.load()
    network, system = classifier.network, classifier.network.system
    if not isinstance(system, LCACNNSystem) or system.model.attention == "none":
        raise InputError(f"{checkpoint.checkpoint or 'the shipped model'}: not an LCACNN with attention")
    recording = reading.load(Path(paths[0]), min_seconds=classifier.min_seconds)
    examples = classifier.examples([recording])
    weights = next(iter(classifier.weights.values()))
    image = network.front_end(weights, examples.inputs(np.zeros(network.mesh.size, int)))["image"][:1]
    gates = jax.jit(lambda weights: network.model(weights).features(image)[1])(weights)
    figure = plots.attention_plot(image[0], [np.asarray(gate[0]) for gate in gates], title=f"{system.features} map")
    plots.save(figure, target)
    print(out)
    return 0
