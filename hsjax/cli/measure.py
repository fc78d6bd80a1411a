"""usage: hsjax measure [--per=recording] PATH...

Prints CSV with the timing, loudness and pitch of each beat, for each audio file or all those below a folder.
An empty cell is a value that cannot be measured. This is research software, not a medical device.
"""

import dataclasses
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path

import numpy as np
import tqdm

from hsjax.analysis.measurements import COLUMNS, Per, measure_columns
from hsjax.analysis.model.bundle import as_bundle
from hsjax.cli import flags
from hsjax.cli.analyze import ModelConfig
from hsjax.cli.process import for_each
from hsjax.config import Options, option
from hsjax.errors import InputError
from hsjax.io.finding import find_audio
from hsjax.io.text import format_csv
from hsjax.parallel import spread


@dataclasses.dataclass(frozen=True)
class MeasureConfig(Options):
    per: Per = option("beat", "A row per beat, or a row per recording with medians and heart rate variability.")


def main(argv: Sequence[str]) -> int:
    paths, (config, source, reading) = flags.parse(__doc__, argv, MeasureConfig(), ModelConfig(), flags.RateConfig())
    if not paths:
        raise InputError("give at least one file or folder; see --help")
    model, files = as_bundle(source.checkpoint), find_audio(paths)
    print(format_csv([["file", *COLUMNS[config.per]]]), end="")

    def lines(path: Path) -> str:
        rows = zip(
            *measure_columns(path, reading.sample_rate, config.per, model, reading.channel).values(), strict=True
        )
        return format_csv([str(path), *(_cell(value) for value in row)] for row in rows)

    calls = spread(lines, tqdm.tqdm(files, unit="file", disable=None))
    return for_each(calls, lambda call: print(call.result(), end="", flush=True))


def _cell(value: float) -> Decimal | None:
    """Keeps every digit of a value. `format_csv` gives a float seven, too few for a late time in a long recording."""
    return None if np.isnan(value) else Decimal(str(value))
