"""usage: hsjax segment --out_dir=DIR PATH...

Writes DIR/<name>.tsv for each audio file: rows of start, end (seconds) and state (1 S1, 2 systole, 3 S2, 4 diastole).
"""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

from hsjax.cli import flags
from hsjax.cli.process import for_each
from hsjax.config import Options, option
from hsjax.data.audio import find_audio, load_recording
from hsjax.data.storage import write_text
from hsjax.errors import InputError
from hsjax.training.segmenter import load_segmenter, segment_recording

_MIN_SECONDS = 0.1


@dataclasses.dataclass(frozen=True)
class SegmentConfig(Options):
    out_dir: str = option("", "Folder for the .tsv files.")
    segmenter: str = option("", "A segmenter.json from hsjax fit_segmenter. Empty means the shipped one.")
    overwrite: bool = option(False, "Replace .tsv files that exist and differ.")


def main(argv: Sequence[str]) -> int:
    paths, (config,) = flags.parse(__doc__, argv, SegmentConfig())
    if not paths or not config.out_dir:
        raise InputError("give --out_dir=DIR and at least one file or folder; see --help")
    segmenter = load_segmenter(Path(config.segmenter)) if config.segmenter else None
    written: dict[Path, Path] = {}

    def segment(path: Path) -> None:
        out = Path(config.out_dir).expanduser() / f"{path.stem}.tsv"
        if out in written:
            raise InputError(f"{path}: {out} already holds the states of {written[out]}; use another --out_dir for it")
        rows = segment_recording(load_recording(path, min_seconds=_MIN_SECONDS), segmenter)
        text = "".join(f"{start:.3f}\t{end:.3f}\t{state:.0f}\n" for start, end, state in rows)
        if not config.overwrite and out.exists() and out.read_bytes() != text.encode():
            raise InputError(f"{path}: {out} exists and differs; pass --overwrite to replace it")
        write_text(out, text)
        written[out] = path
        print(out)

    return for_each(find_audio(paths), segment)
