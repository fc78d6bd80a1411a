"""Running a front end over recordings."""

import dataclasses
import functools
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hsjax import parallel, signal
from hsjax.data import RecordInfo, Recording
from hsjax.data.checks import warn_of_low_rate
from hsjax.errors import InputError
from hsjax.io.audio import change_rate
from hsjax.signal.padding import pad_time, zero_padding
from hsjax.signal.resampling import resample_about_mean
from hsjax.training.augmenting import Augmenter
from hsjax.training.system import FrontEnd, Inputs
from hsjax.training.waveforms import Waveforms, pad, padded_size, window_spans

_WINDOWS_PER_CPU_CALL = 8
_ANNOTATION = "annotation."


@dataclasses.dataclass(frozen=True, eq=False)
class Windows:
    """A front end's output.

    Attributes:
        inputs: Arrays with a row per window, possibly mapped from disk. A trained layer is as it starts.
        owners: The index of each row's recording, in rising order.
        annotations: What `FrontEnd.annotate` gave, in the same rows.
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
        """Tells the annotations from the inputs by their keys."""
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
    if front_end.whiten:
        x = signal.whiten(x, sample_rate=front_end.sample_rate, length=lengths)
    if layer is not None:
        x = jax.vmap(zero_padding)(layer(x), lengths)
    if len(x) == 1:  # Loops that stop at the true length are cheaper outside vmap.
        return jax.tree.map(lambda value: value[None], front_end(x[0], lengths[0]))
    return jax.vmap(front_end)(x, lengths)


@functools.partial(jax.jit, static_argnums=0)
def _run(front_end: FrontEnd, x: jax.Array, lengths: jax.Array) -> Inputs:
    return transform(front_end, x, lengths, front_end.initial_layer())


def resampled(front_end: FrontEnd, recording: Recording) -> np.ndarray:
    """Returns a recording's samples at the front end's rate."""
    return change_rate(recording.audio, recording.sample_rate, front_end.sample_rate)


def compute_windows(front_end: FrontEnd, recordings: Iterable[Recording]) -> Windows:
    """Runs a front end in memory."""
    recordings = list(recordings) if front_end.is_trained else recordings
    owners, rows = zip(*compute_rows(front_end, recordings), strict=True)
    windows = Windows.of({key: np.stack([row[key] for row in rows]) for key in rows[0]}, np.array(owners))
    if not front_end.is_trained:
        return windows
    sounds = [resampled(front_end, recording) for recording in recordings]
    return dataclasses.replace(windows, waveforms=Waveforms.of(front_end, np.hstack(sounds), list(map(len, sounds))))


@functools.partial(jax.jit, static_argnums=(0, 2))
def trace_waveforms(front_end: FrontEnd, x: jax.Array, sample_rate: int) -> tuple[jax.Array, jax.Array]:
    """Returns one recording's padded windows and their true lengths, wholly in JAX."""
    x = resample_about_mean(x, from_rate=sample_rate, to_rate=front_end.sample_rate)
    parts = jnp.stack([x[span] for span in window_spans(front_end, len(x))])
    length = parts.shape[1]
    return pad_time(parts, 0, padded_size(front_end, length) - length), jnp.full(len(parts), length)


def trace_windows(front_end: FrontEnd, x: jax.Array, sample_rate: int) -> Inputs:
    """As `compute_windows` for one recording, wholly in JAX."""
    return _run(front_end, *trace_waveforms(front_end, x, sample_rate))


def program_text(front_end: FrontEnd, copy: AugmentedCopy | None = None) -> str:
    """Returns the program that a front end compiles to, which changes whenever its code does."""
    blank = pad([], _cpu_rows(front_end), padded_size(front_end, 10 * front_end.sample_rate))
    text = _run.lower(front_end, *blank).as_text()
    if not copy:
        return text
    return text + jax.jit(copy.augmenter).lower(*copy.arguments(*blank, np.zeros(len(blank[0]), bool))).as_text()


def rows_per_call(front_end: FrontEnd, size: int) -> int:
    """Returns how many windows of `size` samples go to a device at once."""
    return _batched(front_end, None).most_rows(tuple(part[0] for part in pad([], 1, size)))


def compute_rows(
    front_end: FrontEnd, recordings: Iterable[Recording], copy: AugmentedCopy | None = None
) -> Iterator[tuple[int, Inputs]]:
    """Yields, for each window in turn, the position of its recording, and its inputs and annotations."""

    def row_of(window: _Window) -> parallel.Row:
        (x,), (length,) = pad([window.audio], 1, padded_size(front_end, len(window.audio)))
        return (x, length, copy.augmenter.is_diseased(window.info)) if copy else (x, length)

    rows = ((window._replace(audio=np.zeros(0)), row_of(window)) for window in _cut(front_end, recordings))
    for window, inputs in _batched(front_end, copy).map(rows):
        for key, value in inputs.items():
            if not np.isfinite(value).all():
                raise InputError(f"{window.info.name}: the front end's {key} is not finite")
        yield window.owner, inputs | window.annotations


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
    if front_end.whiten or front_end.is_trained:
        return []
    return [own for row, n in zip(x, lengths, strict=False) if (own := front_end.on_host(row[:n])) is not None]


def _cut(front_end: FrontEnd, recordings: Iterable[Recording]) -> Iterator[_Window]:
    """Warns at the first recording of each rate that is too low."""
    seen = set()
    for index, recording in enumerate(recordings):
        if recording.sample_rate not in seen:
            warn_of_low_rate(recording.sample_rate, front_end.highest_frequency, name=recording.info.name)
        seen.add(recording.sample_rate)
        audio = resampled(front_end, recording)
        for span in window_spans(front_end, len(audio)):
            labels = front_end.annotate(recording, span.start / front_end.sample_rate)
            yield _Window(index, recording.info, audio[span], {_ANNOTATION + k: np.asarray(labels[k]) for k in labels})
