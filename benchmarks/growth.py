"""How time and memory grow with the length of a recording and the size of a data set."""

import functools
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import peers
import soundfile
from measuring import RATE, Program, elapsed, milliseconds, peak_megabytes, status_megabytes, warm_times

import hsjax

HEADER = "Job", "Time", "At ten times the size", "Factor", "Memory", "At ten times the size"
_SIGNALS, _RECORDINGS = 16, 200


def rows(audio: np.ndarray) -> Iterator[Sequence[str]]:
    """Longer inputs are the same real recordings, joined end to end."""
    # The commands go first: a TPU serves one process, and this one has not yet taken it.
    with tempfile.TemporaryDirectory() as scratch:
        # The first run only fills the compilation cache.
        _, small, large = (_train(Path(scratch), audio, count) for count in (20, _RECORDINGS, 10 * _RECORDINGS))
    for case in peers.CASES:
        count, function = 1 if case.ours is hsjax.features.sample_entropy else _SIGNALS, jax.jit(case.ours)
        inputs = (np.resize(audio, (count, factor * case.samples)) for factor in (1, 10))
        yield _row(f"{case.name}, {count} × {case.samples:,} samples", [Program(function, x) for x in inputs])
    analyses = [functools.partial(_analyze, np.resize(audio, seconds * RATE)) for seconds in (360, 3600)]
    yield _row("`analyze`, 6 minutes", analyses)
    yield _formatted(f"`train murmur`, one epoch and fold of {_RECORDINGS} files", *zip(small, large, strict=True))


def _analyze(audio: np.ndarray) -> None:
    hsjax.analyze(audio, sample_rate=RATE)


def _row(name: str, calls: Sequence[Callable[[], Any]]) -> Sequence[str]:
    elapsed(calls[0]), elapsed(calls[1])
    return _formatted(name, warm_times(*calls), [peak_megabytes(call) for call in calls])


def _formatted(name: str, times: Sequence[float], memory: Sequence[float]) -> Sequence[str]:
    return name, *map(milliseconds, times), f"{times[1] / times[0]:.1f}", *(f"{size:,.0f} MB" for size in memory)


def _train(scratch: Path, audio: np.ndarray, count: int) -> tuple[float, float]:
    """Returns the time of a whole command, and its peak memory apart from files that the system can page out."""
    for number in range(count):
        path = scratch / str(count) / ("normal", "abnormal")[number % 2] / f"{number}.wav"
        path.parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(path, np.resize(audio[number % len(audio)], 20 * RATE), RATE)
    places = f"--data_dir={scratch / str(count)}", f"--workdir={scratch / f'run_{count}'}", f"--cache_dir={scratch}"
    command = [
        sys.executable,
        "-m",
        "hsjax",
        "train",
        "murmur",
        "--preset=finetune",
        "--epochs=1",
        "--folds=0",
        *places,
    ]
    start, peak = time.perf_counter(), 0.0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            peak = max(peak, status_megabytes("RssAnon", process.pid) if sys.platform == "linux" else np.nan)
            time.sleep(0.05)
    if process.returncode:
        raise SystemExit(f"failed: {' '.join(command)}")
    return time.perf_counter() - start, peak
