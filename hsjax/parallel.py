"""Working through a stream on every core and device, in order and in bounded memory.

`attempt_each` reads or analyses each source, and a `BatchedProgram` takes the padded rows to the devices.
`hsjax.map_recordings`, the front-end cache, the 497 features and the murmur model all run on these two.
"""

import collections
import contextlib
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from hsjax.errors import InputError
from hsjax.signal.numerics import standard_numerics

T = TypeVar("T")
U = TypeVar("U")
Row = tuple[Any, ...]  # The arguments for one recording or window. The first holds its padded samples.

_MAX_THREADS_FOR_CORES = 8
_CALLS_AHEAD = 8
_CALLS_PER_ACCELERATOR, _SHARE_PER_CALL = 2, 0.3  # One call is copied to or fro while the other runs.
_FEW_ROWS, _MOST_ROWS = 8, 512
_SAMPLES_AHEAD = 1 << 27  # 512 MB.

_slots: dict[Any, threading.Semaphore] = {}


def count_cores() -> int:
    """Returns the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def device_bytes() -> int | None:
    """Returns the memory of one accelerator, or None on a CPU."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")


def current_device() -> Any:
    """Returns the device that this thread's calls go to."""
    return jax.default_device.value or jax.local_devices()[0]


def rows_that_fit(lower: Callable[[int], jax.stages.Lowered]) -> int:
    """Returns the largest batch, as a power of two, for an accelerator. `lower(rows)` gives a batch's program."""
    needs: Any = lower(_FEW_ROWS).compile().memory_analysis()
    row = (needs.temp_size_in_bytes + needs.argument_size_in_bytes + needs.output_size_in_bytes) / _FEW_ROWS
    return min(1 << max(int(_SHARE_PER_CALL * (device_bytes() or 0) / row).bit_length() - 1, 0), _MOST_ROWS)


def fetch_behind(results: Iterable[T]) -> Iterator[T]:
    """Yields device results as NumPy arrays, a few calls late, so that the device never waits for the host."""
    waiting: collections.deque[T] = collections.deque()
    for result in results:
        waiting.append(result)
        if len(waiting) > _CALLS_AHEAD:
            yield jax.device_get(waiting.popleft())
    yield from jax.device_get(list(waiting))


def spread(function: Callable[[T], U], items: Iterable[T], threads: int = 0) -> Iterator[Future[U]]:
    """Calls `function` on each item in a thread, with the local devices taking turns, and yields the calls in order.

    One compiled call rarely fills a CPU, so there is a thread per core as well as per device. Given a number of
    `threads`, it takes only one item more than they are working on.
    """
    devices = jax.local_devices()
    usual = max(len(devices), min(count_cores(), _MAX_THREADS_FOR_CORES))
    threads, ahead = threads or usual, threads or 4 * usual

    def call(turn: int, item: T) -> U:
        with standard_numerics(), jax.default_device(devices[turn % len(devices)]):
            return function(item)

    pool = ThreadPoolExecutor(threads)
    running: collections.deque[Future[U]] = collections.deque()
    try:
        for turn, item in enumerate(items):
            running.append(pool.submit(call, turn, item))
            if len(running) > ahead:
                yield running.popleft()
        while running:
            yield running.popleft()
    except BaseException:
        pool.shutdown(cancel_futures=True)
        raise
    pool.shutdown()


def attempt_each(function: Callable[[T], U], items: Iterable[T]) -> Iterator[U | InputError]:
    """As `spread`, but yields each result, or the error that bad input gave, so that one bad file stops no other."""

    def attempt(item: T) -> U | InputError:
        try:
            return function(item)
        except InputError as error:
            return error

    return (call.result() for call in spread(attempt, items))


def spread_in_batches(
    function: Callable[[list[T]], Sequence[U]],
    items: Iterable[T],
    size_of: Callable[[T], int],
    most_rows: Callable[[int], int],
) -> Iterator[U]:
    """As `spread` for a function of a list of items that have one padded size. Yields each item's result, in order.

    Args:
        function: Returns a result per item.
        items: The host reads these while the devices work, and at most 512 MB of samples ahead.
        size_of: Gives an item's padded size in samples.
        most_rows: Gives the length of a full list, for that size.
    """

    def batches() -> Iterator[list[tuple[int, T]]]:
        waiting: dict[int, list[tuple[int, T]]] = {}
        read, read_at = 0, dict[int, int]()
        for number, item in enumerate(items):
            size = size_of(item)
            read_at.setdefault(size, read)
            waiting.setdefault(size, []).append((number, item))
            read += size
            # Later results wait for the oldest item, so a rare size cannot wait until its batch is full.
            for own in [n for n in waiting if len(waiting[n]) >= most_rows(n) or read - read_at[n] > _SAMPLES_AHEAD]:
                del read_at[own]
                yield waiting.pop(own)
        yield from waiting.values()

    def call(batch: list[tuple[int, T]]) -> dict[int, U]:
        with _turn_on_device():
            return dict(zip([number for number, _ in batch], function([item for _, item in batch]), strict=True))

    done: dict[int, U] = {}
    turn, threads = 0, _CALLS_PER_ACCELERATOR * jax.local_device_count() if device_bytes() else 0
    for results in spread(call, batches(), threads):
        done |= results.result()
        while turn in done:
            yield done.pop(turn)
            turn += 1


class BatchedProgram:
    """A function of stacked rows, called with only a few batch sizes, because each costs a compilation.

    Args:
        run: Takes each part of a `Row` with a leading axis, and returns a tree of arrays with that axis.
        cpu_rows: A CPU's batch sizes, the largest first. What is left for the smallest is filled up.
        lower: Gives the program of `run`, from which an accelerator's largest batch is found. Without it, that is 64.
    """

    def __init__(
        self,
        run: Callable[..., Any],
        *,
        cpu_rows: Sequence[int],
        lower: Callable[..., jax.stages.Lowered] | None = None,
    ) -> None:
        self._run, self._cpu_rows, self._lower, self._is_cpu = run, cpu_rows, lower, not device_bytes()
        self._most: dict[int, int] = {}

    def __call__(self, rows: Sequence[Row]) -> list[Any]:
        """Returns the result of each row, in NumPy. They must have one size."""
        with _turn_on_device():
            return self._results(rows)

    def map(self, tagged_rows: Iterable[tuple[T, Row | None]]) -> Iterator[tuple[T, Any]]:
        """Yields each tag with its row's result, in order, for rows of any sizes. Without a row, that is None."""

        def size_of(item: tuple[T, Row | None]) -> int:
            if item[1] is None:
                return 0
            self.most_rows(item[1])  # Only a row can tell what fits.
            return len(item[1][0])

        def run(batch: list[Any]) -> list[tuple[T, Any]]:
            tags, rows = zip(*batch, strict=True)
            return batch if rows[0] is None else list(zip(tags, self._results(rows), strict=True))

        return spread_in_batches(run, tagged_rows, size_of, lambda size: self._most.get(size, 1))

    def most_rows(self, row: Row) -> int:
        """Returns the size of a full batch of such rows."""
        if (size := len(row[0])) not in self._most:
            if self._is_cpu or not (lower := self._lower):
                self._most[size] = self._cpu_rows[0] if self._is_cpu else _FEW_ROWS**2
            else:
                self._most[size] = rows_that_fit(lambda count: lower(*_stack([row], count)))
        return self._most[size]

    def _results(self, rows: Sequence[Row]) -> list[Any]:
        most, results = self.most_rows(rows[0]), list[Any]()
        while left := len(rows) - len(results):
            if self._is_cpu:
                count = next((count for count in self._cpu_rows if count <= left), self._cpu_rows[-1])
            else:
                count = min(next((count for count in (_FEW_ROWS, _FEW_ROWS**2) if count >= left), most), most)
            batch = rows[len(results) : len(results) + count]
            leaves, tree = jax.tree.flatten(jax.device_get(self._run(*_stack(batch, count))))
            results += (jax.tree.unflatten(tree, [leaf[at] for leaf in leaves]) for at in range(len(batch)))
        return results


def _stack(rows: Sequence[Row], count: int) -> Row:
    """Repeats the last row to fill the batch."""
    return jax.tree.map(lambda *parts: np.stack(parts), *rows, *[rows[-1]] * (count - len(rows)))


def _turn_on_device() -> contextlib.AbstractContextManager[Any]:
    """Waits until this thread's accelerator has room for another batch, whoever sent those that it has."""
    if not device_bytes():
        return contextlib.nullcontext()
    return _slots.setdefault(current_device(), threading.Semaphore(_CALLS_PER_ACCELERATOR))
