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

import jax
import threadpoolctl

from hsjax.parallel import count_cores
from hsjax.signal.numerics import standard_numerics
from hsjax.training import mesh
from hsjax.training.mesh import Devices
from hsjax.training.options import TrainConfig

TERMINATED = 128 + signal.SIGTERM  # The exit status.
_MOST_IDLE = 1.25  # Device time held, over that used.
_JOBS_PER_ACCELERATOR = 4  # Unless --jobs or --example_megabytes says otherwise.
_WAKE_SECONDS = 0.5  # On Windows, Ctrl-C cannot interrupt a wait.

Job = Callable[[Devices], None]


class Stopped(Exception):
    """A job has saved its state and ended early, as it was asked to."""


def plan_lanes(n_models: int, configs: Sequence[TrainConfig], limit: int = 0) -> list[Devices]:
    """Returns the devices of each job that runs at one time. `limit` changes no model's pass, and so no result."""
    devices, most = mesh.all_devices(), min(n_models, limit or n_models)
    if jax.process_count() > 1 or most < 2:
        return [devices]
    if [device.platform for device in devices] == ["cpu"]:
        # A few more jobs than cores keep all of them busy to the end: five folds on two cores go as three, then two.
        cores = count_cores()
        even = (n for n in range(cores, 2 * cores) if n_models % n == 0 or n_models % n >= cores or n >= n_models)
        return [devices] * min(most, next(even, cores))
    teams = _teams(n_models, most, configs, devices)
    if len(teams[0]) > 1 or teams[0][0].platform == "cpu":  # Two programs that span the same devices can deadlock.
        return teams
    # A small model's step waits for the host most of the time, so several take turns on one accelerator.
    needs = max(config.example_megabytes * mesh.pass_size(config, teams[0]) for config in configs)
    room = max(int(mesh.usable_megabytes() // needs), 1) if needs else most if limit else _JOBS_PER_ACCELERATOR
    return (teams * room)[:most]


def _teams(n_models: int, most: int, configs: Sequence[TrainConfig], devices: Devices) -> list[Devices]:
    for count in range(min(most, len(devices)), 1, -1):
        size = len(devices) // count
        passes = [(mesh.pass_size(config, devices[:size]), mesh.pass_size(config, devices)) for config in configs]
        is_full = count * size == len(devices) and math.ceil(n_models / count) * count <= _MOST_IDLE * n_models
        if is_full and all(own == whole and own % size == 0 for own, whole in passes):
            return [devices[start : start + size] for start in range(0, len(devices), size)]
    return [devices]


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
