"""Covariates, such as age and sex. For every system, a linear function of them is added to the network's logits."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array

from hsjax.compat import labels as former_labels
from hsjax.data import RecordInfo
from hsjax.data.sheets.cells import Cell, ReadColumns, is_one_of, split_unit
from hsjax.data.sheets.outliers import is_far_from
from hsjax.errors import InputError
from hsjax.io import notices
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
        missing_codes: The values that mean missing, as the run declared them.
        unit: What followed each number in the sheet, if anything did.
        span: The smallest and the largest number.
        version: 2, or 1 for a run of release 0.3, which read some cells otherwise and keeps doing so.
    """

    name: str
    levels: tuple[str, ...] = ()
    has_gaps: bool = False
    missing_codes: tuple[str, ...] = ()
    unit: str = ""
    span: tuple[float, ...] = ()
    version: int = 1

    @classmethod
    def of(cls, name: str, infos: Sequence[RecordInfo]) -> "Covariate":
        """Describes a column from its values. It is categorical if any of them is text."""
        values = [info.columns[name] for info in infos if name in info.columns]
        levels = sorted({_level(v) for v in values}) if any(isinstance(v, str) for v in values) else []
        if not values:
            raise InputError(f"no recording has a value for the covariate {name!r}")
        if len(levels) > _MOST_LEVELS:
            raise InputError(f"the covariate {name!r} has {len(levels)} different texts; the limit is {_MOST_LEVELS}")
        cells = [cell for info in infos if (cell := _cell(info, name))]
        known = [float(value) for value in values if not levels and value == value]
        return cls(
            name,
            tuple(levels),
            len(values) < len(infos),
            cells[0].missing_codes if cells else (),
            "" if levels else max((split_unit(cell.value)[1] for cell in cells), default=""),
            (min(known), max(known)) if known else (),
            version=2,
        )

    @property
    def size(self) -> int:
        """The length of what `encode` returns."""
        return len(self.levels) or 1

    def encode(self, info: RecordInfo) -> list[float]:
        """Returns the number, or an indicator per level. A missing value gives NaN, which scales to the mean."""
        cell = _cell(info, self.name)
        value, place = self._value(info.columns.get(self.name), cell), f" ({cell.place})" if cell else ""
        if value is None or value == "" or value != value:
            if not self.has_gaps:
                raise InputError(
                    f"{info.name}: has no value for the covariate {self.name!r}, which the run needs{place}"
                )
            return [math.nan] * self.size
        if self.levels:
            if _level(value) not in self.levels:
                raise InputError(
                    f"{info.name}: {self.name!r} must be one of {', '.join(self.levels)}, got {value!r}{place}"
                )
            return [float(_level(value) == level) for level in self.levels]
        if cell and self.unit and split_unit(cell.value)[1] not in ("", self.unit):
            raise InputError(f"{info.name}: the run has {self.name!r} in {self.unit!r}, got {cell.text!r}{place}")
        try:
            (number,) = np.asarray_chkfinite([value.lstrip("'") if isinstance(value, str) else value], float).tolist()
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{info.name}: the covariate {self.name!r} must be a number, got {value!r}{place}"
            ) from error
        if self.span and is_far_from(number, *self.span):
            _warn_once(
                info.name,
                f"{self.name!r} is {number:g}{place}, and was {self.span[0]:g} to {self.span[1]:g} in training; check "
                "its unit, and empty it if it is a code for missing",
            )
        return [number]

    def _value(self, value: Any, cell: Cell | None) -> Any:
        """Returns a value as training would have read it. A new sheet's few rows may have read otherwise."""
        if value is not None and is_one_of(cell.text if cell else str(value), self.missing_codes):
            return None
        if cell and cell.is_carried and self.version == 1 and self.has_gaps:
            return None
        if not cell or cell.is_unknown or not self.levels:
            return value
        written = cell.text.casefold().lstrip("'")
        former = former_labels.category(cell.text) if self.version == 1 or "+" not in written else ""
        spellings = written, cell.value, "" if value is None else _level(value), former
        return next((text for text in spellings if text in self.levels), value if cell.value else None)


def _cell(info: RecordInfo, name: str) -> Cell | None:
    return info.columns.cells.get(name) if isinstance(info.columns, ReadColumns) else None


@functools.lru_cache(maxsize=1024)  # A recording is encoded several times on its way to a prediction.
def _warn_once(name: str, message: str) -> None:
    notices.warn(name, message)


def encode(covariates: Sequence[Covariate], info: RecordInfo) -> np.ndarray:
    """Returns a recording's covariates as one vector, before any scaling."""
    return np.array([number for covariate in covariates for number in covariate.encode(info)], np.float32)


def _level(value: Any) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value).strip().casefold()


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
