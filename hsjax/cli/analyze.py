"""usage: hsjax analyze [--json] [--report=FILE.html] PATH...

Gives the heart rate, the signal quality and any murmur of each audio file, or of all those below a folder.
This is research software, not a medical device.
"""

import dataclasses
import gc
import json
import logging
from collections.abc import Sequence
from pathlib import Path

from hsjax.analysis import Analysis, Bundle, analyze
from hsjax.analysis.bundle import SHIPPED, shipped
from hsjax.cli import flags, process
from hsjax.config import Options, option
from hsjax.errors import InputError
from hsjax.io.finding import find_audio
from hsjax.io.storage import local_path, write_text
from hsjax.parallel import spread

_log = logging.getLogger(__name__)
_ROW = "{:>8} {:>5} {:>7}  {:<8} {:>11}  {:<15} {}"


@dataclasses.dataclass(frozen=True)
class AnalyzeConfig(Options):
    json: bool = option(False, "Print a line of JSON per file, rather than a table.")
    report: str = option("", "Also write one self-contained HTML page, with audio and pictures.")
    checkpoint: str = option("", "A finished murmur run, or its murmur.npz. Empty means the shipped model.")


def main(argv: Sequence[str]) -> int:
    paths, (config, rate) = flags.parse(__doc__, argv, AnalyzeConfig(), flags.RateConfig())
    if not paths:
        raise InputError("give at least one file or folder; see --help")
    if config.report and local_path(config.report).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{config.report}: the name of a report must end in .html")
    gc.freeze()  # Sweeping the imports' objects again and again would be a good part of a short run.
    model, files, status = _load_model(config.checkpoint), find_audio(paths), 0
    results: dict[Path, Analysis | InputError] = {}
    if not config.json:
        print(_ROW.format("seconds", "bpm", "quality", "murmur", "probability", "timing", "file"))
    calls = spread(lambda path: analyze(path, sample_rate=rate.sample_rate, model=model), files)
    for path, call in zip(files, calls, strict=True):
        try:
            result: Analysis | InputError = call.result()
        except InputError as error:
            process.report(error)
            result, status = error, 1
        if isinstance(result, Analysis) and result.note:
            _log.warning("%s: %s", path, result.note)
        if config.json:
            fields = result.summary() if isinstance(result, Analysis) else {"error": str(result)}
            print(json.dumps({"file": str(path), **fields}), flush=True)
        elif isinstance(result, Analysis):
            print(_row(path, result), flush=True)
        if config.report:
            results[path] = result
    if config.report:
        from hsjax.cli.report import render_report  # Matplotlib is slow to import.

        write_text(local_path(config.report), render_report(results, rate.sample_rate))
    return status


def _load_model(checkpoint: str) -> Bundle:
    path = Path(checkpoint).expanduser()
    if checkpoint and path.is_dir() and not (path / SHIPPED.name).exists():
        raise InputError(f"{path}: not a finished run of the murmur system; for the others, use hsjax predict")
    return Bundle.load(path / SHIPPED.name if path.is_dir() else path) if checkpoint else shipped()


def _row(path: Path, result: Analysis) -> str:
    rate = "-" if result.heart_rate_bpm is None else f"{result.heart_rate_bpm:.0f}"
    probability = "-" if result.murmur_probability is None else f"{result.murmur_probability:.2f}"
    seconds, quality = f"{result.duration_s:.1f}", f"{result.quality:.2f}"
    return _ROW.format(seconds, rate, quality, result.murmur, probability, result.murmur_timing or "-", path)
