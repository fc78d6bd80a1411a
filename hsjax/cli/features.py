"""usage: hsjax features [--segmenter=hsmm|network] PATH...

Prints CSV with the 497 features of Li et al. 2020 for each audio file, or all those below a folder.
"""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from hsjax import features, parallel
from hsjax.analysis.analyzer import segment_audio
from hsjax.cli import flags
from hsjax.cli.process import for_each
from hsjax.cli.progress import show_progress
from hsjax.config import Options, option
from hsjax.data.segments import states_at
from hsjax.errors import InputError
from hsjax.features.cycles import FRAME, HIGHEST_FREQUENCY, SAMPLE_RATE
from hsjax.io.audio import change_rate
from hsjax.io.finding import find_audio
from hsjax.io.text import format_csv
from hsjax.io.traces import stored_jit
from hsjax.segmentation import FRAME_RATE
from hsjax.signal import pad_to_bucket

_MIN_SECONDS, _MAX_SECONDS = 1.0, 600  # Sample entropy is quadratic in time.


@dataclasses.dataclass(frozen=True)
class FeaturesConfig(Options):
    segmenter: Literal["hsmm", "network"] = option(
        "hsmm", "What finds the heart sounds: the HSMM, as in the paper, or the shipped network, as in hsjax segment."
    )


class _Padded(NamedTuple):
    """One recording, or a batch. Without states, the HSMM finds them."""

    x: np.ndarray
    length: np.ndarray
    states: np.ndarray | None


def main(argv: Sequence[str]) -> int:
    paths, (config, reading) = flags.parse(__doc__, argv, FeaturesConfig(), flags.RateConfig())
    if not paths:
        raise InputError("give at least one file or folder; see --help")
    print(format_csv([["file", *features.NAMES]]), end="")
    files = find_audio(paths)

    def read(path: Path) -> _Padded | InputError:
        try:
            return _read(path, reading, config.segmenter)
        except InputError as error:
            return error

    @functools.cache
    def most_rows(size: int) -> int:
        if not size or not parallel.device_bytes():
            return 1
        states = np.zeros(size // FRAME, np.int32) if config.segmenter == "network" else None
        blank = _Padded(np.zeros(size, np.float32), np.array(size, np.int32), states)
        return parallel.rows_that_fit(lambda rows: jax.jit(_extract).lower(*_stack([blank], rows)))

    def size_of(item: _Padded | InputError) -> int:
        return 0 if isinstance(item, InputError) else len(item.x)

    def describe(batch: list[Any]) -> Sequence[np.ndarray | InputError]:
        if not (size := size_of(batch[0])):
            return batch
        return list(
            np.asarray(_extract(*_stack(batch, parallel.padded_rows(len(batch), most_rows(size)))))[: len(batch)]
        )

    def write(result: tuple[Path, np.ndarray | InputError]) -> None:
        path, values = result
        if isinstance(values, InputError):
            raise values
        print(format_csv([[str(path), *values]]), end="", flush=True)

    recordings = (call.result() for call in parallel.spread(read, files))
    rows = parallel.spread_in_batches(describe, recordings, size_of, most_rows)
    return for_each(zip(files, show_progress(rows, n_files=len(files), name="features"), strict=True), write)


def _read(path: Path, reading: flags.RateConfig, segmenter: str) -> _Padded:
    recording = reading.load(path, min_seconds=_MIN_SECONDS, highest_frequency=HIGHEST_FREQUENCY)
    if len(recording.audio) > _MAX_SECONDS * recording.sample_rate:
        raise InputError(f"{path}: too long for the 497 features, whose limit is {_MAX_SECONDS} s; cut it up")
    audio = change_rate(recording.audio, recording.sample_rate, SAMPLE_RATE)
    x, states = pad_to_bucket(audio), None
    if segmenter == "network":
        segments = segment_audio(recording.audio, recording.sample_rate)
        states = np.zeros(len(x) // FRAME, np.int32)
        states[: len(audio) // FRAME] = states_at(segments, (np.arange(len(audio) // FRAME) + 0.5) / FRAME_RATE)
    return _Padded(x, np.array(len(audio), np.int32), states)


def _stack(batch: list[_Padded], rows: int) -> _Padded:
    """Repeats the last recording to fill the rows."""
    return jax.tree.map(lambda *parts: np.stack(parts), *batch, *[batch[-1]] * (rows - len(batch)))


# Each core has a recording of its own, so sharing out small loops among the cores would only cost time.
@functools.partial(stored_jit, compiler_options={"xla_disable_hlo_passes": "cpu-parallel-task-assigner"})
def _extract(*batch: Any) -> Array:
    def extract(x: Array, length: Array, states: Array | None) -> Array:
        return features.extract(x, sample_rate=SAMPLE_RATE, length=length, states=states)

    if len(batch[0]) == 1:  # Outside vmap, the loops skip the padding.
        return extract(*jax.tree.map(lambda part: part[0], batch))[None]
    return jax.vmap(extract)(*batch)
