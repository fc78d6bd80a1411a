"""usage: python benchmarks/unmatched.py --dataset=yaseen --data_dir=DIR --predictions=FILE

As hsjax unmatched, but for any predictions.csv of the five grouped folds, such as a tuning's or a baseline's.
"""

import csv
import dataclasses
import sys

import numpy as np

from hsjax import InputError, data, systems, training
from hsjax.cli import flags
from hsjax.cli.process import run_command
from hsjax.cli.scores import print_rows
from hsjax.config import Options, option
from hsjax.evaluation import Predictions
from hsjax.io.storage import local_path
from hsjax.studies.robustness.unmatched import matched_subjects, score_by_match
from hsjax.training.splits.protocols import make_splits


@dataclasses.dataclass(frozen=True)
class TableConfig(Options):
    predictions: str = option("", "The predictions.csv to score.")


def read_table(path: str, dataset: data.Dataset) -> Predictions:
    task, known = dataset.tasks[0], {(info.subject, info.fold): info for info in dataset.infos}
    rows = list(csv.DictReader(local_path(path).read_text(encoding="utf-8").splitlines()))
    infos = [known.get((row.get("id", ""), row.get("fold", ""))) for row in rows]
    if not rows or None in infos:
        raise InputError(f"{path}: does not hold predictions for the grouped folds of {dataset.name}")
    labels, guesses = (np.array([task.classes.index(row[name]) for row in rows]) for name in ("label", "prediction"))
    probabilities = np.array([[row[f"p_{name}"] for name in task.classes] for row in rows], float)
    return Predictions.from_records(task, [info for info in infos if info], labels, guesses, probabilities)


def main() -> int:
    source, config = flags.parse_flags(__doc__, sys.argv[1:], data.DataConfig(), TableConfig())
    dataset = data.load_dataset(source)
    table = read_table(config.predictions, dataset)
    splits = make_splits(dataset, training.RunConfig(), systems.CNNViTSystem.paper_split)
    print_rows(score_by_match(table, matched_subjects(dataset, splits)))
    return 0


if __name__ == "__main__":
    raise SystemExit(run_command(main))
