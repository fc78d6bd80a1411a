"""Running a front end over recordings, and caching the result."""

import contextlib
import dataclasses
import functools
import hashlib
import itertools
import json
import logging
import math
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import filelock
import jax
import jax.numpy as jnp
import numpy as np
import tqdm

from hsjax import compat
from hsjax.data import Dataset, Recording, simulate
from hsjax.data.checks import warn_of_low_rate
from hsjax.errors import InputError
from hsjax.io.audio import change_rate
from hsjax.io.storage import atomic, cache_folder, remove
from hsjax.parallel import spread
from hsjax.signal import bucket_size, whiten
from hsjax.signal.numerics import standard_numerics
from hsjax.signal.padding import pad_time
from hsjax.signal.resampling import resample_about_mean
from hsjax.training.system import FrontEnd, Inputs

CACHE_VERSION = 1
_WINDOWS_PER_CALL = 8
_LONGEST_WHOLE_SECONDS = 130  # Some front ends are quadratic in time. The longest CinC record has 122 s.
_ANNOTATION = "annotation."

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True, eq=False)
class Windows:
    """A front end's output.

    Attributes:
        inputs: Arrays with a row per window, possibly mapped from disk.
        owners: The index of each row's recording, in rising order.
        annotations: What `FrontEnd.annotate` gave, in the same rows.
    """

    inputs: Inputs
    owners: np.ndarray
    annotations: Inputs

    @classmethod
    def of(cls, arrays: Inputs, owners: np.ndarray) -> "Windows":
        """Tells the annotations from the inputs by their keys."""
        labels = {key.removeprefix(_ANNOTATION): arrays[key] for key in arrays if key.startswith(_ANNOTATION)}
        return cls({key: arrays[key] for key in arrays if not key.startswith(_ANNOTATION)}, owners, labels)


def cut_windows(front_end: FrontEnd, recording: Recording) -> dict[int, np.ndarray]:
    """Resamples a recording and cuts evenly spaced windows, by first sample. A short recording is one short window."""
    audio = change_rate(recording.audio, recording.sample_rate, front_end.sample_rate)
    size = _window_size(front_end) or _LONGEST_WHOLE_SECONDS * front_end.sample_rate
    return {start: audio[start : start + size] for start in window_starts(front_end, len(audio), size)}


def window_starts(front_end: FrontEnd, length: int, size: int) -> list[int]:
    """Spaces windows of `size` samples evenly, as closely as the front end's overlap and its limit allow."""
    spare = max(length - size, 0)
    count = min(front_end.max_windows, 1 + math.ceil(spare / (size * (1 - front_end.window_overlap))))
    return np.unique(np.linspace(0, spare, count).astype(int)).tolist()


def compute_windows(front_end: FrontEnd, recordings: Iterable[Recording]) -> Windows:
    """Runs a front end in memory."""
    owners, batches = zip(*_batches(front_end, recordings), strict=True)
    return Windows.of(jax.tree.map(lambda *parts: np.concatenate(parts), *batches), np.concatenate(owners))


@functools.partial(jax.jit, static_argnums=(0, 2))
def trace_windows(front_end: FrontEnd, x: jax.Array, sample_rate: int) -> Inputs:
    """As `compute_windows` for one recording, wholly in JAX."""
    x = resample_about_mean(x, from_rate=sample_rate, to_rate=front_end.sample_rate)
    size = _window_size(front_end) or _LONGEST_WHOLE_SECONDS * front_end.sample_rate
    parts = jnp.stack([x[start : start + size] for start in window_starts(front_end, len(x), size)])
    length = parts.shape[1]
    padded = pad_time(parts, 0, (_window_size(front_end) or bucket_size(length)) - length)
    return _run(front_end, padded, jnp.full(len(parts), length))


def cached_windows(front_end: FrontEnd, dataset: Dataset, indices: Sequence[int], cache: Path) -> Windows:
    """Runs a front end over the given recordings, in rising order, unless the cache holds the result.

    The key covers the recordings' content, the options, the program that the front end compiles to and a sample of its
    annotations, so an edit to its code does not meet a stale cache. It covers labels only if annotations may use them.
    """
    blank = np.zeros(_window_size(front_end) or bucket_size(10 * front_end.sample_rate), np.float32)
    program = _run.lower(front_end, *_pad(front_end, [blank])).as_text()
    program += "".join(f"{key} {value.tolist()}" for key, value in front_end.annotate(simulate(0), 0).items())
    digests = dataset.digests
    has_annotations = type(front_end).annotate is not FrontEnd.annotate
    content = [(int(i), digests[i], dataset.infos[i] if has_annotations else None) for i in indices]
    identities = (
        (CACHE_VERSION, content, compat.cache_name(front_end), front_end.sample_rate, program),
        compat.former_cache_identity(dataset.fingerprint, indices, front_end, program),
    )
    folder, former = (
        cache_folder(cache, "front_ends") / hashlib.sha256(repr(own).encode()).hexdigest()[:20] for own in identities
    )
    with contextlib.suppress(OSError, ValueError):
        return _open(former)
    with filelock.FileLock(f"{folder}.lock"):
        try:
            return _open(folder)
        except (OSError, ValueError):  # Absent or damaged.
            remove(folder)
        _log.info("computing the front end of %d recordings, for the cache", len(indices))
        recordings = (dataset.recordings[i] for i in tqdm.tqdm(indices, desc="front end", unit="rec", disable=None))
        start = time.monotonic()
        with atomic(folder) as scratch:
            _write(scratch, _batches(front_end, recordings), indices)
        _log.info("the front end took %.0f s for %d recordings", time.monotonic() - start, len(indices))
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
    if front_end.whiten:
        x = whiten(x, sample_rate=front_end.sample_rate, length=lengths)
    if len(x) == 1:  # Loops that stop at the true length are cheaper outside vmap.
        return jax.tree.map(lambda value: value[None], front_end(x[0], lengths[0]))
    return jax.vmap(front_end)(x, lengths)


def _with_rate_warnings(front_end: FrontEnd, recordings: Iterable[Recording]) -> Iterator[Recording]:
    """Warns at the first recording of each rate that is too low."""
    seen = set()
    for recording in recordings:
        if recording.sample_rate not in seen:
            warn_of_low_rate(recording.sample_rate, front_end.highest_frequency, name=recording.info.name)
        seen.add(recording.sample_rate)
        yield recording


def _batches(front_end: FrontEnd, recordings: Iterable[Recording]) -> Iterator[tuple[np.ndarray, Inputs]]:
    stream = (
        (index, recording.info.name, window, front_end.annotate(recording, start / front_end.sample_rate))
        for index, recording in enumerate(_with_rate_warnings(front_end, recordings))
        for start, window in cut_windows(front_end, recording).items()
    )

    @standard_numerics()
    def run(batch: list[tuple[int, str, np.ndarray, Inputs]]) -> tuple[np.ndarray, Inputs]:
        owners, names, windows, labels = zip(*batch, strict=True)
        each = [inputs for window in windows if (inputs := front_end.on_host(window)) is not None]
        computed = jax.tree.map(lambda *x: np.stack(x), *each) if each else _run(front_end, *_pad(front_end, windows))
        inputs = {key: np.asarray(value)[: len(batch)] for key, value in computed.items()}
        for key, value in inputs.items():
            finite = np.isfinite(value).reshape(len(batch), -1).all(axis=1)
            if not finite.all():
                raise InputError(f"{names[finite.argmin()]}: the front end's {key} is not finite")
        return np.array(owners), inputs | {_ANNOTATION + key: np.stack([x[key] for x in labels]) for key in labels[0]}

    batches = iter(lambda: list(itertools.islice(stream, _call_size(front_end))), [])
    return (call.result() for call in spread(run, batches))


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
    return Windows.of(inputs, np.array(index["owners"]))
