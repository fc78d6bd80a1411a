"""Working through a stream on every core and device, in order and in bounded memory."""

import collections
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax

from hsjax.signal.numerics import standard_numerics

T = TypeVar("T")
U = TypeVar("U")

_MAX_THREADS_FOR_CORES = 8
_CALLS_AHEAD = 8


def count_cores() -> int:
    """Returns the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def fetch_behind(results: Iterable[T]) -> Iterator[T]:
    """Yields device results as NumPy arrays, a few calls late, so that the device never waits for the host."""
    waiting: collections.deque[T] = collections.deque()
    for result in results:
        waiting.append(result)
        if len(waiting) > _CALLS_AHEAD:
            yield jax.device_get(waiting.popleft())
    yield from jax.device_get(list(waiting))


def spread(function: Callable[[T], U], items: Iterable[T]) -> Iterator[Future[U]]:
    """Calls `function` on each item in a thread, with the local devices taking turns, and yields the calls in order.

    One compiled call rarely fills a CPU, so there is a thread per core as well as per device.
    """
    devices = jax.local_devices()
    threads = max(len(devices), min(count_cores(), _MAX_THREADS_FOR_CORES))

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
