"""Training on several hosts. All run the same command on a shared run folder, and only the first writes to it."""

import contextlib
import dataclasses
import itertools
import logging
import os
import socket
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.experimental.compilation_cache import compilation_cache

from hsjax.config import Options, option
from hsjax.errors import InputError

_LONGEST_TEXT = 1024
_STEPS = itertools.count()

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class ClusterConfig(Options):
    """How this process finds the others."""

    distributed: bool = option(False, "Join the hosts of a TPU slice, or of a Slurm or MPI job.", changeable=True)
    coordinator: str = option("", "Elsewhere: the HOST:PORT where process 0 listens.", changeable=True)
    num_processes: int = option(1, "With --coordinator: how many processes train.", low=1, changeable=True)
    process_id: int = option(0, "With --coordinator: this one's number, from 0.", low=0, changeable=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.process_id >= self.num_processes or (self.num_processes > 1 and not self.coordinator):
            raise InputError("several processes need --coordinator, and each a --process_id below --num_processes")


def join(config: ClusterConfig) -> None:
    """Connects to the other processes, if there are any. It must come before JAX computes anything."""
    if not jax.distributed.is_initialized() and (config.distributed or config.coordinator):
        _connect(config)
    if jax.process_count() > 1 and jax.default_backend() != "tpu":
        # Only process 0 fills the cache. While it reads a stored program, the others would wait for ever: for its share
        # of the autotuning on GPUs, and in the collectives on CPUs.
        jax.config.update("jax_enable_compilation_cache", False)
        compilation_cache.reset_cache()  # JAX remembers that it was on.


def _connect(config: ClusterConfig) -> None:
    try:
        if config.coordinator:
            jax.distributed.initialize(config.coordinator, config.num_processes, config.process_id)
        else:
            jax.distributed.initialize()
    except (ValueError, RuntimeError) as error:
        raise InputError(f"could not join the other processes ({error}); see --coordinator") from error
    if jax.default_backend() == "gpu":
        warn_of_idle_gpus()


def is_writer() -> bool:
    """Tells whether this process is the one that writes the run folder."""
    return jax.process_index() == 0


@contextlib.contextmanager
def together() -> Iterator[None]:
    """Ends a block on every process at once. If it failed on one, it then fails on all, with that one's message."""
    try:
        yield
    except (InputError, OSError) as error:
        _gather(str(error))
        raise
    for process, message in enumerate(_gather("")):
        if message:
            raise InputError(f"process {process} stopped: {message}")


def is_preempted() -> bool:
    """Tells whether a host got SIGTERM, which JAX catches. Every process must ask at every step, and all agree."""
    if jax.process_count() == 1 or not jax.config.values["jax_enable_preemption_service"]:
        return False
    return multihost_utils.reached_preemption_sync_point(next(_STEPS))


def warn_of_idle_gpus() -> None:
    """Under Slurm or MPI, JAX gives each process one GPU, however many the host has."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    present = len(visible.split(",") if visible else list(Path("/proc/driver/nvidia/gpus").glob("*")))
    used = _gather(socket.gethostname()).count(socket.gethostname()) * jax.local_device_count()
    if used < present:
        _log.warning("only %d of this host's %d GPUs are in use; start one process per GPU", used, present)


def _gather(text: str) -> list[str]:
    """Returns each process's text."""
    if jax.process_count() == 1:
        return [text]
    own = np.frombuffer(text.encode(errors="replace")[:_LONGEST_TEXT].ljust(_LONGEST_TEXT), np.uint8)
    return [row.tobytes().decode(errors="replace").rstrip() for row in multihost_utils.process_allgather(own)]
