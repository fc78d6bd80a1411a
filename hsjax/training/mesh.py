"""Data parallelism: every device holds all the weights and a share of each batch."""

import logging
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hsjax.errors import InputError

_log = logging.getLogger(__name__)


def data_mesh(batch_size: int) -> Mesh:
    """Returns a mesh of as many devices as can share `batch_size` examples equally."""
    devices = sorted(jax.devices(), key=lambda device: device.process_index)
    count = max(n for n in range(1, len(devices) + 1) if batch_size % n == 0)
    if count < len(devices):
        reason = f"a pass of {batch_size} examples must divide among the {len(devices)} devices"
        if jax.process_count() > 1:
            raise InputError(f"{reason}; change --batch_size or --micro_batch_size")
        _log.warning("%s, so only %d are used", reason, count)
    return Mesh(np.array(devices[:count]), ("data",))


def replicated(mesh: Mesh) -> NamedSharding:
    """The placement of the weights."""
    return NamedSharding(mesh, PartitionSpec())


def replicate(tree: Any, mesh: Mesh) -> Any:
    """Copies arrays that every host has to every device."""

    def place(x: Any) -> jax.Array:
        if isinstance(x, jax.Array) and x.sharding == replicated(mesh):
            return x
        return jax.make_array_from_callback(np.shape(x), replicated(mesh), lambda _: np.array(x))

    return jax.tree.map(place, tree)


def own_share(rows: np.ndarray) -> np.ndarray:
    """Keeps the part of the last axis that this host's devices will hold, so that it reads nothing else."""
    return np.split(rows, jax.process_count(), axis=-1)[jax.process_index()]


def shard(tree: Any, mesh: Mesh, *, axis: int = 0) -> Any:
    """Spreads the given axis of each array over the mesh. Each host passes its `own_share`."""
    sharding = NamedSharding(mesh, PartitionSpec(*[None] * axis, "data"))
    return jax.tree.map(lambda x: jax.make_array_from_process_local_data(sharding, x), tree)
