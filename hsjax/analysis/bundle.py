"""A trained murmur ensemble in one file: NumPy arrays and versioned JSON, never code."""

import dataclasses
import functools
import os
from pathlib import Path
from typing import Any

import numpy as np

from hsjax.config import flatten, override
from hsjax.io.versioned import member_names, read_ensemble, write_ensemble
from hsjax.models import MurmurNetConfig

_FACTS = "description", "rules", "calibration"
SHIPPED = Path(__file__).with_name("murmur.npz")


@dataclasses.dataclass(frozen=True, eq=False)
class Bundle:
    """The models of a `murmur` run.

    Attributes:
        description: What the run's checkpoints say about it.
        weights: Each model's trained arrays, by path.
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
        """Keeps the model, or with several seeds the models, trained without the given fold."""
        weights = {name: self.weights[name] for name in member_names(fold, self.description)}
        return dataclasses.replace(self, weights=weights, rules={fold: self.rules[fold]})

    def save(self, path: Path) -> None:
        """Writes an `.npz` file."""
        write_ensemble(path, {name: getattr(self, name) for name in _FACTS}, self.weights)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Bundle":
        """Reads what `save` wrote."""
        (description, rules, calibration), weights = read_ensemble(path, *_FACTS)
        return cls(description, weights, rules, tuple(calibration))


@functools.cache
def shipped() -> Bundle:
    """Returns the model that ships with hsjax."""
    return Bundle.load(SHIPPED)
