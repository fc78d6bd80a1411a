"""Keeping on disk what a run reads at each step: a front end's output, its augmented copies, and waveforms."""

import contextlib
import dataclasses
import hashlib
import json
import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import tqdm

from hsjax.compat.fingerprints import cache_name, former_cache_identity
from hsjax.data import Dataset, Recording, simulate
from hsjax.io.cache.entries import CacheEntry
from hsjax.io.storage import require_folder_renames
from hsjax.training.inputs import augmenting, front_ends
from hsjax.training.inputs.front_ends import AugmentedCopy, Waveforms, Windows
from hsjax.training.system import FrontEnd, Inputs, System

T = TypeVar("T")

CACHE_VERSION = 1

_log = logging.getLogger(__name__)


def training_windows(system: System, dataset: Dataset, indices: Sequence[int], cache: Path) -> Windows:
    """Returns all that the system trains on. Scalers and validation read the plain windows in either mode."""
    front_end, augmenter = system.front_end, augmenting.Augmenter.of(system, dataset.tasks)
    windows = cached_windows(front_end, dataset, indices, cache)
    if augmenting.is_in_step(system):
        return dataclasses.replace(windows, waveforms=_cached_waveforms(front_end, dataset, indices, cache))
    copies = (AugmentedCopy(augmenter, number) for number in range(augmenting.count_copies(system)) if augmenter.names)
    return dataclasses.replace(
        windows, copies=[cached_windows(front_end, dataset, indices, cache, copy).inputs for copy in copies]
    )


def cached_windows(
    front_end: FrontEnd, dataset: Dataset, indices: Sequence[int], cache: Path, copy: AugmentedCopy | None = None
) -> Windows:
    """Runs a front end over the given recordings, in rising order, unless the cache holds the result.

    The key covers the recordings' content, the options, the program that the front end compiles to, its constants and
    a sample of its annotations, so an edit to its code does not meet a stale cache. It covers labels only where they
    may be used.
    """
    program, constants = front_ends.program_of(front_end, copy)
    program += "".join(f"{key} {value.tolist()}" for key, value in front_end.annotate(simulate(0), 0).items())
    if copy:
        program += repr((copy.number, [copy.augmenter.is_diseased(dataset.infos[i]) for i in indices]))
    digests = dataset.digests
    content = [(int(i), digests[i], front_end.annotated_facts(dataset.infos[i])) for i in indices]
    identity = CACHE_VERSION, content, cache_name(front_end), front_end.sample_rate, program
    former = _entry(cache, former_cache_identity(dataset.fingerprint, indices, front_end, program)).path

    def write(folder: Path) -> None:
        name = f"augmented copy {copy.number + 1}" if copy else "front end"
        _write(folder, front_ends.compute_rows(front_end, _read(dataset, indices, name), copy), indices)

    def take_over_or_write(folder: Path) -> None:
        """Up to release 0.3 no key covered the constants, so such an entry counts only if it passes a spot check."""
        for earlier in former, _entry(cache, identity).path:
            with contextlib.suppress(OSError, ValueError):
                if _begins_with(earlier, front_ends.compute_rows(front_end, [dataset.recordings[indices[0]]], copy)):
                    folder.rmdir()
                    earlier.rename(folder)
                    return
        folder.mkdir(exist_ok=True)
        write(folder)

    if constants:
        return _open_or_write(_entry(cache, (*identity, constants)), _open, take_over_or_write)
    with contextlib.suppress(OSError, ValueError):
        return _open(former)
    return _open_or_write(_entry(cache, identity), _open, write)


def _cached_waveforms(front_end: FrontEnd, dataset: Dataset, indices: Sequence[int], cache: Path) -> Waveforms:
    def write(folder: Path) -> None:
        with open(folder / "samples.bin", "wb") as file:
            sounds = (front_ends.resampled(front_end, recording) for recording in _read(dataset, indices, "waveforms"))
            _write_index(folder, lengths=[file.write(sound.astype(np.float32).tobytes()) // 4 for sound in sounds])

    def read(folder: Path) -> Waveforms:
        lengths = json.loads((folder / "index.json").read_text())["lengths"]
        return Waveforms.of(front_end, np.memmap(folder / "samples.bin", np.float32, "r", shape=sum(lengths)), lengths)

    digests = dataset.digests
    identity = CACHE_VERSION, "waveforms", [digests[i] for i in indices], front_end.sample_rate
    return _open_or_write(_entry(cache, identity), read, write)


def _entry(cache: Path, identity: Any) -> CacheEntry:
    return CacheEntry(cache, "front_ends", hashlib.sha256(repr(identity).encode()).hexdigest()[:20])


def _open_or_write(entry: CacheEntry, read: Callable[[Path], T], write: Callable[[Path], None]) -> T:
    def build(folder: Path) -> None:
        require_folder_renames(folder.parent)
        folder.mkdir()
        write(folder)

    return entry.read_or_build(read, build)


def _read(dataset: Dataset, indices: Sequence[int], name: str) -> Iterator[Recording]:
    _log.info("computing the %s of %d recordings, for the cache", name, len(indices))
    start = time.monotonic()
    yield from (dataset.recordings[i] for i in tqdm.tqdm(indices, desc=name, unit="rec", disable=None))
    _log.info("the %s took %.0f s for %d recordings", name, time.monotonic() - start, len(indices))


def _write(folder: Path, rows: Iterable[tuple[int, Inputs]], indices: Sequence[int]) -> None:
    owners, layout, files = [], {}, {}
    with contextlib.ExitStack() as stack:
        for position, inputs in rows:
            owners.append(int(indices[position]))
            for key, value in inputs.items():
                if key not in files:
                    layout[key] = value.dtype.name, value.shape
                    files[key] = stack.enter_context(open(folder / f"{key}.bin", "wb"))
                files[key].write(value.tobytes())
    _write_index(folder, layout=layout, owners=owners)


def _write_index(folder: Path, **content: Any) -> None:
    (folder / "index.json").write_text(json.dumps({"format_version": CACHE_VERSION, **content}))


def _open(folder: Path) -> Windows:
    return Windows.of(*_map_arrays(folder))


def _map_arrays(folder: Path) -> tuple[Inputs, np.ndarray]:
    index = json.loads((folder / "index.json").read_text())
    arrays = {
        key: np.memmap(folder / f"{key}.bin", dtype, "r", shape=(len(index["owners"]), *shape))
        for key, (dtype, shape) in index["layout"].items()
    }
    return arrays, np.array(index["owners"])


def _begins_with(folder: Path, rows: Iterable[tuple[int, Inputs]]) -> bool:
    """Tells whether an entry's first rows equal the given ones, but for rounding."""
    stored, _ = _map_arrays(folder)
    pairs = ((stored[key][row], value) for row, (_, inputs) in enumerate(rows) for key, value in inputs.items())
    return all(np.allclose(old, new, rtol=1e-5, atol=1e-5 * np.abs(new).max(initial=0)) for old, new in pairs)
