"""Whole five-fold `cpu` runs, beside the same commands in another checkout of hsjax."""

import contextlib
import os
import signal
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
_SECONDS_PER_TURN = 3
_CHECKOUT = Path(__file__).parents[1]


def rows(data_root: Path, baseline: Path, names: Sequence[str]) -> Iterator[Sequence[str]]:
    """Both sides take the baseline's flags. `data_root` holds a folder per data set, by its name."""
    for name in names:
        preset = f"--flagfile={baseline / 'experiments' / 'flags' / f'{name}_cpu.flags'}"
        run, _ = flags.parse_flags("", [preset], training.RunConfig(), systems.SYSTEMS[name])
        arguments = name, preset, f"--data_dir={data_root / run.data.dataset}"
        _take_turns([_CHECKOUT, baseline], *arguments, "--epochs=1", "--folds=0")  # Fills the caches.
        (own, score), (other, other_score) = _take_turns([_CHECKOUT, baseline], *arguments)
        yield f"`{name}`", f"{own:,.0f} s", f"{other:,.0f} s", f"{other / own:.2f}×", score, other_score


def _take_turns(checkouts: Sequence[Path], *arguments: str) -> list[tuple[float, str]]:
    """Returns the time of each checkout's whole command, and its headline score.

    One runs while the others are suspended, so that a drift in the machine's speed affects all alike.
    """
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as stack:
        processes, seconds = [], [0.0] * len(checkouts)
        for number, checkout in enumerate(checkouts):
            command = [sys.executable, "-m", "hsjax", "train", *arguments, f"--workdir={scratch}/{number}"]
            log = stack.enter_context(open(f"{scratch}/{number}.log", "w"))
            environment = os.environ | {"PYTHONPATH": str(checkout)}
            processes.append(subprocess.Popen(command, cwd=checkout, env=environment, stdout=log, stderr=log))
            processes[-1].send_signal(signal.SIGSTOP)
            stack.callback(processes[-1].kill)
        while running := [(number, process) for number, process in enumerate(processes) if process.returncode is None]:
            for number, process in running:
                start = time.perf_counter()
                process.send_signal(signal.SIGCONT)
                try:
                    process.wait(_SECONDS_PER_TURN)
                except subprocess.TimeoutExpired:
                    process.send_signal(signal.SIGSTOP)
                seconds[number] += time.perf_counter() - start
                if process.returncode:
                    raise SystemExit(f"failed in {checkouts[number]}:\n{Path(scratch, f'{number}.log').read_text()}")
        scores = [read_json(Path(scratch, str(number), "metrics.json")) for number in range(len(checkouts))]
    return [(own, with_interval(metrics, metrics["headline"])) for own, metrics in zip(seconds, scores, strict=True)]
