"""Calling an array function outside `jit`, on recordings of any length, without compiling for each.

XLA compiles a program per shape, even to pad or slice an array. So the host pads the arguments to a bucket, one cached
program runs, and the host cuts the result to its true size. The function's annotations say which axes those are.
"""

import functools
import inspect
import math
import numbers
from collections.abc import Callable, Hashable, Mapping
from types import SimpleNamespace
from typing import Annotated, Any, TypeVar, cast, get_args, get_origin

import jax
import jax.extend
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from hsjax.signal.arguments import Axes, axes_of, true_length_of

F = TypeVar("F", bound=Callable[..., Any])
Sizes = dict[str, int]
SizeRule = Callable[[SimpleNamespace], Sizes]

SMALLEST_BUCKET = 4096
_CHEAP_ELEMENTS = 1 << 18  # So few take about as long as the call itself.
_LARGEST_PADDED_BATCH = 1 << 20  # Elements. A larger batch is worth a program of its own, and no trip to the host.

with jax.core.eval_context():
    _NO_TRACE = jax.extend.core.get_opaque_trace_state()


def is_plain_call() -> bool:
    """Tells whether this thread is outside `jit`, `vmap`, `grad` and every other transformation."""
    return jax.extend.core.get_opaque_trace_state() == _NO_TRACE


def is_on_one_device(*values: Any) -> bool:
    """Tells whether none of the values is spread over several devices."""
    return all(value.sharding.num_devices == 1 for value in values if isinstance(value, jax.Array))


def power_of_two(size: int) -> int:
    """Rounds up."""
    return 1 << (size - 1).bit_length()


def bucketed(
    *axes: str,
    sizes: SizeRule | None = None,
    buckets: SizeRule | None = None,
    shortest: Callable[[SimpleNamespace], float] | None = None,
    fill: Mapping[str, float | str] | None = None,
) -> Callable[[F], F]:
    """Makes a plain call run one program per bucket. Under a transformation, it calls the function as it is.

    Padding must not change the function's result. A `TrueLength` argument that is None is given the true size.
    Arguments annotated as arrays are traced, and each value of the others has its own program.

    Args:
        axes: The names of the axes to pad. By default "time", or else "frames". Those after the first are short.
        sizes: Gives the true sizes of the result's other axes. Like the next two, it is passed the call's arguments and
            the sizes of `axes`, as attributes.
        buckets: Gives padded sizes in place of the usual ones, which it is passed as the attribute `bucket`.
        shortest: Gives the least size or length that the function takes. A shorter call is not padded, so that its
            error names the true size.
        fill: What to pad an axis with, if not zeros: a number, or "edge".
    """

    def decorate(function: F) -> F:
        plain = _PlainCall(function, axes, sizes, buckets, shortest, fill or {})

        @functools.wraps(function)
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            return plain(*args, **kwargs) if is_plain_call() else function(*args, **kwargs)

        return cast(F, wrapper)

    return decorate


def cut(x: Array, size: int) -> Array:
    """Returns `x[..., :size]`, in a plain call without compiling."""
    return _cut(x, (..., slice(size))) if is_plain_call() and is_on_one_device(x) else x[..., :size]


class _Constants:
    """Arguments that a program is compiled for. Arrays and lists among them compare by value."""

    def __init__(self, values: dict[str, Any]) -> None:
        self.values = {name: np.asarray(v) if isinstance(v, jax.Array) else v for name, v in values.items()}
        self.key = tuple((name, _frozen(value)) for name, value in sorted(self.values.items()))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constants) and self.key == other.key


class _PlainCall:
    def __init__(
        self,
        function: Callable[..., Any],
        axes: Axes,
        sizes: SizeRule | None,
        buckets: SizeRule | None,
        shortest: Callable[[SimpleNamespace], float] | None,
        fill: Mapping[str, float | str],
    ) -> None:
        signature = inspect.signature(function)
        kinds = {name: parameter.annotation for name, parameter in signature.parameters.items()}
        shapes = {name: shape for name, kind in kinds.items() if (shape := axes_of(kind))}
        self.axes = axes or (("time",) if any("time" in shape for shape in shapes.values()) else ("frames",))
        self.shapes = {name: shape for name, shape in shapes.items() if set(shape) & set(self.axes)}
        self.lengths = {
            name: next(axis for axis in mark.axes if axis in self.axes)
            for name, kind in kinds.items()
            if (mark := true_length_of(kind))
        }
        self.traced = {name for name, kind in kinds.items() if _is_array(kind)}
        self.names, self.result = tuple(kinds), signature.return_annotation
        self.defaults = {name: p.default for name, p in signature.parameters.items() if p.default is not p.empty}
        self.function, self.sizes, self.buckets, self.shortest, self.fill = function, sizes, buckets, shortest, fill

        def program(constants: _Constants, arrays: dict[str, Any]) -> Any:
            return function(**constants.values | arrays)  # A true size takes the place of None.

        program.__name__ = program.__qualname__ = function.__name__  # For profiles and JAX's logs.
        self.program = jax.jit(program, static_argnums=0)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        given = dict(zip(self.names, args, strict=False)) | kwargs
        arrays = {name: value for name, value in given.items() if name in self.traced and value is not None}
        constants = _Constants({name: value for name, value in given.items() if name not in arrays})
        padded = {name: arrays[name] for name in self.shapes if name in arrays}
        sizes = self._true_sizes(padded)
        call = SimpleNamespace(**(self.defaults | given | sizes))
        if not sizes or self._is_too_short(call, sizes):
            return self.function(*args, **kwargs)
        main = next(name for name in padded if self.axes[0] in self.shapes[name])
        x, size = padded[main], sizes[self.axes[0]]
        is_large_batch = x.size > max(_LARGEST_PADDED_BATCH, size) and self.shapes[main][0] == "..."
        # An option such as a level may have been given per sample.
        follows_x = any(getattr(v, "shape", ())[-1:] == (size,) for name, v in arrays.items() if name not in padded)
        if is_large_batch or follows_x or not is_on_one_device(*arrays.values()):
            return self.program(constants, arrays)

        # The frames or windows of a recording are a batch, whose size follows its length.
        has_rows = self.shapes[main][0] == "..." and x.ndim >= len(self.shapes[main])
        has_rows = has_rows and all(_is_number(value) for name, value in arrays.items() if name != main)
        rows = power_of_two(len(x)) if has_rows else None
        buckets = self._buckets(call, sizes, x.size // len(x) * rows if rows else x.size)
        for name, value in padded.items():
            arrays[name] = self._pad(value, self.shapes[name], buckets, rows)
        for name, axis in self.lengths.items():
            if isinstance(length := arrays.get(name, sizes.get(axis)), int):
                arrays[name] = np.int32(length)
        result = self.program(constants, arrays)
        return _cut_all(result, self.result, sizes | (self.sizes(call) if self.sizes else {}), len(x) if rows else None)

    def _true_sizes(self, padded: dict[str, Any]) -> Sizes:
        """Returns none if an axis is empty, or if the arguments disagree about one."""
        sizes: Sizes = {}
        for name, value in padded.items():
            for axis, size in zip(self.shapes[name][::-1], value.shape[::-1], strict=False):
                if size == 0 or (axis in self.axes and sizes.setdefault(axis, size) != size):
                    return {}
        return sizes

    def _is_too_short(self, call: SimpleNamespace, sizes: Sizes) -> bool:
        if self.shortest is None:
            return False
        lengths = [sizes[self.axes[0]], *(getattr(call, name) for name in self.lengths)]
        return min(np.asarray(n).min() for n in lengths if n is not None and is_on_one_device(n)) < self.shortest(call)

    def _buckets(self, call: SimpleNamespace, sizes: Sizes, elements: int) -> Sizes:
        size = sizes[self.axes[0]]
        call.bucket = power_of_two(max(size, min(SMALLEST_BUCKET, _CHEAP_ELEMENTS * size // elements)))
        # A short axis grows with the first. With room to spare, it then stays in one bucket for as long as that does.
        usual = {axis: power_of_two(max(size, 128, call.bucket // 64)) for axis, size in sizes.items()}
        return usual | {self.axes[0]: call.bucket} | (self.buckets(call) if self.buckets else {})

    def _pad(self, value: Any, axes: Axes, buckets: Sizes, rows: int | None) -> Any:
        x, shape = np.asarray(value), list(value.shape)
        places = {axis: x.ndim + at - len(axes) for at, axis in enumerate(axes) if axis in buckets}
        for axis, at in places.items():
            shape[at] = buckets[axis]
        shape[0] = rows or shape[0]
        padded = np.zeros(shape, jax.dtypes.canonicalize_dtype(x.dtype))
        padded[tuple(map(slice, x.shape))] = x
        for axis, at in places.items():
            if fill := self.fill.get(axis):
                along = padded.swapaxes(0, at)
                if isinstance(fill, float) and along.dtype.kind in "iub":
                    along = (padded := padded.astype(np.float32)).swapaxes(0, at)
                along[x.shape[at] :] = along[x.shape[at] - 1] if fill == "edge" else fill
        return jax.device_put(padded, value.sharding) if isinstance(value, jax.Array) and value.committed else padded


def _is_array(kind: Any) -> bool:
    """What may be a NumPy array or a JAX one, such as a filter's sections, is a constant that needs float64."""
    if axes_of(kind) or kind in (Array, PRNGKeyArray) or hasattr(kind, "_fields"):
        return True
    parts = get_args(kind)[: 1 if get_origin(kind) is Annotated else None]
    return np.ndarray not in parts and any(map(_is_array, parts))


def _is_number(value: Any) -> bool:
    if isinstance(value, jax.Array):
        return value.ndim == 0 and not jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    return isinstance(value, numbers.Number)


def _frozen(value: Any) -> tuple[Any, ...]:
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, list | tuple):
        return type(value), *map(_frozen, value)
    return type(value), value if isinstance(value, Hashable) else repr(value)


def _cut_all(result: Any, kind: Any, sizes: Sizes, rows: int | None) -> Any:
    if hasattr(kind, "_fields"):
        parts = zip(result, inspect.get_annotations(kind).values(), strict=True)
        return kind(*(_cut_all(*part, sizes, rows) for part in parts))
    if get_origin(kind) is tuple:
        return tuple(_cut_all(*part, sizes, rows) for part in zip(result, get_args(kind), strict=True))
    named = [axis for axis in axes_of(kind) if axis != "..."]
    index = [slice(None)] * (result.ndim - len(named)) + [slice(sizes.get(axis)) for axis in named]
    return _cut(result, (slice(rows), *index[1:]) if rows else tuple(index))


def _cut(x: Array, index: tuple[Any, ...]) -> Array:
    if math.prod(np.broadcast_to(False, x.shape)[index].shape) == x.size:
        return x
    return jax.device_put(np.asarray(x)[index], x.sharding if x.committed else None)
