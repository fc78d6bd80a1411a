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
from hsjax.errors import InputError
from hsjax.evaluation import figures, plots
from hsjax.io.storage import local_path
from hsjax.systems import LCACNNSystem


@dataclasses.dataclass(frozen=True)
class AttentionConfig(Options):
    out: str = option("attention.png", "The picture to write: .png, .svg or .pdf.")


def main(argv: Sequence[str]) -> int:
    paths, (checkpoint, config, reading) = flags.parse(
        __doc__, argv, CheckpointConfig(), AttentionConfig(), flags.RateConfig()
    )
    return plot_gates(paths, checkpoint, config.out, reading)


def picture_path(out: str) -> Path:
    """Refuses a name that is not a picture's."""
    if (path := local_path(out)).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{out}: give an --out that ends in .png, .svg or .pdf")
    return path


def plot_gates(paths: Sequence[str], checkpoint: CheckpointConfig, out: str, reading: flags.RateConfig) -> int:
    """Writes the picture, and returns the exit status."""
    if len(paths) != 1:
        raise InputError("give one audio file; see --help")
    target = picture_path(out)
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
    figures.save(figure, target)
    print(out)
    return 0
