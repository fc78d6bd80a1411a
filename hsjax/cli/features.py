"""usage: hsjax features PATH...

Prints CSV with the 497 features of Li et al. 2020 for each audio file, or all those below a folder.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import tqdm

from hsjax import features
from hsjax.cli import flags
from hsjax.cli.process import for_each
from hsjax.data.audio import change_rate, find_audio, load_recording
from hsjax.errors import InputError
from hsjax.evaluation.predictions import format_csv
from hsjax.features.cycles import SAMPLE_RATE

_MIN_SECONDS = 1.0


def main(argv: Sequence[str]) -> int:
    paths, _ = flags.parse(__doc__, argv)
    if not paths:
        raise InputError("give at least one file or folder; see --help")
    print(format_csv([["file", *features.NAMES]]), end="")

    def describe(path: Path) -> None:
        recording = load_recording(path, min_seconds=_MIN_SECONDS)
        values = features.extract(
            change_rate(recording.audio, recording.sample_rate, SAMPLE_RATE), sample_rate=SAMPLE_RATE
        )
        print(format_csv([[str(path), *np.asarray(values)]]), end="", flush=True)

    return for_each(tqdm.tqdm(find_audio(paths), unit="file", disable=None), describe)
