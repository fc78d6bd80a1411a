"""usage: hsjax analyze [--json | --csv] [--report=FILE.html] PATH...

Gives the heart rate, the rhythm, the quality, any murmur, and any S3, S4, click or opening snap of each audio file,
or of all those below a folder. This is research software, not a medical device.
"""

import dataclasses
import json
import logging
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hsjax.analysis import Analysis, Bundle, analyze
from hsjax.analysis.analyzer import SUMMARY_FIELDS
from hsjax.analysis.model.bundle import as_bundle
from hsjax.analysis.report.page import Report
from hsjax.augment.findings import FINDINGS
from hsjax.cli import flags, process
from hsjax.config import Options, option
from hsjax.errors import InputError
from hsjax.io.finding import find_audio
from hsjax.io.storage import local_path, write_text
from hsjax.io.text import format_csv
from hsjax.parallel import attempt_each

_log = logging.getLogger(__name__)
_ROW = "{:>8} {:>7} {:>5}  {:<9} {:>7}  {:<8} {:>11}  {:<5} {:<15} {:<18} {}\n"
_HEADINGS = "seconds", "usable", "bpm", "rhythm", "quality", "murmur", "probability", "grade", "timing", "findings"
_COLUMNS = "file", *(name for name in SUMMARY_FIELDS if name != "findings"), "error", *FINDINGS
_SECONDS_PER_PROGRESS = 3


@dataclasses.dataclass(frozen=True)
class ModelConfig(Options):
    checkpoint: str = option("", "A shipped model (findings, murmur), or a run of either. Empty: the default.")


@dataclasses.dataclass(frozen=True)
class AnalyzeConfig(Options):
    json: bool = option(False, "Print a line of JSON per file, rather than a table.")
    csv: bool = option(False, "Print CSV, rather than a table.")
    report: str = option("", "Also write one self-contained HTML page, with audio and pictures.")


def main(argv: Sequence[str]) -> int:
    paths, (config, source, reading) = flags.parse(__doc__, argv, AnalyzeConfig(), ModelConfig(), flags.RateConfig())
    if not paths:
        raise InputError("give at least one file or folder; see --help")
    if config.json and config.csv:
        raise InputError("give --json or --csv, not both")
    if config.report and local_path(config.report).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{config.report}: the name of a report must end in .html")
    model, files, status = as_bundle(source.checkpoint), find_audio(paths), 0
    if not model.is_shipped:
        _log.info("note: %s", _meaning(model))
    report = Report(model, source.checkpoint, n_files=len(files)) if config.report else None
    line, said_at = _json_line if config.json else _csv_line if config.csv else _table_line, time.monotonic()
    if config.csv:
        print(format_csv([_COLUMNS]), end="")
    elif not config.json:
        print(_ROW.format(*_HEADINGS, "file"), end="")
    results = attempt_each(
        lambda path: analyze(path, sample_rate=reading.sample_rate, channel=reading.channel, model=model), files
    )
    for done, (path, result) in enumerate(zip(files, results, strict=True), start=1):
        if isinstance(result, InputError):
            process.report(result)
            status = 1
        elif result.note:
            _log.warning("%s: %s", path, result.note)
        print(line(path, result), end="", flush=True)
        if report:
            report.add(path, result)
            if done == 1 or time.monotonic() - said_at >= _SECONDS_PER_PROGRESS:
                _log.info("report: %d of %d recordings", done, len(files))
                said_at = time.monotonic()
    if report:
        write_text(local_path(config.report), page := report.render())
        _log.info("report: wrote %s, %.1f MB", config.report, len(page) / 1e6)
    return status


def _meaning(model: Bundle) -> str:
    what = f"the probability is that of the class {model.task['positive']!r}"
    if model.agrees_with_predict:
        return f"{what}, and present means that class, just as in hsjax predict"
    return (
        f"{what}, calibrated for one recording, and present means {model.present_above:.2f} or more. "
        "hsjax predict gives the run's uncalibrated probabilities and its folds' vote, so the two can differ."
    )


def _json_line(path: Path, result: Analysis | InputError) -> str:
    fields = result.summary() if isinstance(result, Analysis) else {"error": str(result)}
    return json.dumps({"file": str(path), **fields}) + "\n"


def _csv_line(path: Path, result: Analysis | InputError) -> str:
    if isinstance(result, InputError):
        cells: dict[str, Any] = {"error": str(result)}
    else:
        cells = (summary := result.summary()) | (summary["findings"] or {}) | {"warnings": "; ".join(result.warnings)}
    return format_csv([[(cells | {"file": str(path)}).get(name) for name in _COLUMNS]])


def _table_line(path: Path, result: Analysis | InputError) -> str:
    if isinstance(result, InputError):
        return ""
    rate = "-" if result.heart_rate_bpm is None else f"{result.heart_rate_bpm:.0f}"
    probability = "-" if result.murmur_probability is None else f"{result.murmur_probability:.2f}"
    heart = f"{result.duration_s:.1f}", f"{result.usable_s:.1f}", rate, result.rhythm or "-", f"{result.quality:.2f}"
    murmur = result.murmur, probability, result.murmur_grade or "-", result.murmur_timing or "-"
    return _ROW.format(*heart, *murmur, ",".join(result.found) or "-", path)
