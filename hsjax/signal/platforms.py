"""Giving a computation the form that suits the platform: a CPU or an accelerator."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.extend
import jax.numpy as jnp
from jax.interpreters import mlir
from jaxtyping import Array

Arrays = TypeVar("Arrays")
Form = Callable[..., Array]

_choice = jax.extend.core.Primitive("by_platform")
_SAMPLES_PER_PIECE = 1 << 20


def by_platform(*arrays: Array, cpu: Form, default: Form) -> Array:
    """As `jax.lax.platform_dependent`, for functions of float arrays that close over no traced value.

    A CPU's program is exactly what calling `cpu` gives. A front end's cache is keyed by the text of that program, so
    adding a form for accelerators leaves users' caches valid.
    """

    @jax.custom_jvp
    def choose(*arrays: Array) -> Array:
        return batchable(*arrays)

    @choose.defjvp
    def differentiate(arrays: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        return jax.jvp(functools.partial(jax.lax.platform_dependent, cpu=cpu, default=default), arrays, tangents)

    @jax.custom_batching.custom_vmap
    def batchable(*arrays: Array) -> Array:
        return _choice.bind(*arrays, cpu=cpu, default=default)

    @batchable.def_vmap
    def batch(size: int, is_batched: Sequence[bool], *arrays: Array) -> tuple[Array, bool]:
        axes = tuple(0 if batched else None for batched in is_batched)
        return by_platform(*arrays, cpu=jax.vmap(cpu, axes), default=jax.vmap(default, axes)), True

    return choose(*arrays)


def _result_type(*types: Any, cpu: Form, default: Form) -> Any:
    return jax.make_jaxpr(cpu)(*types).out_avals[0]


def _lower(name: str, context: Any, *arrays: Any, **forms: Form) -> Any:
    return mlir.lower_fun(forms[name], multiple_results=False)(context, *arrays)


_choice.def_impl(jax.lax.platform_dependent)
_choice.def_abstract_eval(_result_type)
mlir.register_lowering(_choice, functools.partial(_lower, "cpu"), platform="cpu")
mlir.register_lowering(_choice, functools.partial(_lower, "default"))


def map_signals(function: Callable[..., Any], x: Array, *others: Array, samples: int = _SAMPLES_PER_PIECE) -> Any:
    """Applies a function of batched `(..., time)` arrays, whose other arguments have the same batch shape.

    An accelerator takes the whole batch. A CPU takes about `samples` at a time: then the temporary arrays stay in its
    cache, and the allocator reuses them rather than asking the system for fresh pages.
    """
    batch, size = x.shape[:-1], max(1, round(samples / x.shape[-1]))
    if math.prod(batch) < 2 * size:
        return function(x, *others)

    def in_pieces(*arrays: Array) -> Any:
        rows = [array.reshape(-1, array.shape[-1]) for array in arrays]
        # A size that divides the batch saves compiling the function again for the remainder.
        even = min((n for n in range(size, 2 * size) if len(rows[0]) % n == 0), default=size)
        results = jax.lax.map(lambda row: function(*row), rows, batch_size=even)
        return jax.tree.map(lambda result: result.reshape(*batch, *result.shape[1:]), results)

    return jax.lax.platform_dependent(x, *others, cpu=in_pieces, default=function)


def map_tiles(function: Callable[[Array], Array], count: Array, *, capacity: int, at_once: int) -> Array:
    """Stacks `function(i)` for each `i` below `count`, and then zeros up to `capacity`.

    A CPU takes one tile at a time and skips those of zeros, so padding costs it nothing. An accelerator takes up to
    `at_once` in each step.
    """
    function = jax.jit(function)  # Both forms then share one trace.

    def tile(index: Array) -> Array:
        return jax.lax.cond(index < count, function, lambda i: jnp.zeros_like(jax.eval_shape(function, i)), index)

    def in_groups() -> Array:
        steps = -(-capacity // at_once)
        indices = jnp.minimum(jnp.arange(steps * -(-capacity // steps)), capacity - 1).reshape(steps, -1)
        results = jax.lax.map(jax.vmap(function), indices)
        results = results.reshape(-1, *results.shape[2:])[:capacity]
        return jnp.where(jax.lax.broadcasted_iota(int, results.shape, 0) < count, results, 0)

    return jax.lax.platform_dependent(cpu=lambda: jax.lax.map(tile, jnp.arange(capacity)), default=in_groups)


def materialize(x: Arrays) -> Arrays:
    """Returns `x`. On a CPU, it and its gradient are then computed once, and stored.

    XLA otherwise repeats a chain of cheap operations inside each consumer, and for each element of a broadcast, in
    loops too tangled to vectorise. JAX 0.10 heeds this only under `hsjax.training.devices.cpu.compiler_options`.
    """
    return jax.lax.platform_dependent(x, cpu=jax.lax.optimization_barrier, default=lambda x: x)
