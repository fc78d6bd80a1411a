"""Working through a stream on every core and device, in order and in bounded memory."""

import collections
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from hsjax.signal.numerics import standard_numerics

T = TypeVar("T")
U = TypeVar("U")

_MAX_THREADS_FOR_CORES = 8
_CALLS_AHEAD = 8
_CALLS_PER_ACCELERATOR, _SHARE_PER_CALL = 2, 0.3  # One call is copied to or fro while the other runs.
_FEW_ROWS, _MOST_ROWS = 8, 512
_SAMPLES_AHEAD = 1 << 27  # 512 MB.


def count_cores() -> int:
    """Returns the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def device_bytes() -> int | None:
    """Returns the memory of one accelerator, or None on a CPU."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")


def rows_that_fit(lower: Callable[[int], jax.stages.Lowered]) -> int:
    """Returns the largest batch, as a power of two, for an accelerator. `lower(rows)` gives a batch's program."""
    needs: Any = lower(_FEW_ROWS).compile().memory_analysis()
    row = (needs.temp_size_in_bytes + needs.argument_size_in_bytes + needs.output_size_in_bytes) / _FEW_ROWS
    return min(1 << max(int(_SHARE_PER_CALL * (device_bytes() or 0) / row).bit_length() - 1, 0), _MOST_ROWS)


def padded_rows(count: int, most: int) -> int:
    """Returns the size to pad a batch to. There are few of them, because each costs a compilation."""
    return min(next(rows for rows in (_FEW_ROWS, _FEW_ROWS**2, most) if rows >= count), most)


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

    One compiled call rarely fills a CPU, so there is a thread per core as well as per device.
    """
    devices = jax.local_devices()
    threads = threads or max(len(devices), min(count_cores(), _MAX_THREADS_FOR_CORES))

    def call(turn: int, item: T) -> U:
        with standard_numerics(), jax.default_device(devices[turn % len(devices)]):
            return function(item)

    pool = ThreadPoolExecutor(threads)
    running: collections.deque[Future[U]] = collections.deque()
    try:
        for turn, item in enumerate(items):
            running.append(pool.submit(call, turn, item))
            if len(running) > 4 * threads:
                yield running.popleft()
        while running:
            yield running.popleft()
    except BaseException:
        pool.shutdown(cancel_futures=True)
        raise
    pool.shutdown()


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
        return dict(zip([number for number, _ in batch], function([item for _, item in batch]), strict=True))

    done: dict[int, U] = {}
    turn, threads = 0, _CALLS_PER_ACCELERATOR * jax.local_device_count() if device_bytes() else 0
    for results in spread(call, batches(), threads):
        done |= results.result()
        while turn in done:
            yield done.pop(turn)
            turn += 1
