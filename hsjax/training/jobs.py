"""Training several models side by side, over the cores or the devices.

A job is a thread, since XLA computes outside Python's lock. So jobs share their compiled programs and their data, and
none can outlive the process.
"""

import contextlib
import functools
import math
import queue
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any

import jax
import threadpoolctl

from hsjax.parallel import count_cores
from hsjax.signal.numerics import standard_numerics
from hsjax.training import mesh
from hsjax.training.mesh import Devices
from hsjax.training.options import TrainConfig

TERMINATED = 128 + signal.SIGTERM  # The exit status.
_TEAM_SPEEDUP = 0.9  # A team of n devices is taken to be n**0.9 times as fast as one, since they exchange gradients.
_JOBS_PER_ACCELERATOR = 4  # Unless --jobs or --example_megabytes says otherwise.
_WAKE_SECONDS = 0.5  # On Windows, Ctrl-C cannot interrupt a wait.

Job = Callable[[Devices], None]


class Stopped(Exception):
    """A job has saved its state and ended early, as it was asked to."""


def plan_lanes(n_models: int, configs: Sequence[TrainConfig], limit: int = 0, *, n_done: int = 0) -> list[Devices]:
    """Returns the devices of each job that runs at one time.

    A team's size sets the order of its sums. So it follows from all `n_models`, even if `n_done` need no more work.
    """
    devices, most = mesh.all_devices(), min(n_models, limit or n_models)
    if jax.process_count() > 1 or most < 2:
        return [devices]
    n_left, room = n_models - n_done, _jobs_per_accelerator(configs, devices[0], limit)
    size = _team_size(n_models, most, configs, devices, is_small=room > 1)
    teams = [devices[start : start + size] for start in range(0, len(devices) - size + 1, size)]
    if size > 1:  # Two programs that span the same devices can deadlock.
        count = len(teams)
    elif devices[0].platform == "cpu":
        count = max(len(teams), _jobs_per_cpu(n_left))
    else:
        count = len(teams) * room
    return [teams[number % len(teams)] for number in range(min(count, most, n_left))]


def _jobs_per_cpu(n_models: int) -> int:
    """A few more jobs than cores keep all of them busy to the end: five folds on two cores go as three, then two."""
    cores = count_cores()
    even = (n for n in range(cores, 2 * cores) if n_models % n == 0 or n_models % n >= cores or n >= n_models)
    return next(even, cores)


def _jobs_per_accelerator(configs: Sequence[TrainConfig], device: Any, limit: int) -> int:
    """A small model's step waits for the host most of the time, so several take turns on one accelerator."""
    needs = max(config.example_megabytes * mesh.pass_size(config, (device,)) for config in configs)
    return max(int(mesh.usable_megabytes() // needs), 1) if needs else limit or _JOBS_PER_ACCELERATOR


def _team_size(n_models: int, most: int, configs: Sequence[TrainConfig], devices: Devices, *, is_small: bool) -> int:
    """Returns the devices per model that should finish first, among the numbers that change no pass."""

    def keeps_passes(size: int) -> bool:
        passes = ((mesh.pass_size(config, devices[:size]), mesh.pass_size(config, devices)) for config in configs)
        return all(own == whole and own % size == 0 for own, whole in passes)

    def duration(size: int) -> float:
        return math.ceil(n_models / min(most, len(devices) // size)) / size**_TEAM_SPEEDUP

    sizes = list(filter(keeps_passes, range(1, len(devices) + 1)))
    if is_small and 1 in sizes:  # It gains more from running beside the others, so it gets only the spare devices.
        sizes = [size for size in sizes if size == 1 or size * most <= len(devices)]
    return min(sizes, key=duration, default=len(devices))


def followed_by(jobs: Sequence[Job], then: Job) -> list[Job]:
    """Returns the same jobs, of which the last to succeed goes on to run `then`."""
    lock, left = threading.Lock(), set(range(len(jobs)))

    def run(number: int, devices: Devices) -> None:
        jobs[number](devices)
        with lock:
            left.remove(number)
            is_last = not left
        if is_last:
            then(devices)

    return [functools.partial(run, number) for number in range(len(jobs))]


def run_side_by_side(jobs: Sequence[Job], lanes: Sequence[Devices], stop: threading.Event) -> None:
    """Runs each job on the next free lane. SIGTERM, Ctrl-C or an exception sets `stop`, which the jobs must heed."""
    free: queue.SimpleQueue[Devices] = queue.SimpleQueue()
    for lane in lanes:
        free.put(lane)

    @standard_numerics()
    def run(job: Job) -> None:
        lane = free.get()
        try:
            if not stop.is_set():
                job(lane)
        except Stopped:
            stop.set()
        finally:
            free.put(lane)

    # The jobs fill the cores, so NumPy's own threads would only spin. One thread also keeps its sums in one order.
    with _on_sigterm(stop.set), threadpoolctl.threadpool_limits(1, "blas"), ThreadPoolExecutor(len(lanes)) as pool:
        try:
            if len(lanes) == 1:
                for job in jobs:
                    run(job)
            else:
                running = {pool.submit(run, job) for job in jobs}
                while running:
                    done, running = wait(running, _WAKE_SECONDS, FIRST_EXCEPTION)
                    for call in done:
                        call.result()
        except BaseException:
            stop.set()
            raise


@contextlib.contextmanager
def _on_sigterm(action: Callable[[], None]) -> Iterator[None]:
    """Leaves alone a program's own handler, and the one by which JAX tells several hosts."""
    is_free = signal.getsignal(signal.SIGTERM) == signal.SIG_DFL and not jax.distributed.is_initialized()
    if not is_free or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGTERM, lambda *_: action())
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
