"""usage: hsjax features [--segmenter=hsmm|network] PATH...

Prints CSV with the 497 features of Li et al. 2020 for each audio file, or all those below a folder.
"""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from hsjax import features
from hsjax.analysis.feature_rows import feature_rows
from hsjax.cli import flags
from hsjax.cli.process import for_each
from hsjax.config import Options, option
from hsjax.errors import InputError
from hsjax.features.cycles import HIGHEST_FREQUENCY
from hsjax.io.finding import find_audio
from hsjax.io.notices import show_progress
from hsjax.io.text import format_csv

_MIN_SECONDS = 1.0


@dataclasses.dataclass(frozen=True)
class FeaturesConfig(Options):
    segmenter: Literal["hsmm", "network"] = option(
        "hsmm", "What finds the heart sounds: the HSMM, as in the paper, or the shipped network, as in hsjax segment."
    )


def main(argv: Sequence[str]) -> int:
    paths, (config, reading) = flags.parse(__doc__, argv, FeaturesConfig(), flags.RateConfig())
    if not paths:
        raise InputError("give at least one file or folder; see --help")
    print(format_csv([["file", *features.NAMES]]), end="")
    files = find_audio(paths)

    def write(result: tuple[Path, np.ndarray | InputError]) -> None:
        path, values = result
        if isinstance(values, InputError):
            raise values
        print(format_csv([[str(path), *values]]), end="", flush=True)

    read = functools.partial(reading.load, min_seconds=_MIN_SECONDS, highest_frequency=HIGHEST_FREQUENCY)
    rows = feature_rows(files, read, by_network=config.segmenter == "network")
    rows = show_progress(rows, name="features", total=len(files), unit="file")
    return for_each(zip(files, rows, strict=True), write)
