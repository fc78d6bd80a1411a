"""Covariates, such as age and sex. For every system, a linear function of them is added to the network's logits."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array

from hsjax.data import RecordInfo
from hsjax.errors import InputError
from hsjax.nn.scaler import Statistic
from hsjax.nn.weights import Weights
from hsjax.signal.numerics import standard_numerics
from hsjax.training.inputs import scales

KEY = "covariates"  # Among a batch's inputs.
WEIGHTS = "covariates.weights"  # Among the trained variables.
_MOST_LEVELS = 50


@dataclasses.dataclass(frozen=True)
class Covariate:
    """A column that the model reads.

    Attributes:
        name: Its key in `RecordInfo.columns`.
        levels: The values of a categorical column. A numeric one has none.
        has_gaps: Whether it is empty for some of the run's recordings, so that the model has learnt to do without it.
    """

    name: str
    levels: tuple[str, ...] = ()
    has_gaps: bool = False

    @classmethod
    def of(cls, name: str, infos: Sequence[RecordInfo]) -> "Covariate":
        """Describes a column from its values. It is categorical if any of them is text."""
        values = [info.columns[name] for info in infos if name in info.columns]
        levels = sorted({_level(v) for v in values}) if any(isinstance(v, str) for v in values) else []
        if not values:
            raise InputError(f"no recording has a value for the covariate {name!r}")
        if len(levels) > _MOST_LEVELS:
            raise InputError(f"the covariate {name!r} has {len(levels)} different texts; the limit is {_MOST_LEVELS}")
        return cls(name, tuple(levels), len(values) < len(infos))

    @property
    def size(self) -> int:
        """The length of what `encode` returns."""
        return len(self.levels) or 1

    def encode(self, info: RecordInfo) -> list[float]:
        """Returns the number, or an indicator per level. A missing value gives NaN, which scales to the mean."""
        value = info.columns.get(self.name)
        if value is None or value == "" or value != value:
            if not self.has_gaps:
                raise InputError(f"{info.name}: has no value for the covariate {self.name!r}, which the run needs")
            return [math.nan] * self.size
        if self.levels:
            if _level(value) not in self.levels:
                raise InputError(f"{info.name}: {self.name!r} must be one of {', '.join(self.levels)}, got {value!r}")
            return [float(_level(value) == level) for level in self.levels]
        try:
            return np.asarray_chkfinite([value], float).tolist()
        except (TypeError, ValueError) as error:
            raise InputError(f"{info.name}: the covariate {self.name!r} must be a number, got {value!r}") from error


def encode(covariates: Sequence[Covariate], info: RecordInfo) -> np.ndarray:
    """Returns a recording's covariates as one vector, before any scaling."""
    return np.array([number for covariate in covariates for number in covariate.encode(info)], np.float32)


def _level(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value).strip().casefold()


class WithCovariates(nnx.Module):
    """A trained network that also takes the covariates, as `Classifier.front_end` gives them."""

    def __init__(self, network: Any, weights: Weights) -> None:
        self.network, self.weights = network, nnx.Param(weights["params"][WEIGHTS])
        self.mean, self.deviation = (Statistic(weights["stats"][path]) for path in scales.paths(scales.COVARIATES))

    @standard_numerics()
    def __call__(self, *args: Any, covariates: Array, **inputs: Any) -> Array:
        statistics = dict(zip(scales.paths(scales.COVARIATES), (self.mean[...], self.deviation[...]), strict=True))
        scaled = scales.standardize(scales.COVARIATES, jnp.asarray(covariates), statistics)
        return self.network(*args, **inputs) + scaled @ self.weights[...]


class Shifted:
    """Wraps a network and adds the covariates' term to its logits, so that a system's loss need not know of them."""

    def __init__(self, network: Any, shift: Array) -> None:
        self._network, self._shift, self.was_called = network, shift, False

    def __call__(self, *args: Any, **inputs: Any) -> Array:
        self.was_called = True
        return self._network(*args, **inputs) + self._shift

    def __getattr__(self, name: str) -> Any:
        return getattr(self._network, name)
