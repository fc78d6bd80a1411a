"""Data parallelism: every device holds all the weights and a share of each batch."""

import logging
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hsjax.errors import InputError
from hsjax.parallel import device_bytes
from hsjax.training.options import TrainConfig

_log = logging.getLogger(__name__)


Devices = tuple[Any, ...]

_CPU_MEGABYTES = 4096  # Fixed, so that every CPU gives batch norm the same pass.
_USABLE_SHARE = 0.7


def all_devices() -> Devices:
    """Returns the devices of every host, host by host."""
    return tuple(sorted(jax.devices(), key=lambda device: device.process_index))


def usable_megabytes() -> float:
    """Returns the memory that training may count on, on each device."""
    return _USABLE_SHARE * limit / 2**20 if (limit := device_bytes()) else _CPU_MEGABYTES


def pass_size(config: TrainConfig, devices: Devices) -> int:
    """Returns the examples that go through the network at once: the batch, or the most of it that memory holds."""
    if config.micro_batch_size or not config.example_megabytes:
        return config.pass_size
    room = max(usable_megabytes() // config.example_megabytes, 1)
    sizes = (size for size in range(config.batch_size, 0, -1) if config.batch_size % size == 0)
    return next(size for size in sizes if size / _count_sharing_devices(size, devices) <= room)


def _count_sharing_devices(size: int, devices: Devices) -> int:
    return max(n for n in range(1, len(devices) + 1) if size % n == 0)


def data_mesh(batch_size: int, devices: Devices) -> Mesh:
    """Returns a mesh of as many of the devices as can share `batch_size` examples equally."""
    count = _count_sharing_devices(batch_size, devices)
    if count < len(devices):
        reason = f"a pass of {batch_size} examples must divide among the {len(devices)} devices"
        if jax.process_count() > 1:
            raise InputError(f"{reason}; change --batch_size or --micro_batch_size")
        _log.warning("%s, so only %d are used", reason, count)
    return Mesh(np.array(devices[:count]), ("data",))


def replicated(mesh: Mesh) -> NamedSharding:
    """Returns the sharding that puts a whole copy on every device, as for the weights."""
    return NamedSharding(mesh, PartitionSpec())


def replicate(tree: Any, mesh: Mesh) -> Any:
    """Copies arrays that every host has to every device."""

    def place(x: Any) -> jax.Array:
        if isinstance(x, jax.Array) and x.sharding == replicated(mesh):
            return x
        if jax.process_count() == 1:
            return jax.device_put(np.array(x), replicated(mesh))
        return jax.make_array_from_callback(np.shape(x), replicated(mesh), lambda _: np.array(x))

    return jax.tree.map(place, tree)


def host_share(rows: np.ndarray) -> np.ndarray:
    """Keeps the part of the last axis that this host's devices will hold, so that it reads nothing else."""
    return np.split(rows, jax.process_count(), axis=-1)[jax.process_index()]


def shard(tree: Any, mesh: Mesh, *, axis: int = 0) -> Any:
    """Spreads the given axis of each array over the mesh. Each host passes its `host_share`."""
    return jax.tree.map(lambda x: jax.make_array_from_process_local_data(_along(axis, mesh), x), tree)


def keep_sharded(tree: Any, mesh: Mesh, *, axis: int = 0) -> Any:
    """Within a program, holds the given axis to the mesh. After a reshape, XLA would give each device all of it."""
    return jax.lax.with_sharding_constraint(tree, _along(axis, mesh)) if mesh.size > 1 else tree


def _along(axis: int, mesh: Mesh) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec(*[None] * axis, "data"))
