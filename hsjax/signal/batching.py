"""Working through a batch, or along a signal, in the pieces that suit the platform."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

_SAMPLES_PER_PIECE = 1 << 20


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
