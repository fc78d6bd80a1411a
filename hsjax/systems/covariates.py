"""The model that reads no sound, against which `hsjax compare` shows what the sound adds."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array

from hsjax import training
from hsjax.config import flatten
from hsjax.data import Dataset, Task
from hsjax.errors import InputError
from hsjax.systems.linear_system import OF_AUGMENTATION, LinearSystem
from hsjax.training.splits.protocols import Split
from hsjax.training.system import Inputs


@dataclasses.dataclass(frozen=True)
class NoSound(training.FrontEnd):
    """Gives every recording the same one feature."""

    sample_rate = 2000
    min_seconds = 0.0
    reads_sound = False

    def __call__(self, x: Array, length: Array) -> Inputs:
        return {"features": jnp.zeros(1)}


@dataclasses.dataclass(frozen=True)
class CovariatesSystem(LinearSystem):
    """A logistic or linear regression on `--covariates` alone, with the folds and the calibration of any other run."""

    name = "covariates"

    front_end: NoSound = NoSound()

    def review(self, dataset: Dataset, splits: Sequence[Split]) -> list[str]:
        if not dataset.covariates:
            raise InputError("the covariates system reads no sound, so it needs columns, as in --covariates=Age,Sex")
        return []

    def unused_options(self, tasks: Sequence[Task]) -> dict[str, str]:
        of_sound = dict.fromkeys([*flatten(self.front_end), *OF_AUGMENTATION], "it reads no sound")
        return super().unused_options(tasks) | of_sound
