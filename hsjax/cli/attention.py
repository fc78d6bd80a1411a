"""usage: hsjax attention --checkpoint=RUN_FOLDER --out=FILE.png PATH

Plots an LCACNN's input map for one audio file, and where each module's attention falls on it.
"""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from hsjax.cli import flags
from hsjax.cli.predict import CheckpointConfig
from hsjax.config import Options, option
from hsjax.data.checks import load_recording
from hsjax.errors import InputError
from hsjax.evaluation import plots
from hsjax.io.storage import local_path
from hsjax.systems import LCACNNSystem


@dataclasses.dataclass(frozen=True)
class AttentionConfig(Options):
    out: str = option("attention.png", "The picture to write: .png, .svg or .pdf.")


def main(argv: Sequence[str]) -> int:
    paths, (checkpoint, config, rate) = flags.parse(
        __doc__, argv, CheckpointConfig(), AttentionConfig(), flags.RateConfig()
    )
    if len(paths) != 1 or local_path(config.out).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError("give one audio file, and an --out that ends in .png, .svg or .pdf; see --help")
    classifier = checkpoint.load()
    network, system = classifier.network, classifier.network.system
    if not isinstance(system, LCACNNSystem) or system.model.attention == "none":
        raise InputError(f"{checkpoint.checkpoint}: not an LCACNN with attention")
    recording = load_recording(Path(paths[0]), min_seconds=classifier.min_seconds, file_rate=rate.sample_rate)
    examples = classifier.examples([recording])
    image = examples.inputs(np.array([0]))["image"]
    gates = jax.jit(lambda weights: network.model(weights).features(image)[1])(next(iter(classifier.weights.values())))
    plots.attention_plot(image[0], [np.asarray(gate[0]) for gate in gates], title=f"{system.features} map").savefig(
        config.out
    )
    print(config.out)
    return 0
