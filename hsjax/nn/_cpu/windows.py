"""Sliding windows over `(batch, *space, channels)`, as shifted views."""

import itertools
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array


def window_views(x: Array, window: Sequence[int], strides: Sequence[int]) -> Iterator[Array]:
    """For each offset within a sliding window, yields the elements of `(batch, *space, channels)` at that offset."""
    spans = [(size - w) // s * s + 1 for size, w, s in zip(x.shape[1:-1], window, strides, strict=True)]
    for offset in itertools.product(*map(range, window)):
        ends = [start + span for start, span in zip(offset, spans, strict=True)]
        yield jax.lax.slice(x, (0, *offset, 0), (x.shape[0], *ends, x.shape[-1]), (1, *strides, 1))


def patches(x: Array, window: Sequence[int], stride: int) -> Array:
    """Returns the elements of each window that fits, joined along the channels."""
    return jnp.concatenate(list(window_views(x, window, [stride] * len(window))), axis=-1)


def pad_same(x: Array, window: Sequence[int], value: float = 0.0) -> Array:
    """Pads the spatial axes by half a window on each side."""
    return jnp.pad(x, [(0, 0), *((w // 2, (w - 1) // 2) for w in window), (0, 0)], constant_values=value)
