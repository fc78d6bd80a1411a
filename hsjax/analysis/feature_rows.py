"""The 497 features of many recordings, on every core and device."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from hsjax import features, parallel
from hsjax.analysis.analyzer import segment_audio
from hsjax.data import Recording
from hsjax.data.segments import states_at
from hsjax.errors import InputError
from hsjax.features.cycles import FRAME, SAMPLE_RATE
from hsjax.io.audio import change_rate
from hsjax.io.traces import stored_jit
from hsjax.segmentation import FRAME_RATE
from hsjax.signal import pad_to_bucket

T = TypeVar("T")

_MAX_SECONDS = 600  # Sample entropy is quadratic in time.
# Each core has a recording of its own, so sharing out small loops among the cores would only cost time. The entropies
# are faster at AVX-512's whole width.
_CPU_OPTIONS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner", "xla_cpu_prefer_vector_width": 512}


class _Padded(NamedTuple):
    """One recording, or a batch. Without states, the HSMM finds them."""

    x: np.ndarray
    length: np.ndarray
    states: np.ndarray | None


def feature_rows(
    sources: Iterable[T], read: Callable[[T], Recording], *, by_network: bool
) -> Iterator[np.ndarray | InputError]:
    """Yields each source's features in order, or the error that it gave, so that one bad file stops no other.

    With `by_network`, the states are those that `hsjax segment` writes, and otherwise the HSMM's.
    """

    def prepare(source: T) -> _Padded | InputError:
        try:
            return _pad(read(source), by_network)
        except InputError as error:
            return error

    def size_of(item: _Padded | InputError) -> int:
        return 0 if isinstance(item, InputError) else len(item.x)

    @functools.cache
    def most_rows(size: int) -> int:
        if not size or not parallel.device_bytes():
            return 1
        states = np.zeros(size // FRAME, np.int32) if by_network else None
        blank = _Padded(np.zeros(size, np.float32), np.array(size, np.int32), states)
        return parallel.rows_that_fit(lambda rows: jax.jit(_extract).lower(*_stack([blank], rows)))

    def describe(batch: list[Any]) -> Sequence[np.ndarray | InputError]:
        if not (size := size_of(batch[0])):
            return batch
        rows = parallel.padded_rows(len(batch), most_rows(size))
        return list(np.asarray(_extract(*_stack(batch, rows)))[: len(batch)])

    prepared = (call.result() for call in parallel.spread(prepare, sources))
    return parallel.spread_in_batches(describe, prepared, size_of, most_rows)


def _pad(recording: Recording, by_network: bool) -> _Padded:
    if len(recording.audio) > _MAX_SECONDS * recording.sample_rate:
        name = recording.info.name
        raise InputError(f"{name}: too long for the 497 features, whose limit is {_MAX_SECONDS} s; cut it up")
    audio = change_rate(recording.audio, recording.sample_rate, SAMPLE_RATE)
    x, states = pad_to_bucket(audio), None
    if by_network:
        segments = segment_audio(recording.audio, recording.sample_rate)
        states = np.zeros(len(x) // FRAME, np.int32)
        states[: len(audio) // FRAME] = states_at(segments, (np.arange(len(audio) // FRAME) + 0.5) / FRAME_RATE)
    return _Padded(x, np.array(len(audio), np.int32), states)


def _stack(batch: list[_Padded], rows: int) -> _Padded:
    """Repeats the last recording to fill the rows."""
    return jax.tree.map(lambda *parts: np.stack(parts), *batch, *[batch[-1]] * (rows - len(batch)))


@functools.partial(stored_jit, compiler_options=_CPU_OPTIONS)
def _extract(*batch: Any) -> Array:
    def extract(x: Array, length: Array, states: Array | None) -> Array:
        return features.extract(x, sample_rate=SAMPLE_RATE, length=length, states=states)

    if len(batch[0]) == 1:  # Outside vmap, the loops skip the padding.
        return extract(*jax.tree.map(lambda part: part[0], batch))[None]
    return jax.vmap(extract)(*batch)
