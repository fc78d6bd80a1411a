"""Orbax checkpoints: arrays and versioned JSON, never code. A checkpoint is either whole or absent."""

import asyncio
import contextlib
import hashlib
import os
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import tensorstore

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


def restore(folder: Path, like: Any = None) -> Any:
    """Reads NumPy arrays, whatever devices they were trained on. They must have the structure and shapes of `like`."""
    try:
        with _checkpointer(ocp.StandardCheckpointHandler) as checkpointer:
            shapes = checkpointer.metadata(folder.absolute() / "arrays").item_metadata.tree if like is None else like
            target = jax.tree.map(lambda leaf: np.empty(leaf.shape, leaf.dtype), shapes)
            arrays = jax.tree.map(np.asarray, checkpointer.restore(folder.absolute() / "arrays", target))
    except Exception as error:  # Orbax and TensorStore raise many types.
        if like is not None:
            _require_same_shapes(folder, restore(folder), like)
        raise InputError(f"{folder}: the checkpoint is damaged ({_first_line(error)})") from error
    if read_metadata(folder).get("sha256") not in (None, _digest(arrays)):
        raise InputError(f"{folder}: the checkpoint is damaged (its arrays fail their checksum)")
    if like is not None:
        _require_same_shapes(folder, arrays, like)
    return arrays


def _require_same_shapes(folder: Path, stored: Any, like: Any) -> None:
    theirs, ours = (
        {jax.tree_util.keystr(path, simple=True, separator="/"): x.shape for path, x in jax.tree.leaves_with_path(tree)}
        for tree in (stored, like)
    )
    if others := sorted(path for path in theirs | ours if theirs.get(path) != ours.get(path)):
        there, here = (shapes.get(others[0], "absent") for shapes in (theirs, ours))
        raise InputError(
            f"{folder}: holds another network than the system builds, as {others[0]} is {there} there and {here} here. "
            "Restore the code that trained it, or start a new run from a part of it, with --init_from and --init_only"
        )


class _AwaitedWrites(ocp.type_handlers.NumpyHandler):
    """Writes arrays in Orbax's format, but raises a failed write only once the other writes have ended.

    Orbax's handler leaves them running, and they would create the scratch folder again after its removal.
    """

    async def serialize(self, values: Sequence[Any], infos: Sequence[Any], args: Any = None) -> list[Any]:
        async def write_all() -> None:
            for result in await asyncio.gather(*map(_write_array, values, infos), return_exceptions=True):
                if isinstance(result, BaseException):
                    raise result

        return [ocp.future.CommitFutureAwaitingContractedSignals(write_all())]


async def _write_array(value: np.ndarray, info: ocp.type_handlers.ParamInfo) -> None:
    await info.await_path_creation()
    spec = ocp.type_handlers.get_json_tspec_write(
        info,
        use_ocdbt=bool(info.is_ocdbt_checkpoint),
        global_shape=value.shape,
        local_shape=value.shape,
        dtype=value.dtype,
        process_index=jax.process_index(),
    )
    stored = await tensorstore.open(spec, dtype=value.dtype, create=True, open=True, context=info.ts_context)
    await stored.write(value)


def _writer(**options: Any) -> ocp.CheckpointHandler:
    if not hasattr(ocp.type_handlers, "get_json_tspec_write"):  # Orbax plans to rename it. Training must go on then.
        return ocp.StandardCheckpointHandler(**options)
    unused = jax.Array, ocp.type_handlers.get_type_handler(jax.Array)  # Without it, Orbax warns at every save.
    registry = ocp.type_handlers.create_type_handler_registry((np.ndarray, _AwaitedWrites()), unused)
    return ocp.PyTreeCheckpointHandler(type_handler_registry=registry, **options)


@contextlib.contextmanager
def _checkpointer(make_handler: Callable[..., ocp.CheckpointHandler]) -> Iterator[ocp.Checkpointer]:
    """Yields a checkpointer that waits for no other host. Weights are replicated, so one host has them all."""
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
