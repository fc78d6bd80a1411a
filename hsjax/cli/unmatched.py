"""usage: hsjax unmatched --checkpoint=RUN_FOLDER [--data_dir=...]

Scores a run separately on the recordings that share audio with its training data and on the others, and prints CSV.
"""

from collections.abc import Sequence
from pathlib import Path

from hsjax.cli import flags
from hsjax.cli.run_flags import CheckpointConfig, RunDataConfig
from hsjax.cli.scores import print_rows
from hsjax.errors import InputError
from hsjax.studies.robustness.transfer import run_splits
from hsjax.studies.robustness.unmatched import matched_subjects, score_by_match
from hsjax.training.runs.store import RunStore


def main(argv: Sequence[str]) -> int:
    checkpoint, source = flags.parse_flags(__doc__, argv, CheckpointConfig(), RunDataConfig())
    folder = Path(checkpoint.checkpoint).expanduser()
    if not checkpoint.checkpoint or not (folder / "run.json").is_file():
        raise InputError(f"--checkpoint must be a whole run folder, got {checkpoint.checkpoint!r}")
    classifier = checkpoint.load()
    predictions = RunStore(folder).read_tables(list(classifier.rules))[0]
    rows = score_by_match(predictions, matched_subjects(*run_splits(classifier, source.load(classifier))))
    print_rows(rows)
    return 0
