"""A trained murmur ensemble in one file: NumPy arrays and versioned JSON, never code."""

import dataclasses
import functools
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from hsjax.config import flatten, override
from hsjax.data.storage import atomic
from hsjax.errors import InputError
from hsjax.models import MurmurNetConfig

FORMAT_VERSION = 1
SHIPPED = Path(__file__).with_name("murmur.npz")


@dataclasses.dataclass(frozen=True, eq=False)
class Bundle:
    """The models of a `murmur` run.

    Attributes:
        description: What the run's checkpoints say about it.
        weights: Each fold's trained arrays, by path.
        rules: Each fold's decision rules for a patient, by task.
        calibration: The intercept and slope that turn one recording's log-odds into those of a murmur.
    """

    description: dict[str, Any]
    weights: dict[str, dict[str, np.ndarray]]
    rules: dict[str, dict[str, Any]]
    calibration: tuple[float, float] = (0.0, 1.0)

    @property
    def model_config(self) -> MurmurNetConfig:
        """The network's options."""
        options = self.description["system_options"]
        return override(MurmurNetConfig(), {name: options[name] for name in flatten(MurmurNetConfig())})

    def member(self, fold: str) -> "Bundle":
        """Keeps the one model that was trained without the given fold."""
        return dataclasses.replace(self, weights={fold: self.weights[fold]}, rules={fold: self.rules[fold]})

    def save(self, path: Path) -> None:
        """Writes an `.npz` file."""
        facts = {name: getattr(self, name) for name in ("description", "rules", "calibration")}
        text = json.dumps({"format_version": FORMAT_VERSION, **facts})
        arrays: dict[str, Any] = {
            f"{fold}/{name}": value for fold, member in self.weights.items() for name, value in member.items()
        }
        with atomic(path) as scratch, open(scratch, "wb") as file:
            np.savez(file, metadata=np.frombuffer(text.encode(), np.uint8), **arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Bundle":
        """Reads what `save` wrote."""
        try:
            with np.load(path, allow_pickle=False) as stored:
                arrays = dict(stored)
            facts = json.loads(arrays.pop("metadata").tobytes())
            if facts["format_version"] <= FORMAT_VERSION:
                weights: dict[str, dict[str, np.ndarray]] = {fold: {} for fold in facts["rules"]}
                for key, value in arrays.items():
                    fold, _, name = key.rpartition("/")
                    weights[fold][name] = value
                return cls(facts["description"], weights, facts["rules"], tuple(facts["calibration"]))
        except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile, zlib.error) as error:
            raise InputError(f"{path}: not a whole hsjax bundle ({error})") from error
        raise InputError(
            f"{path}: format {facts['format_version']} needs a later hsjax; this one reads {FORMAT_VERSION}"
        )


@functools.cache
def shipped() -> Bundle:
    """Returns the model that ships with hsjax."""
    return Bundle.load(SHIPPED)
