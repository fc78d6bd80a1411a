"""The 497 features of many recordings, on every core and device."""

import functools
from collections.abc import Callable, Iterable, Iterator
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
    """One recording. Without states, the HSMM finds them."""

    x: np.ndarray
    length: np.ndarray
    states: np.ndarray | None


def feature_rows(
    sources: Iterable[T], read: Callable[[T], Recording], *, by_network: bool
) -> Iterator[np.ndarray | InputError]:
    """Yields each source's features in order, or the error that it gave, so that one bad file stops no other.

    With `by_network`, the states are those that `hsjax segment` writes, and otherwise the HSMM's.
    """
    batched = parallel.BatchedProgram(_extract, cpu_rows=(1,), lower=jax.jit(_extract).lower)
    prepared = parallel.attempt_each(lambda source: _pad(read(source), by_network), sources)
    rows = ((row, None) if isinstance(row, InputError) else (None, row) for row in prepared)
    return (error or values for error, values in batched.map(rows))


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


@functools.partial(stored_jit, compiler_options=_CPU_OPTIONS)
def _extract(*batch: Any) -> Array:
    def extract(x: Array, length: Array, states: Array | None) -> Array:
        return features.extract(x, sample_rate=SAMPLE_RATE, length=length, states=states)

    if len(batch[0]) == 1:  # Outside vmap, the loops skip the padding.
        return extract(*jax.tree.map(lambda part: part[0], batch))[None]
    return jax.vmap(extract)(*batch)
