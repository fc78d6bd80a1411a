"""What every public array function asks of its arguments. Its annotations are the contract.

Shapes are jaxtyping's, and `hsjax.signal.arguments` has the rules for numbers. A parameter's name decides nothing.
"""

import functools
import inspect
import math
import types
from collections.abc import Callable
from typing import Annotated, Any, TypeVar, Union, cast, get_args, get_origin, overload

import jax
import jax.numpy as jnp
import numpy as np

from hsjax.errors import InputError
from hsjax.signal.arguments import Axes, axes_of, is_traced, true_length_of, whole_number
from hsjax.signal.numerics import standard_numerics
from hsjax.signal.plain_calls import is_on_one_device, is_plain_call
from hsjax.signal.sharding import call_with_auto_axes, find_explicit

F = TypeVar("F", bound=Callable[..., Any])
Rule = Callable[[str, Any], Any]

_MOST_CHANNELS, _ROWS_PER_CHANNEL = 8, 100


@overload
def checked(function: F, /) -> F: ...
@overload
def checked(*, may_be_empty: str) -> Callable[[F], F]: ...
def checked(function: Any = None, /, *, may_be_empty: str = "") -> Any:
    """Makes a function refuse wrong shapes, lengths and options by name, and accept an empty batch.

    Lists become arrays, and whole floats become integers where those are wanted. Of the first array's axes, only `...`
    and the one that `may_be_empty` names can have size 0. The function runs under `standard_numerics`.
    """
    wrap = functools.partial(_wrap, may_be_empty=may_be_empty)
    return wrap(function) if function else wrap


def checked_finite(name: str = "x", *, allow_minus_infinity: bool = False) -> Callable[[F], F]:
    """As `checked`, for a function whose arithmetic would hide a NaN in the named argument.

    Values that can be seen are refused. Under `jit`, that signal's results are NaN, or -1 if they are integers.
    """
    return functools.partial(_wrap, must_be_finite=name, allow_minus_infinity=allow_minus_infinity)


def _wrap(function: F, *, must_be_finite: str = "", allow_minus_infinity: bool = False, may_be_empty: str = "") -> F:
    signature = inspect.signature(function)
    kinds = {name: parameter.annotation for name, parameter in signature.parameters.items()}
    shapes = {name: axes for name, kind in kinds.items() if (axes := axes_of(kind))}
    rules = {name: _rule(kind) for name, kind in kinds.items() if name not in shapes}
    main = must_be_finite or next(iter(shapes), "")
    length_name, padded_axis = _find_length(kinds, shapes.get(main, ()))

    def run(given: dict[str, Any]) -> Any:
        bound = inspect.BoundArguments(signature, given)  # type: ignore[arg-type]
        if not must_be_finite:
            return function(*bound.args, **bound.kwargs)
        spoilt = _not_finite(given[main], shapes[main], given.get(length_name), padded_axis, allow_minus_infinity)
        if is_traced(spoilt):
            return jax.tree.map(functools.partial(_mark, spoilt), function(*bound.args, **bound.kwargs))
        if spoilt.any():
            where = f", in the signal at {np.argwhere(spoilt)[0].tolist()}" if spoilt.ndim else ""
            raise InputError(f"{function.__name__}: some values of {main} are not finite (NaN or infinite){where}")
        return function(*bound.args, **bound.kwargs)

    @standard_numerics()
    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        bound = signature.bind(*args, **kwargs)
        given = bound.arguments
        try:
            for name, value in given.items():
                if name in rules:
                    given[name] = value if name == length_name else rules[name](name, value)
                elif value is not None or name == main:
                    given[name] = as_array(name, value, shapes[name])
                    if name == main:
                        _refuse_empty(name, given[name], shapes[name], may_be_empty)
            if given.get(length_name) is not None:
                given[length_name] = _length(length_name, given[length_name], given[main], shapes[main], padded_axis)
        except InputError as error:
            raise InputError(f"{function.__name__}: {error}") from None
        if main and 0 in (batch := _batch(given[main], shapes[main])):
            return _empty_results(function, bound, batch)
        if (sharded := find_explicit(given)) is None:
            return run(given)
        if not main:  # The arrays come in a list or a tree, and the first axis of each is the batch.
            return call_with_auto_axes(run, given, sharded, min(sharded.ndim - 1, 1))
        if find_explicit(given[main]) is None:
            return call_with_auto_axes(run, given, sharded, 0)
        batch_axes = 1 if shapes[main][0] == "batch" else len(_batch(given[main], shapes[main]))
        return call_with_auto_axes(run, given, given[main], batch_axes)

    return cast(F, wrapper)


def _rule(annotation: Any) -> Rule:
    """Returns the check of an argument that has no shape."""
    parts = get_args(annotation)
    if get_origin(annotation) in (Union, types.UnionType) and parts[1:] == (types.NoneType,):
        rule = _rule(parts[0])
        return lambda name, value: None if value is None else rule(name, value)
    if get_origin(annotation) is Annotated and callable(parts[1]):
        return parts[1]
    return whole_number if annotation is int else _refuse_nan


def _refuse_nan(name: str, value: Any) -> Any:
    if isinstance(value, float | np.floating) and math.isnan(value):
        raise InputError(f"{name} is NaN")
    return value


def _find_length(kinds: dict[str, Any], axes: Axes) -> tuple[str, int]:
    """Returns the name of the true length, if there is one, and the padded axis, counted from the end."""
    for name, kind in kinds.items():
        if axes and (mark := true_length_of(kind)):
            return name, next((at - len(axes) for at, axis in enumerate(axes) if axis in mark.axes), -1)
    return "", -1


def _named(axes: Axes) -> Axes:
    return axes[1:] if axes[0] == "..." else axes


def _batch(x: Any, axes: Axes) -> tuple[int, ...]:
    return tuple(x.shape[: x.ndim - len(_named(axes))])


def as_array(name: str, value: Any, axes: Axes) -> Any:
    """Returns an array of real numbers with the given axes, or raises `InputError`."""
    try:
        x = value if isinstance(value, jax.Array | np.ndarray) else _from_sequence(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers ({error})") from error
    if not any(jnp.issubdtype(x.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        raise InputError(f"{name} must hold real numbers, got {x.dtype}")
    named = _named(axes)
    sizes = zip(named[::-1], x.shape[::-1], strict=False)
    has_rank = x.ndim == len(named) or (x.ndim > len(named) and named != axes)
    if not has_rank or any(axis.isdecimal() and int(axis) != size for axis, size in sizes):
        hint = "; use jax.vmap for a batch" if x.ndim > len(named) and not has_rank else ""
        raise InputError(f"{name} must have shape ({', '.join(axes)}), got {x.shape}{hint}")
    is_brief = axes == ("...", "time") and x.ndim > 1 and x.shape[-1] <= _MOST_CHANNELS
    if is_brief and 0 < x.shape[-1] * _ROWS_PER_CHANNEL <= x.shape[-2]:
        raise InputError(
            f"{name} has shape {x.shape}, which looks like (time, channels), but time is the last axis; "
            f"transpose it, or use jax.vmap if each signal really has {x.shape[-1]} samples"
        )
    return x


def _refuse_empty(name: str, x: Any, axes: Axes, may_be_empty: str) -> None:
    for axis, size in zip(_named(axes)[::-1], x.shape[::-1], strict=False):
        if size == 0 and axis != may_be_empty:
            raise InputError(f"{name} has shape {x.shape}, so its {axis} axis is empty")


def _from_sequence(value: Any) -> Any:
    try:
        return np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value)


def _length(name: str, value: Any, x: Any, axes: Axes, padded_axis: int) -> Any:
    length, batch, size = _from_sequence(value), _batch(x, axes), x.shape[padded_axis]
    if length.ndim > len(batch) or any(n not in (1, b) for n, b in zip(length.shape[::-1], batch[::-1], strict=False)):
        raise InputError(f"{name} must be one number, or have the batch's shape {batch}, got shape {length.shape}")
    if not is_traced(length) and (is_wrong := (length < 0) | (length > size) | (length != np.floor(length))).any():
        raise InputError(f"{name} must be a whole count from 0 to the array's {size}, got {length[is_wrong][0]}")
    if isinstance(value, int) or (is_traced(length) and jnp.issubdtype(length.dtype, jnp.signedinteger)):
        return value
    return length.astype(np.int32)


def _empty_results(function: Callable[..., Any], bound: inspect.BoundArguments, batch: tuple[int, ...]) -> Any:
    def stand_in(value: Any) -> Any:
        is_empty = 0 in getattr(value, "shape", ())
        return jnp.ones([size or 1 for size in value.shape], jnp.result_type(value)) if is_empty else value

    def call() -> Any:
        return function(*map(stand_in, bound.args), **{name: stand_in(value) for name, value in bound.kwargs.items()})

    return jax.tree.map(lambda y: jnp.zeros((*batch, *y.shape[len(batch) :]), y.dtype), jax.eval_shape(call))


def _not_finite(x: Any, axes: Axes, length: Any, padded_axis: int, allow_minus_infinity: bool) -> Any:
    """Marks each signal of the batch that has such a value outside its padding."""
    if is_plain_call() and is_on_one_device(x, length):  # On the device, each shape would compile.
        x, length = np.asarray(x), None if length is None else np.asarray(length)
    xp = np if isinstance(x, np.ndarray) and not is_traced(length) else jnp
    is_bad, n_axes = ~(x < math.inf) if allow_minus_infinity else ~xp.isfinite(x), len(_named(axes))
    if length is not None:
        positions = xp.arange(x.shape[padded_axis]).reshape(-1, *[1] * (-1 - padded_axis))
        is_bad = is_bad & (positions < xp.reshape(length, (*np.shape(length), *[1] * n_axes)))
    return is_bad.any(axis=tuple(range(-n_axes, 0)))


def _mark(spoilt: jax.Array, result: jax.Array) -> jax.Array:
    result = jnp.asarray(result)
    mark = False if result.dtype == bool else -1 if jnp.issubdtype(result.dtype, jnp.integer) else math.nan
    return jnp.where(spoilt.reshape(*spoilt.shape, *[1] * (result.ndim - spoilt.ndim)), mark, result)
