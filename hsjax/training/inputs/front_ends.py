"""Cutting recordings into padded windows, and running a front end over them."""

import dataclasses
import functools
import hashlib
import math
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hsjax import parallel, signal
from hsjax.compat.former_hooks import arrays_of
from hsjax.data import RecordInfo, Recording
from hsjax.data.checks import load_recording, warn_of_low_rate
from hsjax.errors import InputError
from hsjax.io.audio.loading import change_rate
from hsjax.io.cache.programs import hash_constants
from hsjax.io.finding import audio_below
from hsjax.signal import bucket_size
from hsjax.signal.padding import pad_time, slices_at, zero_padding
from hsjax.signal.resampling import resample_about_mean
from hsjax.training.arrays import MASK, ExtraInputs, Inputs
from hsjax.training.inputs.augmenting import Augmenter
from hsjax.training.system import FrontEnd

_SHORTEST_OTHER_SECONDS = 0.05
_WINDOWS_PER_CPU_CALL = 8
_ANNOTATION = "annotation."
_CONSTANT_AS_ARGUMENT = "jax.const"  # How a program's text marks a constant whose values it leaves out.
_LONGEST_WHOLE_SECONDS = 130  # Some front ends are quadratic in time. The longest CinC record has 122 s.


def window_starts(front_end: FrontEnd, length: int, size: int) -> list[int]:
    """Spaces windows of `size` samples evenly, as closely as the front end's overlap and its limit allow."""
    spare = max(length - size, 0)
    count = min(front_end.max_windows, 1 + math.ceil(spare / (size * (1 - front_end.window_overlap))))
    return np.unique(np.linspace(0, spare, count).astype(int)).tolist()


def window_spans(front_end: FrontEnd, length: int) -> list[slice]:
    """Returns the windows of a recording at the front end's rate. A short recording is one short window."""
    size = round((front_end.window_seconds or _LONGEST_WHOLE_SECONDS) * front_end.sample_rate)
    return [slice(start, start + min(size, length)) for start in window_starts(front_end, length, size)]


def padded_size(front_end: FrontEnd, length: int) -> int:
    """Returns the size of the array that holds a window of `length` samples."""
    return round(front_end.window_seconds * front_end.sample_rate) or bucket_size(length)


def pad(windows: Sequence[np.ndarray], rows: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the windows as one array with time last, and their true lengths. Any further rows are silent."""
    channels = windows[0].shape[1:] if windows else ()
    x, lengths = np.zeros((rows, *channels, size), np.float32), np.full(rows, size, np.int32)
    for row, window in enumerate(windows):
        x[row, ..., : len(window)], lengths[row] = window.T, len(window)
    return x, lengths


def _blank(front_end: FrontEnd, rows: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    further = len(front_end.declared().channel_keys)
    return pad([np.zeros((size, 1 + further))] if further else [], rows, size)


@dataclasses.dataclass(frozen=True, eq=False)
class Waveforms:
    """The audio of a front end's windows. A batch is padded to one of a few sizes, so that a step seldom compiles.

    Attributes:
        samples: The `resampled` recordings, end to end, possibly mapped from disk.
        spans: Each window's place among them.
        sizes: Each window's `padded_size`. A batch takes the largest of its own.
    """

    samples: Any
    spans: Sequence[slice]
    sizes: np.ndarray

    @classmethod
    def of(cls, front_end: FrontEnd, samples: Any, lengths: Sequence[int]) -> "Waveforms":
        """Cuts the windows of recordings with the given lengths."""
        offsets = zip(np.cumsum([0, *lengths]).tolist(), lengths, strict=False)
        spans = [slice(at + span.start, at + span.stop) for at, n in offsets for span in window_spans(front_end, n)]
        return cls(samples, spans, np.array([padded_size(front_end, span.stop - span.start) for span in spans]))

    def read(self, rows: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Returns the given windows and their true lengths, with the shape of `rows` as their batch axes."""
        x, lengths = pad([self.samples[self.spans[row]] for row in rows.flat], rows.size, size)
        return x.reshape(*rows.shape, *x.shape[1:]), lengths.reshape(rows.shape)


@dataclasses.dataclass(frozen=True, eq=False)
class Windows:
    """A front end's output.

    Attributes:
        inputs: Arrays with a row per window, possibly mapped from disk. A trained layer is as it starts.
        owners: The index of each row's recording, in rising order.
        annotations: The named arrays that are cut on the host, in the same rows.
        waveforms: The same rows' audio, if the front end also runs inside the network's program.
        copies: The `inputs` of each augmented copy.
    """

    inputs: Inputs
    owners: np.ndarray
    annotations: Inputs
    waveforms: Waveforms | None = None
    copies: Sequence[Inputs] = ()

    @classmethod
    def of(cls, arrays: Inputs, owners: np.ndarray) -> "Windows":
        """Separates a front end's arrays into inputs and annotations, by their keys."""
        labels = {key.removeprefix(_ANNOTATION): arrays[key] for key in arrays if key.startswith(_ANNOTATION)}
        return cls({key: arrays[key] for key in arrays if not key.startswith(_ANNOTATION)}, owners, labels)


class AugmentedCopy(NamedTuple):
    """One fixed draw of the augmentations for every window. It depends on the window's samples and on `number`."""

    augmenter: Augmenter
    number: int

    def arguments(self, x: np.ndarray, lengths: np.ndarray, is_diseased: np.ndarray) -> tuple[Any, ...]:
        """Returns what the augmenter is called with."""
        seeds = np.array([zlib.crc32(row.tobytes(), self.number) for row in x], np.uint32)
        return jax.vmap(jax.random.key)(seeds), x, lengths, is_diseased


class _Window(NamedTuple):
    owner: int
    info: RecordInfo
    audio: np.ndarray
    annotations: Inputs


def transform(front_end: FrontEnd, x: jax.Array, lengths: jax.Array, layer: Any) -> Inputs:
    """Takes a batch of padded windows through any whitening, any trained layer, and the front end."""
    channels = {}
    if keys := front_end.declared().channel_keys:  # Those steps are for the sound alone.
        channels = {key: x[:, at] > 0 if key.endswith(MASK) else x[:, at] for at, key in enumerate(keys, start=1)}
        x = x[:, 0]
    if front_end.whiten:
        x = signal.whiten(x, sample_rate=front_end.sample_rate, length=lengths)
    if layer is not None:
        x = jax.vmap(zero_padding)(layer(x), lengths)
    if len(x) == 1:  # Loops that stop at the true length are cheaper outside vmap.
        alone = front_end(x[0], lengths[0], **{key: value[0] for key, value in channels.items()})
        return jax.tree.map(lambda value: value[None], alone)
    return jax.vmap(front_end)(x, lengths, **channels)


@functools.partial(jax.jit, static_argnums=0)
def _run(front_end: FrontEnd, x: jax.Array, lengths: jax.Array) -> Inputs:
    return transform(front_end, x, lengths, front_end.initial_layer())


def resampled(front_end: FrontEnd, recording: Recording) -> np.ndarray:
    """Returns a recording's samples at the front end's rate. With further channels, each is a column."""
    rate, channels = front_end.sample_rate, front_end.declared().channels
    sound = change_rate(recording.audio, recording.sample_rate, rate)
    further = [x for name, channel in channels.items() for x in channel.resampled(name, recording, rate).values()]
    return np.column_stack([sound, *further]) if further else sound


def compute_windows(front_end: FrontEnd, recordings: Iterable[Recording], *, labels: bool = True) -> Windows:
    """Runs a front end in memory. Prediction asks for no `labels`."""
    if not front_end.reads_sound:
        return blank_windows(front_end, range(len(list(recordings))))
    recordings = list(recordings) if front_end.is_trained else recordings
    owners, rows = zip(*compute_rows(front_end, recordings, labels=labels), strict=True)
    windows = Windows.of({key: np.stack([row[key] for row in rows]) for key in rows[0]}, np.array(owners))
    if not front_end.is_trained:
        return windows
    sounds = [resampled(front_end, recording) for recording in recordings]
    waveforms = Waveforms.of(front_end, np.concatenate(sounds), list(map(len, sounds)))
    return dataclasses.replace(windows, waveforms=waveforms)


def blank_windows(front_end: FrontEnd, indices: Sequence[int]) -> Windows:
    """Returns a window for each of the given recordings, for a front end that reads no sound."""
    inputs = front_end(jnp.zeros(1), jnp.ones((), int))
    return Windows({key: np.stack([np.asarray(x)] * len(indices)) for key, x in inputs.items()}, np.array(indices), {})


def trace_waveforms(
    front_end: FrontEnd, x: jax.Array, sample_rate: int, length: int | None = None, channels: Inputs | None = None
) -> tuple[jax.Array, jax.Array]:
    """Returns one recording's padded windows and their true lengths, wholly in JAX. `x` may be padded too."""
    spans = recording_spans(front_end, len(x) if length is None else length, sample_rate)
    starts, each = np.array([span.start for span in spans]), spans[0].stop - spans[0].start
    how = length, starts, each, sample_rate, front_end.sample_rate, padded_size(front_end, each)
    (sound, lengths), further = _cut_at(x, *how), []
    for name, channel in front_end.declared().channels.items():
        if jnp.shape(given := (channels or {}).get(name, 0)) != x.shape:
            raise InputError(f"the run reads {name!r}: give it in channels, with the sound's shape {x.shape}")
        further += [
            _cut_at(jnp.asarray(given), *how)[0],
            *[zero_padding(jnp.ones_like(sound), each)] * channel.has_mask,
        ]
    return jnp.stack([sound, *further], axis=1) if further else sound, lengths


def recording_spans(front_end: FrontEnd, length: int, sample_rate: int) -> list[slice]:
    """As `window_spans`, given a recording's length at its own rate."""
    return window_spans(front_end, -(-length * front_end.sample_rate // sample_rate))


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
def _cut_at(
    x: jax.Array, length: int | None, starts: jax.Array, each: int, from_rate: int, to_rate: int, size: int
) -> tuple[jax.Array, jax.Array]:
    x = pad_time(resample_about_mean(x, from_rate=from_rate, to_rate=to_rate, length=length), 0, size)
    return zero_padding(slices_at(x, starts, size), each), jnp.full(len(starts), each, np.int32)


def trace_windows(
    front_end: FrontEnd, x: jax.Array, sample_rate: int, length: int | None = None, channels: Inputs | None = None
) -> Inputs:
    """Runs a front end on one recording's windows, wholly in JAX."""
    return _run(front_end, *trace_waveforms(front_end, x, sample_rate, length, channels))


def program_of(front_end: FrontEnd, copy: AugmentedCopy | None = None) -> tuple[str, str]:
    """Returns the text of the program that a front end compiles to, and a hash of any constants that the text lacks.

    One of them changes whenever the front end's code does.
    """
    blank = _blank(front_end, _cpu_rows(front_end), padded_size(front_end, 10 * front_end.sample_rate))
    traces = [_run.trace(front_end, *blank)]
    if copy:
        traces.append(jax.jit(copy.augmenter).trace(*copy.arguments(*blank, np.zeros(len(blank[0]), bool))))
    text = "".join(traced.lower().as_text() for traced in traces)
    return text, "".join(map(hash_constants, traces)) if _CONSTANT_AS_ARGUMENT in text else ""


def rows_per_call(front_end: FrontEnd, size: int) -> int:
    """Returns how many windows of `size` samples go to a device at once."""
    return _batched(front_end, None).most_rows(tuple(part[0] for part in _blank(front_end, 1, size)))


def compute_rows(
    front_end: FrontEnd, recordings: Iterable[Recording], copy: AugmentedCopy | None = None, *, labels: bool = True
) -> Iterator[tuple[int, Inputs]]:
    """Yields, for each window in turn, the position of its recording, and its inputs and annotations."""

    def row_of(window: _Window) -> parallel.Row:
        (x,), (length,) = pad([window.audio], 1, padded_size(front_end, len(window.audio)))
        return (x, length, copy.augmenter.is_diseased(window.info)) if copy else (x, length)

    rows = ((window._replace(audio=np.zeros(0)), row_of(window)) for window in _cut(front_end, recordings, labels))
    for window, inputs in _batched(front_end, copy).map(rows):
        for key, value in inputs.items():
            if not np.isfinite(value).all():
                raise InputError(f"{window.info.name}: the front end's {key} is not finite")
        yield window.owner, inputs | window.annotations


def read_other_sounds(front_end: FrontEnd, folder: Path, prefix: str = "other_") -> ExtraInputs:
    """Runs the front end on every sound below a folder. The inputs have its keys, after the prefix."""
    if not folder.is_dir() or not (paths := audio_below(folder)):
        raise InputError(f"{folder}: --other_sounds must be a folder with audio files")
    sounds = [load_recording(path, min_seconds=_SHORTEST_OTHER_SECONDS) for path in paths]
    inputs = {prefix + key: value for key, value in compute_windows(front_end, sounds, labels=False).inputs.items()}
    return ExtraInputs(inputs, hashlib.sha256(np.concatenate([s.audio for s in sounds]).tobytes()).hexdigest()[:20])


def _batched(front_end: FrontEnd, copy: AugmentedCopy | None) -> parallel.BatchedProgram:
    is_cpu = not parallel.device_bytes()

    def run(x: np.ndarray, lengths: np.ndarray, *is_diseased: np.ndarray) -> Inputs:
        if copy:
            x = np.asarray(copy.augmenter(*copy.arguments(x, lengths, *is_diseased)))
        each = _on_host(front_end, x, lengths) if is_cpu else []
        return jax.tree.map(lambda *x: np.stack(x), *each) if each else _run(front_end, x, lengths)

    return parallel.BatchedProgram(
        run, cpu_rows=(_cpu_rows(front_end),), lower=lambda x, lengths, *_: _run.lower(front_end, x, lengths)
    )


def _cpu_rows(front_end: FrontEnd) -> int:
    return _WINDOWS_PER_CPU_CALL if front_end.window_seconds else 1


def _on_host(front_end: FrontEnd, x: np.ndarray, lengths: np.ndarray) -> list[Inputs]:
    if front_end.whiten or front_end.is_trained or x.ndim > 2:
        return []
    return [inputs for row, n in zip(x, lengths, strict=False) if (inputs := front_end.on_host(row[:n])) is not None]


def _cut(front_end: FrontEnd, recordings: Iterable[Recording], labels: bool) -> Iterator[_Window]:
    """Resamples recordings and yields their windows. It warns at the first recording of each rate that is too low."""
    seen, arrays = set(), arrays_of(front_end)
    for index, recording in enumerate(recordings):
        if recording.sample_rate not in seen:
            warn_of_low_rate(recording.sample_rate, front_end.highest_frequency, name=recording.info.name)
        seen.add(recording.sample_rate)
        audio = resampled(front_end, recording)
        spans = window_spans(front_end, len(audio))
        cut = arrays.cut(recording, front_end.spans([s.start / front_end.sample_rate for s in spans]), labels=labels)
        for row, span in enumerate(spans):
            yield _Window(index, recording.info, audio[span], {_ANNOTATION + key: cut[key][row] for key in cut})
