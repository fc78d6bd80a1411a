"""Time and memory of a call, and the tables that show them."""

import ctypes
import importlib.metadata
import math
import os
import re
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import hsjax
from hsjax.io.finding import find_audio
from hsjax.parallel import count_cores

RATE = 4000
MACHINE_HEADER = "Processor", "Memory", "Accelerator", "Software"
_ROUNDS, _SECONDS_PER_TURN, _PAUSE = 3, 0.5, 0.25


class Program:
    """A call of a jitted function, with its arguments already on the device."""

    def __init__(self, function: Any, *arguments: Any) -> None:
        self.function, self.arguments = function, jax.block_until_ready(jax.device_put(arguments))

    def __call__(self) -> Any:
        return self.function(*self.arguments)

    def trace(self) -> jax.stages.Traced:
        return self.function.trace(*self.arguments)


def on_accelerator() -> bool:
    """Tells whether JAX computes on a GPU or TPU. From then on, this process holds that device."""
    return jax.default_backend() != "cpu"


def recordings(folder: str, *, count: int, seconds: int) -> np.ndarray:
    """Returns the starts of the first recordings that last 10 s, looped if more is asked for."""
    everything = (hsjax.load_audio(path, sample_rate=RATE)[0] for path in find_audio([folder]))
    long_enough = (np.resize(audio, seconds * RATE) for audio in everything if len(audio) >= 10 * RATE)
    batch = [audio for _, audio in zip(range(count), long_enough, strict=False)]
    if len(batch) < count:
        raise hsjax.InputError(f"{folder}: holds {len(batch)} recordings of 10 s, and {count} are needed")
    return np.stack(batch)


def elapsed(call: Callable[[], Any]) -> float:
    """Times one call, to the end of any work that it dispatched."""
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def warm_times(*calls: Callable[[], Any], rounds: int = _ROUNDS) -> list[float]:
    """Returns each call's median time. They take turns, so that a drift in the machine's speed affects all alike."""
    samples: list[list[float]] = [[] for _ in calls]
    for _ in range(rounds):
        for call, times in zip(calls, samples, strict=True):
            time.sleep(_PAUSE)  # The last library's threads spin for a while.
            deadline = time.perf_counter() + _SECONDS_PER_TURN
            while time.perf_counter() < deadline:
                times.append(elapsed(call))
    return [float(np.median(times)) for times in samples]


def peak_megabytes(call: Callable[[], Any]) -> float:
    """Returns how far a call raises the process's resident memory. It needs Linux and glibc, and is NaN elsewhere.

    On an accelerator, a `Program` has the compiler's account of what it needs there beside its arguments.
    """
    if isinstance(call, Program) and on_accelerator():
        needs: Any = call.trace().lower().compile().memory_analysis()
        return (needs.temp_size_in_bytes + needs.output_size_in_bytes - needs.alias_size_in_bytes) / 2**20
    if sys.platform != "linux":
        return math.nan
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = status_megabytes("VmRSS")
    jax.block_until_ready(call())
    return status_megabytes("VmHWM") - before


def status_megabytes(field: str, process: int | str = "self") -> float:
    """Reads one of Linux's counts of a process's memory; 0 once the process has ended."""
    found = re.search(rf"{field}:\s*(\d+)", Path(f"/proc/{process}/status").read_text())
    return int(found[1]) / 1024 if found else 0.0


def describe_machine() -> Sequence[str]:
    """Names the hardware and the software."""
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else math.nan
    accelerator = jax.local_devices()[0].device_kind if on_accelerator() else "none"
    versions = [f"Python {sys.version.split()[0]}", f"JAX {jax.__version__}"]
    versions += [f"PyTorch {found.version}" for found in importlib.metadata.distributions(name="torch")]
    processor = f"{count_cores()} × {model[1] if model else 'CPU'}"
    return processor, f"{memory / 2**30:.0f} GB", accelerator, ", ".join(versions)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Prints Markdown, a row as soon as it is measured."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def milliseconds(seconds: float) -> str:
    """Formats a time."""
    return f"{1000 * seconds:,.{1 if seconds < 0.1 else 0}f} ms"
