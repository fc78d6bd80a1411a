"""Working through a stream on every core and device, in order and in bounded memory."""

import collections
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax

T = TypeVar("T")
U = TypeVar("U")

_MAX_THREADS_FOR_CORES = 8


def spread(function: Callable[[T], U], items: Iterable[T]) -> Iterator[Future[U]]:
    """Calls `function` on each item in a thread, with the local devices taking turns, and yields the calls in order.

    One compiled call rarely fills a CPU, so there is a thread per core as well as per device.
    """
    devices = jax.local_devices()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    threads = max(len(devices), min(cores, _MAX_THREADS_FOR_CORES))

    def call(turn: int, item: T) -> U:
        with jax.default_device(devices[turn % len(devices)]):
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
