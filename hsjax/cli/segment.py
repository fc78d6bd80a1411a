"""usage: hsjax segment --out_dir=DIR [--format=audacity|textgrid] PATH...

Writes DIR/<name>.tsv for each audio file: rows of start, end (seconds) and state (1 S1, 2 systole, 3 S2, 4 diastole).
The other formats are an Audacity label track, <name>.txt, and a Praat <name>.TextGrid.
Once you have corrected them, `hsjax measure --states=DIR` reads any of the three.
"""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from hsjax.analysis.analyzer import segment_audio
from hsjax.analysis.fitted_segmenter import load_segmenter, segment_recording
from hsjax.analysis.state_files import FORMATS
from hsjax.cli import flags
from hsjax.cli.process import for_each
from hsjax.config import Options, option
from hsjax.data import Recording
from hsjax.errors import InputError
from hsjax.io.finding import find_audio
from hsjax.io.storage import local_path, write_text
from hsjax.segmentation.envelopes import HIGHEST_FREQUENCY

_MIN_SECONDS = 0.1


@dataclasses.dataclass(frozen=True)
class SegmentConfig(Options):
    out_dir: str = option("", "Folder for the files.")
    format: Literal["tsv", "audacity", "textgrid"] = option("tsv", "CirCor's table, Audacity's labels, or Praat's.")
    segmenter: str = option(
        "", "A segmenter.json from hsjax fit_segmenter, or a run that labels frames. Empty means the shipped model."
    )
    system: str = option("", "For a run of your own system: its module:Class.")
    overwrite: bool = option(False, "Replace files that exist and differ.")


def main(argv: Sequence[str]) -> int:
    paths, (config, reading) = flags.parse(__doc__, argv, SegmentConfig(), flags.RateConfig())
    if not paths or not config.out_dir:
        raise InputError("give --out_dir=DIR and at least one file or folder; see --help")
    out_dir, (states_of, channels) = local_path(config.out_dir), _segmenter(config.segmenter, config.system)
    suffix, format_states = FORMATS[config.format]
    written: dict[Path, Path] = {}

    def segment(path: Path) -> None:
        out = out_dir / f"{path.stem}{suffix}"
        if out in written:
            raise InputError(f"{path}: {out} already holds the states of {written[out]}; use another --out_dir for it")
        recording = reading.load(path, min_seconds=_MIN_SECONDS, highest_frequency=HIGHEST_FREQUENCY, channels=channels)
        text = format_states(states_of(recording))
        if out.exists() and out.samefile(path):
            raise InputError(f"{path}: its states would replace it; use another --out_dir")
        if not config.overwrite and out.exists() and out.read_bytes() != text.encode():
            raise InputError(f"{path}: {out} exists and differs; pass --overwrite to replace it")
        write_text(out, text)
        written[out] = path
        print(out)

    return for_each(find_audio(paths), segment)


def _segmenter(path: str, system: str) -> tuple[Callable[[Recording], np.ndarray], list[str]]:
    """Returns the function, and the further channels that it reads."""
    if not path:
        return lambda recording: segment_audio(recording.audio, recording.sample_rate), []
    if (Path(path) / "run.json").exists():
        from hsjax.systems import load_classifier  # The trainer is slow to import.

        run = load_classifier(path, system=system)
        return run.segment, run.channels
    fitted = load_segmenter(Path(path))
    return lambda recording: segment_recording(recording, fitted), []
