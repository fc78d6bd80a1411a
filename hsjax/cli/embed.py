"""usage: hsjax embed [--checkpoint=RUN_FOLDER] PATH...

Prints CSV with the murmur model's embedding of each audio file, or of all those below a folder.
Its vectors stay the same in every release. --checkpoint=findings gives those of the newer shipped model.
"""

from collections.abc import Sequence
from pathlib import Path

import tqdm

from hsjax.analysis.analyzer import MIN_SECONDS
from hsjax.analysis.model import inference
from hsjax.analysis.model.bundle import MURMUR_MODEL, as_bundle
from hsjax.cli import flags
from hsjax.cli.analyze import ModelConfig
from hsjax.cli.process import for_each
from hsjax.errors import InputError
from hsjax.io.finding import find_audio
from hsjax.io.text import format_csv
from hsjax.parallel import spread
from hsjax.transforms.contrast import BAND_CENTRES


def main(argv: Sequence[str]) -> int:
    paths, (config, reading) = flags.parse(__doc__, argv, ModelConfig(), flags.RateConfig())
    if not paths:
        raise InputError("give at least one file or folder; see --help")
    model, files = as_bundle(config.checkpoint, MURMUR_MODEL), find_audio(paths)
    print(format_csv([["file", *(f"e{number}" for number in range(model.embedding_size))]]), end="")

    def describe(path: Path) -> str:
        recording = reading.load(path, min_seconds=MIN_SECONDS, highest_frequency=BAND_CENTRES[-1])
        outputs = inference.run_ensemble(model, inference.to_model_rate(recording.audio, recording.sample_rate))
        return format_csv([[str(path), *outputs.embedding]])

    rows = spread(describe, tqdm.tqdm(files, unit="file", disable=None))
    return for_each(rows, lambda row: print(row.result(), end="", flush=True))
