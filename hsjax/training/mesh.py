"""Data parallelism: every device holds all the weights and a share of each batch."""

import logging
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_log = logging.getLogger(__name__)


def data_mesh(batch_size: int) -> Mesh:
    """Returns a mesh of as many devices as can share `batch_size` examples equally."""
    devices = jax.devices()
    count = max(n for n in range(1, len(devices) + 1) if batch_size % n == 0)
    if count < len(devices):
        _log.warning(
            "using %d of %d devices, because a pass of %d examples must divide among them",
            count,
            len(devices),
            batch_size,
        )
    return Mesh(np.array(devices[:count]), ("data",))


def replicated(mesh: Mesh) -> NamedSharding:
    """The placement of the weights."""
    return NamedSharding(mesh, PartitionSpec())


def shard(tree: Any, mesh: Mesh, *, axis: int = 0) -> Any:
    """Spreads the given axis of each array over the mesh."""
    return jax.device_put(tree, NamedSharding(mesh, PartitionSpec(*[None] * axis, "data")))
