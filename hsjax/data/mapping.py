"""Applying a user's own function to every recording of a data set."""

import collections
import hashlib
import logging
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from hsjax import parallel
from hsjax.data.checks import check_samples
from hsjax.data.dataset import Dataset
from hsjax.data.recording_input import Audio, as_recording
from hsjax.data.result_shapes import ResultShapes
from hsjax.errors import InputError
from hsjax.io.audio.loading import change_rate
from hsjax.io.cache.programs import hash_constants
from hsjax.io.notices import show_progress
from hsjax.signal.arguments import whole_number
from hsjax.signal.numerics import standard_numerics
from hsjax.signal.padding import bucket_size, pad_to_bucket

_RECORDINGS_PER_CPU_CALL = 2
_KEPT_PROGRAMS = 64

_log = logging.getLogger(__name__)
_compiled: collections.OrderedDict[tuple[bytes, Any], Any] = collections.OrderedDict()


class _Read(NamedTuple):
    name: str
    audio: np.ndarray
    sample_rate: int | None


@standard_numerics()
def map_recordings(
    function: Callable[[jax.Array, jax.Array], Any],
    recordings: Iterable[Audio] | Dataset,
    *,
    sample_rate: int | None = None,
    errors: Literal["warn", "raise"] = "warn",
    progress: bool = True,
) -> Any:
    """Computes `function(x, length)` for recordings of any lengths, in batches, on every core or device.

    Args:
        function: Takes one recording, padded with zeros, and its true length, and returns an array or a tree of them.
            It runs under `jit` and `vmap`. Pass `length` on to every function that takes it.
        recordings: Samples, paths or `Recording`s, or a `Dataset`. They are read as they are needed.
        sample_rate: The rate that `function` expects. Files and `Recording`s are resampled to it, and bare samples
            must have it. Without it, all must have one rate.
        errors: With `warn`, a bad recording is named in the log. Its row is NaN, -1 or False, and its place in a list
            is None. With `raise`, it ends the call.
        progress: Whether to count the recordings on standard error, once a second has passed.

    Returns:
        What `function` returns, with a NumPy row per recording, in their order. A result whose shape follows the length
        becomes a list instead, of arrays with the shapes that the unpadded recordings give. For such a result, a
        recording that is too short for `function` counts as bad. The results are held in memory.

    Examples:
        >>> def peak_and_sound(x, length):
        ...     return abs(x).max(), x
        >>> peaks, sounds = map_recordings(peak_and_sound, [np.ones(10), np.full(25, 2.0)])
        >>> peaks.tolist(), [sound.shape for sound in sounds]
        ([1.0, 2.0], [(10,), (25,)])
    """
    if errors not in ("warn", "raise"):
        raise InputError(f"map_recordings: errors must be 'warn' or 'raise', got {errors!r}")
    sources = recordings.recordings if isinstance(recordings, Dataset) else recordings
    if isinstance(sources, str | os.PathLike) or not isinstance(sources, Iterable):
        raise InputError(f"map_recordings: give a list of recordings or a Dataset, got {sources!r}")
    rate = None if sample_rate is None else whole_number("map_recordings: sample_rate", sample_rate)
    program, results, faults = _Program(function), list[list[np.ndarray] | None](), []
    batched = parallel.BatchedProgram(program, cpu_rows=(_RECORDINGS_PER_CPU_CALL,), lower=program.jitted.lower)
    outcomes = batched.map(_rows(_read_all(sources, rate), program))
    if progress:
        total = len(sources) if isinstance(sources, Sized) else None
        outcomes = show_progress(outcomes, name="map_recordings", total=total, unit="recording", delay=1)
    for shapes, result in outcomes:
        if isinstance(shapes, InputError):
            if errors == "raise":
                raise shapes
            _log.warning("skipped %s", shapes)
            faults.append(shapes)
            results.append(None)
        else:  # A copy lets the padded batch go.
            parts = zip(jax.tree.leaves(result), shapes, strict=True)
            results.append([np.array(part[tuple(map(slice, shape))]) for part, shape in parts])
    if faults and len(faults) == len(results):
        raise faults[0]
    return _gather(results, program.shapes or ResultShapes(function, bucket_size(0)))


class _Program:
    """The function over a batch. It is traced anew for each data set, because what it closes over may have changed.

    If the trace is the same as before, its compiled program and its shapes are reused.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.jitted = function, jax.jit(jax.vmap(lambda x, length: function(x, length)))
        self.shapes: ResultShapes | None = None
        self._by_shape: dict[tuple[Any, ...], Any] = {}
        self._lock = threading.Lock()

    def __call__(self, x: np.ndarray, lengths: np.ndarray) -> Any:
        key = x.shape, parallel.current_device()
        if key not in self._by_shape:
            with self._lock:
                if key not in self._by_shape:
                    traced = self.jitted.trace(x, lengths)
                    self._by_shape[key] = _kept(traced, key[1], lambda: traced.lower().compile())
        return self._by_shape[key](x, lengths)

    def shapes_for(self, length: int) -> list[tuple[int, ...]]:
        """Raises the function's own error if it refuses a recording of that length."""
        if self.shapes is None:
            size = bucket_size(length)
            batch = np.zeros((_RECORDINGS_PER_CPU_CALL, size), np.float32), np.zeros(_RECORDINGS_PER_CPU_CALL, np.int32)
            self.shapes = _kept(self.jitted.trace(*batch), "shapes", lambda: ResultShapes(self.function, size))
            self.shapes.function = self.function
        return self.shapes.at(length)


def _kept(traced: jax.stages.Traced, kind: Any, make: Callable[[], Any]) -> Any:
    """Returns what `make` gave for an equal trace, or calls it."""
    key = hashlib.sha256(f"{traced.out_tree}{traced.lower().as_text()}{hash_constants(traced)}".encode()).digest(), kind
    _compiled[key] = value = _compiled.pop(key, None) or make()
    if len(_compiled) > _KEPT_PROGRAMS:
        _compiled.popitem(last=False)
    return value


def _read_all(sources: Iterable[Audio], sample_rate: int | None) -> Iterator[_Read | InputError]:
    def read(at: int, source: Audio) -> _Read:
        name = None if isinstance(source, str | os.PathLike) else f"recording {at}"
        has_no_rate = sample_rate is None and (isinstance(source, list) or getattr(source, "ndim", 0) == 1)
        recording = as_recording(source, 1 if has_no_rate else sample_rate, name)
        name, rate = recording.info.name, sample_rate or recording.sample_rate
        if not len(recording.audio):
            raise InputError(f"{name}: has no samples")
        check_samples(recording.audio, recording.sample_rate, name=name, min_seconds=0)
        return _Read(name, change_rate(recording.audio, recording.sample_rate, rate), None if has_no_rate else rate)

    if isinstance(sources, Sequence):  # Indexing may be what reads the file, and fails.
        return parallel.attempt_each(lambda at: read(at, sources[at]), range(len(sources)))
    return parallel.attempt_each(lambda item: read(*item), enumerate(sources))


def _rows(reads: Iterable[_Read | InputError], program: _Program) -> Iterator[tuple[Any, parallel.Row | None]]:
    """Yields each recording's row with the true shapes of its results, or its error."""
    first: _Read | None = None
    for read in reads:
        if isinstance(read, InputError):
            yield read, None
            continue
        first = first or (read if read.sample_rate else None)
        if first and read.sample_rate not in (None, first.sample_rate):
            raise InputError(
                f"{read.name}: its rate is {read.sample_rate} Hz, and that of {first.name} is {first.sample_rate} Hz; "
                "give map_recordings the sample_rate that the function expects"
            )
        try:
            shapes = program.shapes_for(len(read.audio))
        except InputError as error:
            yield InputError(f"{read.name}: {error}"), None
        else:
            yield shapes, (pad_to_bucket(read.audio.astype(np.float32, copy=False)), np.int32(len(read.audio)))


def _gather(results: list[list[np.ndarray] | None], shapes: ResultShapes) -> Any:
    columns: list[Any] = []
    for at, (leaf, varies) in enumerate(zip(shapes.leaves, shapes.varies, strict=True)):
        if varies:
            columns.append([result and result[at] for result in results])
            continue
        mark = {"b": False, "i": -1, "u": -1}.get(leaf.dtype.kind, np.nan)
        columns.append(np.full((len(results), *leaf.shape), np.array(mark).astype(leaf.dtype)))
        for row, result in enumerate(results):
            if result:
                columns[-1][row] = result[at]
    return jax.tree.unflatten(shapes.tree, columns)
