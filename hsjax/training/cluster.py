"""Training on several hosts. All run the same command, and only the first reads and writes the run folder."""

import base64
import contextlib
import contextvars
import dataclasses
import itertools
import json
import logging
import os
import socket
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.experimental.compilation_cache import compilation_cache

from hsjax.config import Options, option
from hsjax.errors import InputError
from hsjax.signal import bucket_size

T = TypeVar("T")

_LONGEST_TEXT = 1024
_ARRAY = "hsjax.array"  # Marks an array in JSON.
_STEPS = itertools.count()
_SHARES_READS = contextvars.ContextVar("shares_reads", default=False)

_log = logging.getLogger(__name__)


class _KnownToAll(InputError):
    """Every process has this error, so none waits to hear of it from an enclosing block."""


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
        if jax.process_count() == 1 or isinstance(error, _KnownToAll):
            raise
        _gather(str(error))
        raise _KnownToAll(str(error)) from error
    for process, message in enumerate(_gather("")):
        if message:
            raise _KnownToAll(f"process {process} stopped: {message}")


@contextlib.contextmanager
def sharing_reads(is_on: bool = True) -> Iterator[None]:
    """Marks code that every process runs, so that `read_once` may count on all of them. It is also a decorator."""
    token = _SHARES_READS.set(is_on)
    try:
        yield
    finally:
        _SHARES_READS.reset(token)


def write_once(write: Callable[[], object]) -> None:
    """Runs a write on the first process. All wait for it, and fail if it does."""
    with together(), sharing_reads(False):
        if is_writer():
            write()


def read_once(read: Callable[[], T]) -> T:
    """Within `sharing_reads`, gives every process the first one's result or error. Elsewhere it just reads.

    NFS and gcsfuse cache what they have seen, even a file's absence, so hosts that each looked would part ways.
    The result must consist of JSON's types and NumPy arrays, because a pickle from the network could run code.
    """
    if not _SHARES_READS.get() or jax.process_count() == 1:
        return read()
    message = bytearray()
    write_once(lambda: message.extend(json.dumps(read(), default=_from_array).encode()))
    return cast(T, json.loads(_broadcast(message), object_hook=_to_array))


def require_same(facts: dict[str, Any]) -> None:
    """Stops every process unless all have the first one's facts. Each reads its own flags and data."""
    with together():
        first = read_once(lambda: facts)
        if changed := [name for name in first | facts if json.dumps(first.get(name)) != json.dumps(facts.get(name))]:
            own, theirs = facts.get(changed[0]), first.get(changed[0])
            raise InputError(f"all hosts need the same flags and data, but {changed[0]} is {own}, not {theirs}")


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


def _from_array(x: np.ndarray) -> dict[str, Any]:
    return {_ARRAY: base64.b64encode(x.tobytes()).decode(), "dtype": x.dtype.name, "shape": x.shape}


def _to_array(fields: dict[str, Any]) -> Any:
    if _ARRAY not in fields:
        return fields
    return np.frombuffer(base64.b64decode(fields[_ARRAY]), fields["dtype"]).reshape(fields["shape"]).copy()


def _broadcast(message: bytearray) -> bytes:
    """Returns the first process's message. It travels padded, because each size compiles."""
    size = int(multihost_utils.broadcast_one_to_all(np.int32(len(message) // 4))) + 1
    words = np.frombuffer(message.ljust(4 * bucket_size(size)), np.uint32)
    return np.asarray(multihost_utils.broadcast_one_to_all(words)).tobytes()


def _gather(text: str) -> list[str]:
    """Returns each process's text."""
    if jax.process_count() == 1:
        return [text]
    own = np.frombuffer(text.encode(errors="replace")[:_LONGEST_TEXT].ljust(_LONGEST_TEXT), np.uint8)
    return [row.tobytes().decode(errors="replace").rstrip() for row in multihost_utils.process_allgather(own)]
