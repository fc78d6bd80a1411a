"""usage: python benchmarks/finding_scores.py --data_dir=DIR --labels=SHEET.csv [--checkpoint=RUN] [--out_dir=DIR]

Scores the findings that `hsjax analyze` gives. The sheet has the columns `file`, `present` and `unsettled`. The last
two list findings with spaces between them. An unsettled finding is not scored, and one in neither column is absent.
"""

import dataclasses
import sys

import numpy as np
import pandas as pd
from measuring import print_table
from sklearn.metrics import roc_auc_score

import hsjax
from hsjax.analysis.analyzer import FOUND_FROM
from hsjax.augment.findings import FINDINGS
from hsjax.cli import flags
from hsjax.cli.process import run_command
from hsjax.config import Options, option
from hsjax.evaluation.intervals import bootstrap
from hsjax.io import notices
from hsjax.io.storage import local_path, write_text
from hsjax.io.versioned import write_json

_HEADER = "Finding", "AUROC", "Found", "False"


@dataclasses.dataclass(frozen=True)
class FindingsConfig(Options):
    data_dir: str = option("", "The folder of the recordings.")
    labels: str = option("", "The sheet.")
    checkpoint: str = option("", "A findings run. Empty means the shipped model.")
    out_dir: str = option("runs/findings", "Folder for recordings.csv and metrics.json.")


def labels_of(sheet: pd.DataFrame) -> np.ndarray:
    """Returns a row per recording and a column per finding: 1, 0, or NaN if it is unsettled."""
    present, unsettled = (
        np.array([np.isin(FINDINGS, cell.split()) for cell in sheet[column]]) for column in ("present", "unsettled")
    )
    return np.where(unsettled, np.nan, present)


def aurocs(labels: np.ndarray, probabilities: np.ndarray) -> dict[str, float]:
    """Returns each finding's, and their mean. A recording with no answer counts as 0."""
    scores = {}
    for name, y, p in zip(FINDINGS, labels.T, np.nan_to_num(probabilities.T), strict=True):
        scores[name] = roc_auc_score(y[y >= 0], p[y >= 0]) if {0, 1} <= set(y) else np.nan
    return scores | {"mean": float(np.mean(list(scores.values())))}


def counts(labels: np.ndarray, is_found: np.ndarray) -> list[str]:
    return [f"{is_found[labels == label].sum()} of {(labels == label).sum()}" for label in (1, 0)]


def main() -> int:
    (config,) = flags.parse_flags(__doc__, sys.argv[1:], FindingsConfig())
    if not config.data_dir or not config.labels:
        raise hsjax.InputError("give --data_dir and --labels")
    sheet, out = pd.read_csv(config.labels, dtype=str).fillna(""), local_path(config.out_dir)
    with notices.unlogged():
        results = [hsjax.analyze(local_path(config.data_dir) / file, model=config.checkpoint) for file in sheet["file"]]
    table = sheet[["file", "present", "unsettled"]].assign(murmur=[result.murmur for result in results])
    table = table.join(pd.DataFrame([result.findings or {} for result in results], columns=FINDINGS).round(5))
    labels, p = labels_of(sheet), table[list(FINDINGS)].to_numpy(float)
    scores = aurocs(labels, p)
    intervals = bootstrap(lambda rows: aurocs(labels[rows], p[rows]), sheet["file"].to_numpy())
    write_text(out / "recordings.csv", table.to_csv(index=False))
    write_json(out / "metrics.json", {"auroc": scores, "intervals": intervals})

    def cell(name: str) -> str:
        return "{:.3f} [{:.3f}, {:.3f}]".format(scores[name], *intervals[name])

    rows = [[f"`{name}`", cell(name), *counts(labels[:, k], p[:, k] >= FOUND_FROM)] for k, name in enumerate(FINDINGS)]
    has_murmur = np.where((labels[:, 4:] == 1).any(axis=1), 1, labels[:, 4:].sum(axis=1))
    verdicts = counts(has_murmur, (table["murmur"] == "present").to_numpy())
    print_table(_HEADER, [*rows, ["Mean", cell("mean"), "", ""], ["`murmur` is `present`", "", *verdicts]])
    print(f"\nNo verdict: {(table['murmur'] == 'unknown').sum()} of {len(table)}.")
    return 0


if __name__ == "__main__":
    raise SystemExit(run_command(main))
