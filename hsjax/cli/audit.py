"""usage: hsjax audit FOLDER [--labels=SHEET] [--targets=AS,MR] [--numeric_targets=Age] [--metadata=SHEET]
       hsjax audit --dataset=NAME --data_dir=DIR

Checks a data set before anyone trains on it, and writes a manifest of each file's patient, fold and labels.
The exit status is 1 if it finds a problem.
"""

import dataclasses
import itertools
import logging
from collections.abc import Sequence
from pathlib import Path

from hsjax.cli import flags
from hsjax.config import Options, option
from hsjax.data import DataConfig
from hsjax.data.folder import MOST_LINES, shortened
from hsjax.errors import InputError
from hsjax.io.storage import local_path, write_text
from hsjax.studies.audit import audit_with_manifest

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class AuditConfig(Options):
    manifest: str = option("runs/manifest.csv", "Where to write it, or `none`. A name that is taken gets a number.")
    max_lines: int = option(MOST_LINES, "Most problems to list for one check. 0 lists all.", low=0)


def main(argv: Sequence[str]) -> int:
    paths, (data, config) = flags.parse(__doc__, argv, DataConfig(dataset="folder"), AuditConfig())
    if len(paths) + bool(data.data_dir) > 1:
        raise InputError("give one folder; see --help")
    out = local_path(config.manifest) if config.manifest not in ("", "none") else None
    checks, manifest = audit_with_manifest(dataclasses.replace(data, data_dir=paths[0]) if paths else data)
    for check in checks:
        count = len(check.problems)
        clean = "ok" if check.is_checked else "not checked"
        print(f"{check.name}: {clean if not count else '1 problem' if count == 1 else f'{count} problems'}")
        facts, problems = (shortened(lines, config.max_lines) for lines in (check.facts, check.problems))
        for line in *facts, *(f"! {problem}" for problem in problems):
            print(f"  {line}")
    if out:
        try:
            print(f"Manifest: {_write_without_replacing(out, manifest)}")
            print("  read it to see how each file was understood; to correct it, edit it and give it as --labels")
        except InputError as error:  # The checks stand, even in a folder that cannot be written.
            _log.warning("warning: %s; choose another --manifest", error)
    return int(any(check.problems for check in checks))


def _write_without_replacing(path: Path, text: str) -> Path:
    """Writes to the first free numbered name, since the user may have corrected the file that is there."""
    names = itertools.chain([path], (path.with_stem(f"{path.stem}_{number}") for number in itertools.count(2)))
    free = next(name for name in names if not name.exists() or (name.is_file() and name.read_bytes() == text.encode()))
    write_text(free, text)
    return free
