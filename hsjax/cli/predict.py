"""usage: hsjax predict [--checkpoint=RUN_FOLDER] PATH...

Classifies audio files, or all those below a folder, and prints CSV.
It warns of a file in which no heartbeat is heard.
"""

import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path

from hsjax.analysis.bundle import SHIPPED
from hsjax.cli import flags
from hsjax.cli.process import for_each
from hsjax.config import Options, option
from hsjax.data.checks import load_recording
from hsjax.errors import InputError
from hsjax.io.finding import find_audio
from hsjax.io.text import format_csv
from hsjax.parallel import spread
from hsjax.systems import load_classifier
from hsjax.systems.loaded_run import LoadedRun

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class CheckpointConfig(Options):
    checkpoint: str = option("", "A run folder, whose folds vote, or that of one fold. Empty: the shipped model.")

    def load(self) -> LoadedRun:
        return load_classifier(self.checkpoint or SHIPPED)


def main(argv: Sequence[str]) -> int:
    paths, (config, rate) = flags.parse(__doc__, argv, CheckpointConfig(), flags.RateConfig())
    if not paths:
        raise InputError("give at least one file or folder; see --help")
    classifier = config.load()
    task = classifier.network.tasks[0]
    if classifier.bundle and not classifier.bundle.has_one_answer:
        _log.info(
            "note: these are the run's class probabilities and its folds' vote, with each file as a whole patient. "
            "hsjax analyze calibrates %s anew for one recording, with a threshold of its own, so the two can differ.",
            task.positive or "them",
        )
    print(format_csv([["file", "prediction", *(f"p_{name}" for name in task.classes)]]), end="")

    def classify(path: Path) -> str:
        recording = load_recording(path, min_seconds=classifier.min_seconds, file_rate=rate.sample_rate)
        decision = classifier.predict(recording)[task.name]
        return format_csv([[str(path), decision.prediction, *decision.probabilities.values()]])

    files = find_audio(paths)
    if classifier.network.mesh.size > 1:  # Two threads' programs could reach the devices in different orders.
        return for_each(files, lambda path: print(classify(path), end="", flush=True))
    return for_each(spread(classify, files), lambda row: print(row.result(), end="", flush=True))
