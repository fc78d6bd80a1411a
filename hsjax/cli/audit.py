"""usage: hsjax audit FOLDER [--labels=SHEET] [--targets=AS,MR] [--numeric_targets=Age] [--metadata=SHEET]
       hsjax audit --dataset=NAME --data_dir=DIR

Checks a data set before anyone trains on it. The exit status is 1 if it finds a problem.
"""

import dataclasses
from collections.abc import Sequence

from hsjax.cli import flags
from hsjax.data import DataConfig
from hsjax.errors import InputError
from hsjax.studies.audit import audit


def main(argv: Sequence[str]) -> int:
    paths, (config,) = flags.parse(__doc__, argv, DataConfig(dataset="folder"))
    if len(paths) + bool(config.data_dir) > 1:
        raise InputError("give one folder; see --help")
    checks = audit(dataclasses.replace(config, data_dir=paths[0]) if paths else config)
    for check in checks:
        count = len(check.problems)
        clean = "ok" if check.is_checked else "not checked"
        print(f"{check.name}: {clean if not count else '1 problem' if count == 1 else f'{count} problems'}")
        for line in *check.facts, *(f"! {problem}" for problem in check.problems):
            print(f"  {line}")
    return int(any(check.problems for check in checks))
