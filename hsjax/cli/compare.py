"""usage: hsjax compare RUN... [--out_dir=DIR] [--specificity=0.9]

Compares runs of any systems on the same subjects. It prints each task's scores and paired differences, and writes
comparison.md, comparison.csv and SVG figures in --out_dir. A RUN is a folder of hsjax train, tune or evaluate,
or a table of any model's predictions, with the columns id and p_<class>. Segmenters are compared by their F1:
give their runs, folders of hsjax fit_segmenter, or tables with the columns id, found, false and missed.
"""

import dataclasses
import sys
from collections.abc import Sequence

from hsjax.cli import flags
from hsjax.config import Options, option
from hsjax.studies.comparison.comparing import compare


@dataclasses.dataclass(frozen=True)
class CompareConfig(Options):
    out_dir: str = option("", "The folder for the report. An earlier comparison there is replaced, and no other file.")
    specificity: float = option(0.9, "The specificity at which the sensitivity is read from the ROC curve.")
    metric: str = option("", "The metric to test, such as macc or r2. Empty means auroc, or else mae or f1.")
    against_first: bool = option(False, "Compare each run with the first alone, rather than all pairs.")


def main(argv: Sequence[str]) -> int:
    runs, (config,) = flags.parse(__doc__, argv, CompareConfig())
    comparison = compare(runs, **dataclasses.asdict(config))
    for warning in comparison.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    print(comparison.summary, end="")
    if config.out_dir:
        n = len(comparison.figures)
        print(f"the report and {n} figure{'s' * (n > 1)} are in {config.out_dir}", file=sys.stderr)
    return 0
