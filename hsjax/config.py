"""Options, declared once as fields of frozen dataclasses.

Configs may nest, but their options share one flat namespace: the flags and the saved config use the bare names.
"""

import copy
import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any, Literal, TypeVar, get_args, get_origin, get_type_hints

from hsjax.errors import InputError

T = TypeVar("T")


def option(
    default: T,
    help: str,
    *,
    low: float | None = None,
    high: float | None = None,
    changeable: bool = False,
    listed: bool = True,
) -> T:
    """Declares a field of an `Options` dataclass.

    Args:
        default: The value when none is given.
        help: The text for `--help`.
        low: Smallest allowed value.
        high: Largest allowed value.
        changeable: Whether a run may resume under another value, because it alters no trained weight.
        listed: Whether `--help` and the manual show it.
    """
    metadata = {"help": help, "low": low, "high": high, "changeable": changeable, "listed": listed}
    return dataclasses.field(default=default, metadata=metadata)


def type_of(config: Any, field: dataclasses.Field) -> Any:
    """Returns a field's type, which `from __future__ import annotations` leaves as text."""
    return get_type_hints(type(config))[field.name] if isinstance(field.type, str) else field.type


@dataclasses.dataclass(frozen=True)
class Options:
    """Base of every config. Checks choices and bounds on construction."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value, kind = getattr(self, field.name), type_of(self, field) if field.metadata else None
            if get_origin(kind) is Literal and value not in get_args(kind):
                raise InputError(f"{field.name} must be one of {get_args(kind)}, got {value!r}")
            low, high = field.metadata.get("low"), field.metadata.get("high")
            for item in value if isinstance(value, tuple) else (value,):
                if isinstance(item, float) and not math.isfinite(item):
                    raise InputError(f"{field.name} must be finite, got {value!r}")
                if low is not None and item < low:
                    raise InputError(f"{field.name} must be at least {low}, got {value!r}")
                if high is not None and item > high:
                    raise InputError(f"{field.name} must be at most {high}, got {value!r}")


def walk(config: Options) -> Iterator[tuple[dataclasses.Field, Any]]:
    """Yields the field and value of every option, nested ones included."""
    for field in dataclasses.fields(config):
        value = getattr(config, field.name)
        if isinstance(value, Options):
            yield from walk(value)
        else:
            typed = copy.copy(field)
            typed.type = type_of(config, field)
            yield typed, value


def flatten(config: Options, *, changeable: bool = True) -> dict[str, Any]:
    """Returns the options by name, as JSON would store them. `changeable=False` leaves out those marked so."""
    return {
        field.name: _as_json(value)
        for field, value in walk(config)
        if changeable or not field.metadata.get("changeable")
    }


def declared_defaults(config: Options) -> dict[str, Any]:
    """Returns each option's declared default by name, as JSON would store it."""
    return {field.name: _as_json(field.default) for field, _ in walk(config)}


def _as_json(value: Any) -> Any:
    return list(value) if isinstance(value, tuple) else value


OptionsT = TypeVar("OptionsT", bound=Options)


def override(config: OptionsT, values: Mapping[str, Any]) -> OptionsT:
    """Returns a copy of `config` with the named options replaced, however deep they lie.

    An option that holds several values takes a sequence, or text with commas as its flag does.
    """
    if unknown := set(values) - set(flatten(config)):
        raise InputError(f"unknown options: {', '.join(sorted(unknown))}")
    changes: dict[str, Any] = {}
    for field in dataclasses.fields(config):
        current = getattr(config, field.name)
        if isinstance(current, Options):
            changes[field.name] = override(current, {name: values[name] for name in flatten(current) if name in values})
        elif field.name in values:
            value = values[field.name]
            changes[field.name] = _as_tuple(config, field, value) if isinstance(current, tuple) else value
    return dataclasses.replace(config, **changes)


def _as_tuple(config: Options, field: dataclasses.Field, value: Any) -> tuple[Any, ...]:
    kind = next(iter(get_args(type_of(config, field))), str)
    try:
        if not isinstance(value, str):
            return tuple(value)
        items = (item.strip() for item in value.split(",") if item.strip())
        return tuple(map(kind if kind in (int, float) else str, items))
    except (TypeError, ValueError) as error:
        raise InputError(f"{field.name} must be a sequence, or text with commas, got {value!r} ({error})") from error


def format_flags(options: Mapping[str, Any]) -> str:
    """Writes flattened options as an absl flag file."""
    lines = []
    for name, value in options.items():
        text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
        lines.append(f"--{name}={text.lower() if isinstance(value, bool) else text}\n")
    return "".join(lines)
