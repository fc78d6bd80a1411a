"""Keeping on disk what a run reads at each step: a front end's output, its augmented copies, and waveforms.

An entry holds one run's recordings end to end, so that each array is one mapped file. It also lists them in a file that
is named after how they were computed. A new entry copies the recordings that it finds in such lists.
"""

import contextlib
import dataclasses
import hashlib
import itertools
import json
import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import tqdm

from hsjax.compat.window_caches import cache_name, former_cache_identity, take_over
from hsjax.data import Dataset, Recording, simulate
from hsjax.errors import InputError
from hsjax.io.cache.entries import CacheEntry
from hsjax.io.cache.user_code import fingerprint_user_code
from hsjax.io.storage import require_folder_renames
from hsjax.training.arrays import PerSample
from hsjax.training.inputs import augmenting, front_ends
from hsjax.training.inputs.front_ends import AugmentedCopy, Waveforms, Windows
from hsjax.training.system import FrontEnd, Inputs, System

CACHE_VERSION = 1
_KIND = "front_ends"

_log = logging.getLogger(__name__)
_traced_code: dict[FrontEnd, str] = {}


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
    """Runs a front end over those of the given recordings, in rising order, whose result the cache does not hold.

    The key covers the recordings' content, the options, the program that the front end compiles to, its constants, a
    sample of its annotations and a user's code that runs outside the program, so an edit does not meet a stale cache.
    It covers labels only where they may be used.
    """
    code = _code_outside_program(front_end)
    program, constants = front_ends.program_of(front_end, copy)
    if not _declares_own_arrays(front_end):  # A user's may need what a simulated recording lacks.
        program += "".join(f"{key} {value.tolist()}" for key, value in front_end.annotate(simulate(0), 0).items())
    method, extras = (cache_name(front_end), front_end.sample_rate), [part for part in (constants, code) if part]
    digests = digests_for(front_end, dataset, indices)
    is_diseased = [bool(copy and copy.augmenter.is_diseased(dataset.infos[i])) for i in indices]
    content = [(int(i), digests[i], front_end.annotated_facts(dataset.infos[i])) for i in indices]
    contents = _Contents(
        _hash((CACHE_VERSION, method, program, extras, copy and copy.number)),
        {int(i): _hash((*facts, diseased)) for (i, *facts), diseased in zip(content, is_diseased, strict=True)},
    )
    program += repr((copy.number, is_diseased)) if copy else ""
    identity = CACHE_VERSION, content, *method, program
    former = former_cache_identity(dataset.fingerprint, indices, front_end, program)
    name = f"augmented copy {copy.number + 1}" if copy else "front end"

    def compute(recordings: Iterable[Recording]) -> Iterator[Inputs]:
        for _, group in itertools.groupby(front_ends.compute_rows(front_end, recordings, copy), lambda row: row[0]):
            rows = [inputs for _, inputs in group]
            yield {key: np.stack([row[key] for row in rows]) for key in rows[0]}

    def is_current(folder: Path) -> bool:
        stored, places = _split_windows(folder), sorted({0, len(indices) // 2, len(indices) - 1})
        fresh = compute(dataset.recordings[indices[place]] for place in places)
        return all(_are_close(stored[place], arrays) for place, arrays in zip(places, fresh, strict=True))

    def build(folder: Path) -> None:
        earlier = (CacheEntry(cache, _KIND, _hash(key), keep=False).path for key in (former, identity) if extras)
        if not take_over(folder, earlier, is_current):
            arrays = contents.gather(cache, _split_windows, lambda rest: compute(_read(dataset, rest, name)), name)
            layout, counts = _write_arrays(folder, arrays)
            _write_index(folder, layout=layout, owners=np.repeat(indices, counts).tolist())

    is_former = not extras and (cache / _KIND / _hash(former)).exists()
    folder = contents.open_or_build(cache, former if is_former else (*identity, *extras), _map_windows, build)
    return Windows.of(*_map_windows(folder))


def digests_for(front_end: FrontEnd, dataset: Dataset, indices: Sequence[int]) -> dict[int, str]:
    """Returns the given recordings' digests, with a hash of each further channel that the front end reads."""
    digests, channels = dataset.digests, front_end.declared().of(PerSample)

    def of_channels(recording: Recording) -> str:
        samples = b"".join(channel.samples(name, recording).tobytes() for name, channel in channels.items())
        return hashlib.sha256(samples).hexdigest()[:20]

    return {i: digests[i] + (of_channels(dataset.recordings[i]) if channels else "") for i in indices}


def _declares_own_arrays(front_end: FrontEnd) -> bool:
    return bool(fingerprint_user_code(type(front_end).arrays))


def _code_outside_program(front_end: FrontEnd) -> str:
    """Returns a hash of a user's front end if it has code of its own that runs on the host, and otherwise ""."""
    hooks = front_end.on_host, front_end.annotate, *[front_end.arrays] * _declares_own_arrays(front_end)
    code = fingerprint_user_code(front_end, *hooks)
    if _traced_code.get(front_end, code) != code:  # JAX would go on using its trace of a function since redefined.
        jax.clear_caches()
    _traced_code[front_end] = code
    return code if fingerprint_user_code(*(getattr(hook, "__func__", hook) for hook in hooks)) else ""


def _cached_waveforms(front_end: FrontEnd, dataset: Dataset, indices: Sequence[int], cache: Path) -> Waveforms:
    def compute(rest: Sequence[int]) -> Iterator[Inputs]:
        for recording in _read(dataset, rest, "waveforms"):
            yield {"samples": front_ends.resampled(front_end, recording).astype(np.float32)}

    def build(folder: Path) -> None:
        arrays = contents.gather(cache, lambda other: _split(*_map_waveforms(other)), compute, "waveforms")
        layout, lengths = _write_arrays(folder, arrays)
        _write_index(folder, lengths=lengths, channels=layout["samples"][1])

    digests, keys = digests_for(front_end, dataset, indices), front_end.declared().channel_keys
    digests = {index: _hash((digest, keys)) for index, digest in digests.items()} if keys else digests
    contents = _Contents(_hash((CACHE_VERSION, front_end.sample_rate)), {int(i): digests[i] for i in indices})
    identity = CACHE_VERSION, "waveforms", [digests[i] for i in indices], front_end.sample_rate
    arrays, lengths = _map_waveforms(contents.open_or_build(cache, identity, _map_waveforms, build))
    return Waveforms.of(front_end, arrays["samples"], lengths)


@dataclasses.dataclass(frozen=True)
class _Contents:
    """What an entry holds.

    Attributes:
        recipe: A hash of how a recording's arrays are computed.
        keys: A hash of all that they take from each recording, by its index.
    """

    recipe: str
    keys: dict[int, str]

    def open_or_build(
        self, cache: Path, identity: Any, check: Callable[[Path], object], write: Callable[[Path], None]
    ) -> Path:
        """Returns the entry's folder. `check` raises if that cannot be opened."""

        def read(folder: Path) -> Path:
            check(folder)
            if not (listing := folder / f"{self.recipe}.txt").exists():
                with contextlib.suppress(OSError):  # Without it, other entries only compute their own.
                    listing.write_text("\n".join(self.keys.values()))
            return folder

        def build(folder: Path) -> None:
            require_folder_renames(folder.parent)
            write(folder)

        return CacheEntry(cache, _KIND, _hash(identity)).read_or_build(read, build)

    def gather(
        self,
        cache: Path,
        split: Callable[[Path], list[Inputs]],
        compute: Callable[[Sequence[int]], Iterator[Inputs]],
        name: str,
    ) -> Iterator[Inputs]:
        """Yields each recording's arrays: from another entry, which `split` opens, or else from `compute`."""
        known: dict[str, Inputs] = {}
        for listing in sorted((cache / _KIND).glob(f"[!.]*/{self.recipe}.txt")):
            with contextlib.suppress(OSError, ValueError):
                listed = listing.read_text().split()
                if set(listed) & set(self.keys.values()) - set(known):
                    other = CacheEntry(cache, _KIND, listing.parent.name, keep=False).path
                    known |= dict(zip(listed, split(other), strict=True))
        rest = [index for index, key in self.keys.items() if key not in known]
        if len(rest) < len(self.keys):
            _log.info("the cache has the %s of %d of %d recordings", name, len(self.keys) - len(rest), len(self.keys))
        fresh = compute(rest) if rest else iter(())
        yield from (known[key] if key in known else next(fresh) for key in self.keys.values())
        yield from fresh  # None is left, but it logs its time as it ends.


def _hash(identity: Any) -> str:
    return hashlib.sha256(repr(identity).encode()).hexdigest()[:20]


def _read(dataset: Dataset, indices: Sequence[int], name: str) -> Iterator[Recording]:
    _log.info("computing the %s of %d recordings, for the cache", name, len(indices))
    start = time.monotonic()
    yield from (dataset.recordings[i] for i in tqdm.tqdm(indices, desc=name, unit="rec", disable=None))
    _log.info("the %s took %.0f s for %d recordings", name, time.monotonic() - start, len(indices))


def _write_arrays(folder: Path, recordings: Iterable[Inputs]) -> tuple[dict[str, Any], list[int]]:
    """Joins the recordings' arrays in a file per key. Returns the layout, and each recording's count of rows."""
    folder.mkdir()
    layout: dict[str, Any] = {}
    counts, files = [], {}
    with contextlib.ExitStack() as stack:
        for arrays in recordings:
            own = {key: (value.dtype.name, value.shape[1:]) for key, value in arrays.items()}
            if own != (layout := layout or own):
                raise InputError(f"the front end must give every window the same types and shapes: {layout}, not {own}")
            counts.append(len(next(iter(arrays.values()))))
            for key, value in arrays.items():
                if key not in files:
                    files[key] = stack.enter_context(open(folder / f"{key}.bin", "wb"))
                files[key].write(value.tobytes())
    return layout, counts


def _write_index(folder: Path, **content: Any) -> None:
    (folder / "index.json").write_text(json.dumps({"format_version": CACHE_VERSION, **content}))


def _map_waveforms(folder: Path) -> tuple[Inputs, list[int]]:
    index = json.loads((folder / "index.json").read_text())
    shape = sum(index["lengths"]), *index.get("channels", ())
    return {"samples": np.memmap(folder / "samples.bin", np.float32, "r", shape=shape)}, index["lengths"]


def _map_windows(folder: Path) -> tuple[Inputs, np.ndarray]:
    index = json.loads((folder / "index.json").read_text())
    arrays = {
        key: np.memmap(folder / f"{key}.bin", dtype, "r", shape=(len(index["owners"]), *shape))
        for key, (dtype, shape) in index["layout"].items()
    }
    return arrays, np.array(index["owners"])


def _split_windows(folder: Path) -> list[Inputs]:
    arrays, owners = _map_windows(folder)
    return _split(arrays, [len(list(rows)) for _, rows in itertools.groupby(owners)])


def _split(arrays: Inputs, counts: Sequence[int]) -> list[Inputs]:
    bounds = itertools.pairwise(itertools.accumulate(counts, initial=0))
    return [{key: value[start:stop] for key, value in arrays.items()} for start, stop in bounds]


def _are_close(old: Inputs, new: Inputs) -> bool:
    """Tells whether two recordings' arrays are equal, but for rounding."""
    return old.keys() == new.keys() and all(
        old[key].shape == x.shape and np.allclose(old[key], x, rtol=1e-5, atol=1e-5 * np.abs(x).max(initial=0))
        for key, x in new.items()
    )
