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
from hsjax.data.checks import load_recording
from hsjax.errors import InputError
from hsjax.features.cycles import HIGHEST_FREQUENCY, SAMPLE_RATE
from hsjax.io.audio import change_rate
from hsjax.io.finding import find_audio
from hsjax.io.text import format_csv
from hsjax.parallel import spread

_MIN_SECONDS, _MAX_SECONDS = 1.0, 600  # Sample entropy is quadratic in time.


def main(argv: Sequence[str]) -> int:
    paths, (rate,) = flags.parse(__doc__, argv, flags.RateConfig())
    if not paths:
        raise InputError("give at least one file or folder; see --help")
    print(format_csv([["file", *features.NAMES]]), end="")

    def describe(path: Path) -> str:
        recording = load_recording(
            path, min_seconds=_MIN_SECONDS, highest_frequency=HIGHEST_FREQUENCY, file_rate=rate.sample_rate
        )
        if len(recording.audio) > _MAX_SECONDS * recording.sample_rate:
            raise InputError(f"{path}: too long for the 497 features, whose limit is {_MAX_SECONDS} s; cut it up")
        values = features.extract(
            change_rate(recording.audio, recording.sample_rate, SAMPLE_RATE), sample_rate=SAMPLE_RATE
        )
        return format_csv([[str(path), *np.asarray(values)]])

    rows = spread(describe, tqdm.tqdm(find_audio(paths), unit="file", disable=None))
    return for_each(rows, lambda row: print(row.result(), end="", flush=True))
