"""Working through a batch in the pieces that suit the platform."""

import math
from collections.abc import Callable
from typing import Any

import jax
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
