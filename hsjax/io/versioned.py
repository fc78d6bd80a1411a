"""Stored files that carry a format version: JSON, and an ensemble's arrays with their JSON. Neither holds code."""

import json
import math
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from hsjax.errors import InputError
from hsjax.io.limits import check_zip
from hsjax.io.storage import atomic, write_text

Members = dict[str, dict[str, np.ndarray]]  # Each ensemble member's arrays, by name.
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
        _refuse_later(path, content)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: missing or damaged ({error})") from error
    return content


def member_name(fold: str, member: int) -> str:
    """Names an ensemble member of a fold. The first has the fold's name."""
    return f"{fold} Seed {member}" if member else fold


def member_names(fold: str, description: dict[str, Any]) -> list[str]:
    """Names all the models of a fold, given the description of their run."""
    return [member_name(fold, member) for member in range(description["run_options"].get("seeds", 1))]


def write_ensemble(path: Path, facts: dict[str, Any], members: Members) -> None:
    """Writes an `.npz` file atomically."""
    text = json.dumps({"format_version": FORMAT_VERSION, **facts})
    arrays: dict[str, Any] = {
        f"{member}/{name}": x for member, weights in members.items() for name, x in weights.items()
    }
    with atomic(path) as scratch, open(scratch, "wb") as file:
        np.savez(file, metadata=np.frombuffer(text.encode(), np.uint8), **arrays)


def read_ensemble(path: str | os.PathLike[str], *keys: str) -> tuple[list[Any], Members]:
    """Returns the named facts and the ensemble members that `write_ensemble` wrote, and refuses a later format."""
    try:
        check_zip(path)
        with np.load(path, allow_pickle=False) as stored:
            arrays = dict(stored)
        facts = json.loads(arrays.pop("metadata").tobytes())
        _refuse_later(path, facts)
        members: Members = {}
        for key, value in arrays.items():
            member, _, name = key.rpartition("/")
            members.setdefault(member, {})[name] = value.astype(np.float32) if value.dtype == np.float16 else value
        return [facts[key] for key in keys], members
    except InputError:
        raise
    except (OSError, EOFError, MemoryError, ValueError, KeyError, TypeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: not a whole hsjax bundle ({error})") from error


def _refuse_later(path: str | os.PathLike[str], content: dict[str, Any]) -> None:
    if (version := content["format_version"]) > FORMAT_VERSION:
        raise InputError(f"{path}: format {version} needs a later hsjax; this one reads {FORMAT_VERSION}")
