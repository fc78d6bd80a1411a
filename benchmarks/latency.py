"""How fast the shipped model analyses, and how soon the command answers."""

import functools
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import soundfile
from measuring import RATE, elapsed, warm_times

import hsjax
from hsjax.parallel import spread

HEADER = "Measure", "Result"
_REPORTED = 100
_IMPORTS = "import absl.flags, chex, flax.nnx, jax, jaxtyping, numpy, scipy.signal, soundfile, tqdm"


def rows(audio: np.ndarray, folder: Path) -> Iterator[Sequence[str]]:
    """The import baseline holds only the packages that `hsjax analyze` itself loads."""
    analyze = functools.partial(hsjax.analyze, sample_rate=RATE)
    analyze(audio[0])
    in_turn, at_once = warm_times(
        lambda: [analyze(x) for x in audio], lambda: [c.result() for c in spread(analyze, audio)]
    )
    yield "`hsjax.analyze`, one recording after another", f"{audio.size / RATE / in_turn:,.0f}× real time"
    yield "A thread per core, as the command runs it", f"{audio.size / RATE / at_once:,.0f}× real time"
    with tempfile.TemporaryDirectory() as scratch:
        soundfile.write(Path(scratch, "a.wav"), audio[0], RATE)
        command, imports = _python("-m", "hsjax", "analyze", Path(scratch, "a.wav")), _python("-c", _IMPORTS)
        elapsed(command)
        whole, baseline = warm_times(command, imports)
    yield "A second `hsjax analyze`, beyond its imports", f"{whole - baseline:.2f} s ({whole:.2f} s in all)"
    with tempfile.TemporaryDirectory() as scratch:
        files, report = sorted(folder.rglob("*.wav"))[:_REPORTED], Path(scratch, "report.html")
        calls = [_python("-m", "hsjax", "analyze", *extra, *files) for extra in ([], [f"--report={report}"])]
        elapsed(calls[0])
        without, with_report = warm_times(*calls)
        result = f"{without:.1f} s; with `--report`, {with_report:.1f} s and {report.stat().st_size / 1e6:.1f} MB"
    yield f"`hsjax analyze` of the first {len(files)} files, whole", result


def _python(*arguments: str | Path) -> Callable[[], object]:
    return functools.partial(subprocess.run, [sys.executable, *arguments], check=True, capture_output=True)
