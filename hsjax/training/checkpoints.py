"""Orbax checkpoints: arrays and versioned JSON, never code. A checkpoint is either whole or absent."""

import json
import math
from pathlib import Path
from typing import Any

import jax
import orbax.checkpoint as ocp

from hsjax.data.storage import atomic, write_text
from hsjax.errors import InputError

FORMAT_VERSION = 1


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Writes versioned JSON atomically, with null for NaN."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    write_text(path, json.dumps(plain({"format_version": FORMAT_VERSION, **content}), indent=1) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    """Reads what `write_json` wrote, and refuses a later format."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        later = content["format_version"] > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: missing or damaged ({error})") from error
    if later:
        raise InputError(
            f"{path}: format {content['format_version']} needs a later hsjax; this one reads {FORMAT_VERSION}"
        )
    return content


def save(folder: Path, arrays: Any, metadata: dict[str, Any]) -> None:
    """Writes a tree of arrays and its metadata as a new folder."""
    with atomic(folder.absolute()) as scratch, ocp.Checkpointer(ocp.StandardCheckpointHandler()) as checkpointer:
        checkpointer.save(scratch / "arrays", arrays)
        write_json(scratch / "metadata.json", metadata)


def read_metadata(folder: Path) -> dict[str, Any]:
    """Returns a checkpoint's metadata."""
    return read_json(folder / "metadata.json")


def restore(folder: Path, like: Any, sharding: jax.sharding.Sharding) -> Any:
    """Reads arrays with the structure and shapes of `like`, onto any devices."""
    target = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), like)
    try:
        with ocp.Checkpointer(ocp.StandardCheckpointHandler()) as checkpointer:
            return checkpointer.restore(folder.absolute() / "arrays", target)
    except Exception as error:  # Orbax and TensorStore raise many types.
        raise InputError(f"{folder}: the checkpoint is damaged ({str(error).splitlines()[0][:200]})") from error
