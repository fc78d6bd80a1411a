"""Orbax checkpoints: arrays and versioned JSON, never code. A checkpoint is either whole or absent."""

import asyncio
import contextlib
import hashlib
import os
import re
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hsjax.errors import InputError
from hsjax.io.notices import root_logger_kept
from hsjax.io.storage import atomic
from hsjax.io.versioned import read_json, write_json

with root_logger_kept():  # Orbax logs as it loads.
    import orbax.checkpoint as ocp

_ONE_AT_A_TIME = threading.Lock()  # Orbax numbers its operations in global state.


def save(folder: Path, arrays: Any, metadata: dict[str, Any]) -> None:
    """Writes a tree of arrays and its metadata as a new folder. The arrays must be whole on this host."""
    arrays = jax.tree.map(np.asarray, arrays)
    with atomic(folder.absolute()) as scratch, _checkpointer(_writer) as checkpointer:
        try:
            checkpointer.save(scratch / "arrays", arrays)
        except ValueError as error:  # TensorStore's word for a failed write.
            cause = re.search(r"os_error_code='(\d+)'", str(error))
            raise OSError(os.strerror(int(cause[1])) if cause else _first_line(error)) from error
        write_json(scratch / "metadata.json", metadata | {"sha256": _digest(arrays)})


def read_metadata(folder: Path) -> dict[str, Any]:
    """Returns a checkpoint's metadata."""
    return read_json(folder / "metadata.json")


def restore(folder: Path, like: Any) -> Any:
    """Reads NumPy arrays with the structure and shapes of `like`, whatever devices they were trained on."""
    target = jax.tree.map(lambda leaf: np.empty(leaf.shape, leaf.dtype), like)
    try:
        with _checkpointer(ocp.StandardCheckpointHandler) as checkpointer:
            arrays = jax.tree.map(np.asarray, checkpointer.restore(folder.absolute() / "arrays", target))
    except Exception as error:  # Orbax and TensorStore raise many types.
        raise InputError(f"{folder}: the checkpoint is damaged ({_first_line(error)})") from error
    if read_metadata(folder).get("sha256") not in (None, _digest(arrays)):
        raise InputError(f"{folder}: the checkpoint is damaged (its arrays fail their checksum)")
    return arrays


class _PatientWrites(ocp.type_handlers.NumpyHandler):
    """Raises a failed write only once the other arrays' writes have ended.

    Orbax leaves them running, and they would create the scratch folder again after its removal.
    """

    def __init__(self) -> None:
        super().__init__()
        self._writes: list[asyncio.Future[None]] = []

    async def _open_and_write(self, *args: Any, **kwargs: Any) -> None:
        write = asyncio.ensure_future(super()._open_and_write(*args, **kwargs))
        self._writes.append(write)
        try:
            await write
        except Exception:
            await asyncio.wait(self._writes)
            raise


def _writer(**options: Any) -> ocp.CheckpointHandler:
    unused = jax.Array, ocp.type_handlers.get_type_handler(jax.Array)  # Without it, Orbax warns at every save.
    registry = ocp.type_handlers.create_type_handler_registry((np.ndarray, _PatientWrites()), unused)
    return ocp.PyTreeCheckpointHandler(type_handler_registry=registry, **options)


@contextlib.contextmanager
def _checkpointer(make_handler: Callable[..., ocp.CheckpointHandler]) -> Iterator[ocp.Checkpointer]:
    """Weights are replicated, so a host reads and writes alone, and waits for no other."""
    here = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=here, active_processes={here})
    with _ONE_AT_A_TIME, root_logger_kept():
        handler = make_handler(multiprocessing_options=alone)
        with ocp.Checkpointer(handler, multiprocessing_options=alone) as checkpointer:
            yield checkpointer


def _digest(arrays: Any) -> str:
    return hashlib.sha256(b"".join(leaf.tobytes() for leaf in jax.tree.leaves(arrays))).hexdigest()


def _first_line(error: Exception) -> str:
    return (str(error).splitlines() or [type(error).__name__])[0][:200]
