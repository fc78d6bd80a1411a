"""Running a front end over recordings, and caching the result."""

import dataclasses
import functools
import hashlib
import itertools
import json
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import filelock
import jax
import numpy as np
import tqdm

from hsjax.data import Dataset, Recording
from hsjax.data.audio import change_rate
from hsjax.data.storage import atomic, remove
from hsjax.errors import InputError
from hsjax.signal import bucket_size
from hsjax.training.system import FrontEnd, Inputs

CACHE_VERSION = 1
_WINDOWS_PER_CALL = 8


@dataclasses.dataclass(frozen=True, eq=False)
class Windows:
    """A front end's output.

    Attributes:
        inputs: Arrays with a row per window, possibly mapped from disk.
        owners: The index of each row's recording, in rising order.
    """

    inputs: Inputs
    owners: np.ndarray


def cut_windows(front_end: FrontEnd, recording: Recording) -> list[np.ndarray]:
    """Resamples a recording and cuts it into evenly spaced windows. A short recording is one short window."""
    audio = change_rate(recording.audio, recording.sample_rate, front_end.sample_rate)
    size = _window_size(front_end)
    if not size or len(audio) <= size:
        return [audio]
    spare = len(audio) - size
    count = min(front_end.max_windows, 1 + math.ceil(spare / (size * (1 - front_end.window_overlap))))
    return [audio[start : start + size] for start in np.linspace(0, spare, count).astype(int)]


def compute_windows(front_end: FrontEnd, recordings: Iterable[Recording]) -> Windows:
    """Runs a front end in memory."""
    owners, batches = zip(*_batches(front_end, recordings), strict=True)
    return Windows(jax.tree.map(lambda *parts: np.concatenate(parts), *batches), np.concatenate(owners))


def cached_windows(front_end: FrontEnd, dataset: Dataset, indices: Sequence[int], cache: Path) -> Windows:
    """Runs a front end over the given recordings, in rising order, unless the cache holds the result.

    The key covers the content of the data, the options, and the program that the front end compiles to, so an edit
    to its code never meets a stale cache.
    """
    blank = np.zeros(_window_size(front_end) or bucket_size(10 * front_end.sample_rate), np.float32)
    program = _run.lower(front_end, *_pad(front_end, [blank])).as_text()
    identity = CACHE_VERSION, dataset.fingerprint, list(indices), repr(front_end), front_end.sample_rate, program
    folder = cache / "front_ends" / hashlib.sha256(repr(identity).encode()).hexdigest()[:20]
    with filelock.FileLock(f"{folder}.lock"):
        try:
            return _open(folder)
        except (OSError, ValueError):  # Absent or damaged.
            remove(folder)
        recordings = (dataset.recordings[i] for i in tqdm.tqdm(indices, desc="front end", unit="rec", disable=None))
        with atomic(folder) as scratch:
            _write(scratch, _batches(front_end, recordings), indices)
        return _open(folder)


def _window_size(front_end: FrontEnd) -> int:
    return round(front_end.window_seconds * front_end.sample_rate)


def _call_size(front_end: FrontEnd) -> int:
    return _WINDOWS_PER_CALL if _window_size(front_end) else 1


def _pad(front_end: FrontEnd, windows: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    x = np.zeros((_call_size(front_end), _window_size(front_end) or bucket_size(len(windows[0]))), np.float32)
    lengths = np.full(len(x), x.shape[1], np.int32)
    for row, window in enumerate(windows):
        x[row, : len(window)], lengths[row] = window, len(window)
    return x, lengths


@functools.partial(jax.jit, static_argnums=0)
def _run(front_end: FrontEnd, x: jax.Array, lengths: jax.Array) -> Inputs:
    if len(x) == 1:  # Loops that stop at the true length are cheaper outside vmap.
        return jax.tree.map(lambda value: value[None], front_end(x[0], lengths[0]))
    return jax.vmap(front_end)(x, lengths)


def _batches(front_end: FrontEnd, recordings: Iterable[Recording]) -> Iterator[tuple[np.ndarray, Inputs]]:
    stream = ((i, r.info.name, window) for i, r in enumerate(recordings) for window in cut_windows(front_end, r))
    while batch := list(itertools.islice(stream, _call_size(front_end))):
        owners, names, windows = zip(*batch, strict=True)
        inputs = {
            key: np.asarray(value)[: len(batch)] for key, value in _run(front_end, *_pad(front_end, windows)).items()
        }
        for key, value in inputs.items():
            finite = np.isfinite(value).reshape(len(batch), -1).all(axis=1)
            if not finite.all():
                raise InputError(f"{names[finite.argmin()]}: the front end's {key} is not finite")
        yield np.array(owners), inputs


def _write(folder: Path, batches: Iterable[tuple[np.ndarray, Inputs]], indices: Sequence[int]) -> None:
    folder.mkdir()
    owners, layout = [], {}
    for positions, inputs in batches:
        owners += [int(indices[position]) for position in positions]
        for key, value in inputs.items():
            layout[key] = value.dtype.name, value.shape[1:]
            with open(folder / f"{key}.bin", "ab") as file:
                file.write(value.tobytes())
    (folder / "index.json").write_text(
        json.dumps({"format_version": CACHE_VERSION, "layout": layout, "owners": owners})
    )


def _open(folder: Path) -> Windows:
    index = json.loads((folder / "index.json").read_text())
    inputs = {
        key: np.memmap(folder / f"{key}.bin", dtype, "r", shape=(len(index["owners"]), *shape))
        for key, (dtype, shape) in index["layout"].items()
    }
    return Windows(inputs, np.array(index["owners"]))
