"""Whole five-fold `cpu` runs, beside the same commands in another checkout of hsjax."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from hsjax import systems, training
from hsjax.cli import flags
from hsjax.evaluation.formatting import with_interval
from hsjax.io.versioned import read_json

HEADER = "System", "Time", "Baseline's time", "Ratio", "Score", "Baseline's score"
_CHECKOUT = Path(__file__).parents[1]


def rows(data_root: Path, baseline: Path, names: Sequence[str]) -> Iterator[Sequence[str]]:
    """Both sides take the baseline's flags. `data_root` holds a folder per data set, by its name."""
    for name in names:
        preset = f"--flagfile={baseline / 'experiments' / 'flags' / f'{name}_cpu.flags'}"
        run, _ = flags.parse_flags("", [preset], training.RunConfig(), systems.SYSTEMS[name])
        arguments = name, preset, f"--data_dir={data_root / run.data.dataset}"
        for checkout in _CHECKOUT, baseline:  # Fills the caches.
            _train(checkout, *arguments, "--epochs=1", "--folds=0")
        (own, score), (other, other_score) = (_train(checkout, *arguments) for checkout in (_CHECKOUT, baseline))
        yield f"`{name}`", f"{own:,.0f} s", f"{other:,.0f} s", f"{other / own:.2f}×", score, other_score


def _train(checkout: Path, *arguments: str) -> tuple[float, str]:
    """Returns the time of the whole command, and its headline score."""
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-m", "hsjax", "train", *arguments, f"--workdir={scratch}"]
        start = time.perf_counter()
        result = subprocess.run(
            command, cwd=checkout, env=os.environ | {"PYTHONPATH": str(checkout)}, capture_output=True, text=True
        )
        seconds = time.perf_counter() - start
        if result.returncode:
            raise SystemExit(f"failed in {checkout}: {' '.join(command)}\n{result.stderr[-2000:]}")
        metrics = read_json(Path(scratch, "metrics.json"))
    return seconds, with_interval(metrics, metrics["headline"])
