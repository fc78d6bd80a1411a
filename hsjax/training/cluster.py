"""Training on several hosts. All run the same command on a shared run folder, and only the first writes to it."""

import dataclasses

import jax
from jax.experimental import multihost_utils

from hsjax.config import Options, option
from hsjax.errors import InputError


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
    if jax.distributed.is_initialized() or not (config.distributed or config.coordinator):
        return
    try:
        if config.coordinator:
            address = config.coordinator
            jax.distributed.initialize(
                address, config.num_processes, config.process_id, coordinator_bind_address=address
            )
        else:
            jax.distributed.initialize()
    except (ValueError, RuntimeError) as error:
        raise InputError(f"could not join the other processes ({error}); see --coordinator") from error


def is_writer() -> bool:
    """Tells whether this process is the one that writes the run folder."""
    return jax.process_index() == 0


def wait_for_writer(point: str) -> None:
    """Blocks until every process has reached the named point."""
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices(point)
