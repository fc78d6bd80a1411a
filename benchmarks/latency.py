"""How fast recordings are analysed and their features computed, and how soon the commands answer."""

import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import soundfile
from measuring import RATE, elapsed, warm_times

import hsjax
from hsjax.io.finding import find_audio
from hsjax.parallel import spread

HEADER = "Measure", "Result"
_FILES = 100


def rows(audio: np.ndarray, folder: Path) -> Iterator[Sequence[str]]:
    """Times functions on `audio`, and whole commands on files spread evenly through the folder."""
    # The commands go first: a TPU serves one process, and this one has not yet taken it.
    everything = find_audio([str(folder)])
    files = everything[:: max(len(everything) // _FILES, 1)][:_FILES]
    with tempfile.TemporaryDirectory() as scratch:
        yield from _analysis(audio[0], files, Path(scratch))
        yield from _features(files, Path(scratch))
    analyze = functools.partial(hsjax.analyze, sample_rate=RATE)
    analyze(audio[0])
    in_turn, at_once = warm_times(
        lambda: [analyze(x) for x in audio], lambda: [c.result() for c in spread(analyze, audio)]
    )
    yield "`hsjax.analyze`, one recording after another", f"{audio.size / RATE / in_turn:,.0f}× real time"
    yield "A thread per core, as the command runs it", f"{audio.size / RATE / at_once:,.0f}× real time"


def _analysis(audio: np.ndarray, files: Sequence[Path], scratch: Path) -> Iterator[Sequence[str]]:
    soundfile.write(scratch / "a.wav", audio, RATE)
    command = _python("-m", "hsjax", "analyze", scratch / "a.wav")
    elapsed(command)
    whole, baseline = warm_times(command, _python("-c", "import jax"))
    result = f"{whole:.2f} s, which is {whole / baseline:.2f}× the {baseline:.2f} s of `import jax`"
    yield "A second `hsjax analyze` of one file, whole", result
    report = scratch / "report.html"
    extras: list[list[str]] = [[], [], [f"--report={report}"]]  # The first run fills the cache.
    _, without, with_report = (elapsed(_python("-m", "hsjax", "analyze", *extra, *files)) for extra in extras)
    result = f"{without:.1f} s; with `--report`, {with_report:.1f} s and {report.stat().st_size / 1e6:.1f} MB"
    yield f"`hsjax analyze` of {len(files)} files, whole", result


def _features(files: Sequence[Path], scratch: Path) -> Iterator[Sequence[str]]:
    seconds = sum(len(audio) / rate for audio, rate in map(hsjax.load_audio, files))
    empty_cache = {"HSJAX_CACHE": str(scratch / "cache"), "JAX_COMPILATION_CACHE_DIR": ""}
    command = _python("-m", "hsjax", "features", *files, **empty_cache)
    first, second = elapsed(command), elapsed(command)
    rates = f"{len(files) / second:.0f} files a second, or {seconds / second:,.0f}× real time"
    yield f"`hsjax features` of those files, {seconds / 60:.0f} minutes of audio, whole", f"{second:.1f} s: {rates}"
    yield "The same with an empty cache", f"{first:.0f} s"


def _python(*arguments: str | Path, **environment: str) -> Callable[[], object]:
    command = [sys.executable, *arguments]
    return functools.partial(subprocess.run, command, env=os.environ | environment, check=True, capture_output=True)
