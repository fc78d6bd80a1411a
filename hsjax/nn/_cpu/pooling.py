"""Pooling of `(batch, *space, channels)` as sums and maxima of shifted views, with gradients of its own.

On a CPU, XLA runs these faster than `reduce_window` and the gradients that JAX derives from it.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hsjax.nn._cpu.windows import pad_same, window_views
from hsjax.signal.numerics import standard_numerics
from hsjax.signal.platforms import materialize

Window = tuple[int, ...]

FEW_OFFSETS = 9  # A larger window is cheaper an axis at a time.
_MOST_VIEWS = 32  # Compilation slows with each, so a larger window takes another form.


def window_max(x: Array, window: Window, stride: int | None) -> Array:
    """Returns the maximum of each window that fits. Without a stride, the windows lie side by side."""
    if stride is None or all(size == stride for size in window):
        pool = _block_max if math.prod(window) <= _MOST_VIEWS else _large_block_max
        return pool(_whole_windows(x, window), window)
    for axis, size in enumerate(window):
        if size > _MOST_VIEWS:
            x = _max_by_doubling(x, axis + 1, size, stride)
        else:
            x = _sliding_max(x, *(tuple(n if a == axis else 1 for a in range(len(window))) for n in (size, stride)))
    return x


def window_mean(x: Array, window: Window) -> Array:
    """Returns the mean of each window that fits. The windows lie side by side."""
    x = _whole_windows(x, window)
    return _block_mean(x, window) if math.prod(window) <= _MOST_VIEWS else jnp.mean(*_blocks(x, window))


def _whole_windows(x: Array, window: Window) -> Array:
    return x[:, *(slice(size - size % w) for size, w in zip(x.shape[1:-1], window, strict=True))]


def _blocks(x: Array, window: Window) -> tuple[Array, tuple[int, ...]]:
    """Splits each spatial axis into windows and offsets. Returns the result, and the axes of the offsets."""
    sizes = (n for size, w in zip(x.shape[1:-1], window, strict=True) for n in (size // w, w))
    return x.reshape(len(x), *sizes, x.shape[-1]), tuple(range(2, 2 * len(window) + 1, 2))


def _large_block_max(x: Array, window: Window) -> Array:
    """Picks each block's first peak, so that a tie sends the gradient where it does in a small window."""
    blocks, axes = _blocks(jnp.asarray(x), window)
    offsets, peak = (
        np.arange(math.prod(window)).reshape([n for w in window for n in (w, 1)]),
        blocks.max(axes, keepdims=True),
    )
    first = jnp.where(blocks == peak, offsets, offsets.size).min(axes, keepdims=True)
    return jnp.where((offsets == first) | jnp.isnan(blocks), blocks, 0).sum(axes, dtype=blocks.dtype)


def _max_by_doubling(x: Array, axis: int, size: int, stride: int) -> Array:
    """Takes a sliding maximum along one axis, in steps that each join two windows into one of up to twice the size."""
    covered = 1
    while covered < size:
        shift = min(covered, size - covered)
        early, late = (jax.lax.slice_in_dim(x, at, x.shape[axis] - shift + at, axis=axis) for at in (0, shift))
        x, covered = materialize(jnp.where((late > early) | jnp.isnan(late), late, early)), covered + shift
    return jax.lax.slice_in_dim(x, 0, None, stride, axis)


def _winner(x: Array, window: Window, strides: Window) -> Array:
    """Returns the first offset that holds the peak. As a float it vectorises along with the values."""
    peak, *rest = window_views(x, window, strides)
    winner = jnp.zeros(peak.shape, jnp.float32)
    for offset, view in enumerate(rest, start=1):
        winner, peak = jnp.where(view > peak, offset, winner), jnp.where(view > peak, view, peak)
    return winner


# Each tangent below is a sum over a block's axes, so that the gradient is a broadcast and needs no interleaving.


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _block_mean(x: Array, window: Window) -> Array:
    return functools.reduce(jnp.add, window_views(x, window, window)) / math.prod(window)


@_block_mean.defjvp
@standard_numerics()
def _block_mean_jvp(window: Window, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    blocks, axes = _blocks(*tangents, window)
    return _block_mean(*primals, window), materialize(blocks.sum(axes) / math.prod(window))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _block_max(x: Array, window: Window) -> Array:
    return functools.reduce(jnp.maximum, window_views(x, window, window))


@_block_max.defjvp
@standard_numerics()
def _block_max_jvp(window: Window, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (blocks, axes), winner = _blocks(*tangents, window), materialize(_winner(*primals, window, window))
    offsets = np.arange(math.prod(window), dtype=np.float32).reshape([n for w in window for n in (w, 1)])
    tangent = jnp.where(jnp.expand_dims(winner, axes) == offsets, blocks, 0).sum(axes)
    return materialize(_block_max(*primals, window)), materialize(tangent)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _sliding_max(x: Array, window: Window, strides: Window) -> Array:
    return functools.reduce(jnp.maximum, window_views(x, window, strides))


@_sliding_max.defjvp
@standard_numerics()
def _sliding_max_jvp(
    window: Window, strides: Window, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    winner = materialize(_winner(*primals, window, strides))
    parts = (jnp.where(winner == at, view, 0) for at, view in enumerate(window_views(*tangents, window, strides)))
    return _sliding_max(*primals, window, strides), materialize(functools.reduce(jnp.add, parts))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def neighbourhood_max(x: Array, window: Window) -> Array:
    """Returns the maximum of the window around each position, which keeps the shape."""
    padded = materialize(pad_same(x, window, -math.inf))
    return functools.reduce(jnp.maximum, window_views(padded, window, [1] * len(window)))


@neighbourhood_max.defjvp
@standard_numerics()
def _neighbourhood_max_jvp(window: Window, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Gives the tangent as the transpose of a gradient in which each place collects from its windows in one pass."""
    ones, y = (1,) * len(window), neighbourhood_max(*primals, window)

    def of_windows(values: Array) -> list[Array]:
        padded = jnp.pad(values, [(0, 0), *(((w - 1) // 2, w // 2) for w in window), (0, 0)])
        return list(window_views(materialize(padded), window, ones))[::-1]

    winners = of_windows(_winner(materialize(pad_same(*primals, window, -math.inf)), window, ones).astype(jnp.int8))

    def gradient(cotangent: Array) -> Array:
        pairs = enumerate(zip(winners, of_windows(cotangent), strict=True))
        return functools.reduce(jnp.add, (jnp.where(winner == at, part, 0) for at, (winner, part) in pairs))

    return y, jax.linear_transpose(gradient, y)(*tangents)[0]


@jax.custom_jvp
def max_of_halves(x: Array) -> Array:
    """Returns the elementwise maximum of the two halves of the last axis."""
    first, second = jnp.split(x, 2, axis=-1)
    return jnp.where(first > second, first, second)


@max_of_halves.defjvp
@standard_numerics()
def _max_of_halves_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Gives the tangent as a sum over the two halves, so that the gradient is a broadcast and not a concatenation."""
    first, second = jnp.split(*primals, 2, axis=-1)
    halves = tangents[0].reshape(*first.shape[:-1], 2, first.shape[-1])
    winner = materialize(jnp.where(first > second, 0.0, 1.0))[..., None, :]
    tangent = jnp.where(winner == jnp.arange(2.0)[:, None], halves, 0).sum(axis=-2)
    return max_of_halves(*primals), materialize(tangent)
