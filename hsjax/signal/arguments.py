"""Annotations that tell `@checked` what an argument may be.

A plain `int` is a whole number of at least 1, and a `float` is anything but NaN. For another rule, annotate with
`Annotated[type, rule]`, where `rule(name, value)` returns the value to use or raises `InputError`.
"""

import functools
import math
import numbers
from typing import Annotated, Any, NamedTuple, cast, get_args, get_origin

import jax
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from hsjax.errors import InputError

Axes = tuple[str, ...]


class TrueLength(NamedTuple):
    """Marks the argument that says how much of the main array is not padding, along whichever of `axes` it has."""

    axes: Axes


def axes_of(annotation: Any) -> Axes:
    """Returns the names in a jaxtyping shape, or none for any other annotation."""
    if annotation == PRNGKeyArray or get_origin(annotation) is Annotated:
        return ()
    described = (getattr(kind, "dim_str", None) for kind in (annotation, *get_args(annotation)))
    return next((tuple(text.split()) for text in described if isinstance(text, str)), ())


def true_length_of(annotation: Any) -> TrueLength | None:
    """Returns the annotation's mark, if it is that of a true length."""
    mark = get_args(annotation)[1] if get_origin(annotation) is Annotated else None
    return mark if isinstance(mark, TrueLength) else None


def whole_number(name: str, value: Any, *, least: int = 1) -> int:
    """Returns `value` as an `int`, if it is one in all but its type."""
    number = _number(name, value)
    if not math.isfinite(number) or number != int(number):
        raise InputError(f"{name} must be a whole number, got {value}")
    if number < least:
        raise InputError(f"{name} must be at least {least}, got {value}")
    return int(number)


def is_traced(*values: Any) -> bool:
    """Tells whether any of the values is hidden by a JAX transformation."""
    return any(isinstance(value, jax.core.Tracer) for value in values)


def positive_number(name: str, value: Any) -> float:
    """Returns `value` as a Python number, if it is positive and finite."""
    if not 0 < (number := _number(name, value)) < math.inf:
        raise InputError(f"{name} must be positive and finite, got {number}")
    return number


def _not_negative(name: str, value: Any) -> Any:
    if not is_traced(value) and not np.all(np.asarray(value) >= 0):
        raise InputError(f"{name} must be at least 0, got {value}")
    return value


def _number(name: str, value: Any) -> float:
    if is_traced(value):
        raise InputError(f"{name} fixes shapes or constants, so it cannot be traced; make it static, or bind it first")
    number = value.item() if getattr(value, "shape", None) == () else value
    if not isinstance(number, numbers.Real):
        raise InputError(f"{name} must be a number, got {value!r}")
    return cast(float, number)


Length = Annotated[int | Int[Array, "..."] | None, TrueLength(("time", "frames"))]
FrameCount = Annotated[int | Array, TrueLength(("frames",))]
RowCount = Annotated[int | Array | None, TrueLength(("rows",))]
NonNegativeInt = Annotated[int, functools.partial(whole_number, least=0)]
NonNegativeFloat = Annotated[float | Array, _not_negative]
SampleRate = Annotated[float, positive_number]
