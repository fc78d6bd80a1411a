"""Pooling over `(batch, *space, channels)`, written as shifted views: XLA's own max-pool gradient is slow on a CPU."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from hsjax.errors import InputError
from hsjax.nn.windows import pad_same, window_views
from hsjax.signal.numerics import standard_numerics
from hsjax.signal.staging import materialize

Window = tuple[int, ...]

_FEW_OFFSETS = 9  # A larger window is cheaper an axis at a time.
_MOST_VIEWS = 32  # Compilation slows with each, so a larger window takes another form.


@standard_numerics()
def max_pool(
    x: Float[Array, "batch *space channels"],
    window: Sequence[int],
    *,
    stride: int | None = None,
    same: bool = False,
    ceil: bool = False,
) -> Float[Array, "batch *new_space channels"]:
    """Takes the maximum over a sliding window.

    Args:
        x: Feature maps.
        window: Its size along each spatial axis.
        stride: Step of the window. Defaults to the window's size.
        same: Whether to pad by half a window, so that a stride of 1 keeps the size.
        ceil: Whether a remainder at the end makes one more window.
    """
    if same and stride == 1 and not ceil and math.prod(window) <= _FEW_OFFSETS:
        return _neighbourhood_max(x, tuple(window))
    if same:
        x = pad_same(x, window, -math.inf)
    if ceil:
        spare = [max(w - size, (w - size) % (stride or w)) for size, w in zip(x.shape[1:-1], window, strict=True)]
        x = jnp.pad(x, [(0, 0), *((0, n) for n in spare), (0, 0)], constant_values=-math.inf)
    _check_fits(x, window)
    if stride is None or all(size == stride for size in window):
        pool = _block_max if math.prod(window) <= _MOST_VIEWS else _large_block_max
        return pool(_whole_windows(x, window), tuple(window))
    for axis, size in enumerate(window):
        if size > _MOST_VIEWS:
            x = _max_by_doubling(x, axis + 1, size, stride)
        else:
            x = _sliding_max(x, *(tuple(n if a == axis else 1 for a in range(len(window))) for n in (size, stride)))
    return x


@standard_numerics()
def avg_pool(
    x: Float[Array, "batch *space channels"], window: Sequence[int]
) -> Float[Array, "batch *new_space channels"]:
    """Averages windows that do not overlap, dropping any remainder."""
    _check_fits(x, window)
    if math.prod(window) > _MOST_VIEWS:
        return jnp.mean(*_blocks(_whole_windows(x, window), tuple(window)))
    return _block_mean(_whole_windows(x, window), tuple(window))


@standard_numerics()
class MixedPool(nnx.Module):
    """Takes the maximum or the mean of each feature map's windows, at random (Wang et al. 2023, eq. 13 and 14).

    In evaluation mode it takes the expectation: half of each.

    `(batch, *space, channels)` becomes `(batch, *(space // window), channels)`.
    """

    def __init__(self, window: Sequence[int], *, deterministic: bool = False) -> None:
        self.window, self.deterministic = tuple(window), deterministic

    def __call__(
        self, x: Float[Array, "batch *space channels"], *, rngs: nnx.Rngs | None = None
    ) -> Float[Array, "batch *new_space channels"]:
        peak, mean = max_pool(x, self.window), avg_pool(x, self.window)
        if self.deterministic:
            return (peak + mean) / 2
        if rngs is None:
            raise InputError("MixedPool needs rngs in training mode; call eval() on the model for inference")
        return jnp.where(
            jax.random.bernoulli(rngs.dropout(), 0.5, (len(x), *[1] * len(self.window), x.shape[-1])), peak, mean
        )


def _check_fits(x: Array, window: Sequence[int]) -> None:
    if any(size < w for size, w in zip(x.shape[1:-1], window, strict=True)):
        raise InputError(
            f"a feature map of {x.shape[1:-1]} is too small to pool by {tuple(window)}; use a larger input"
        )


def _whole_windows(x: Array, window: Sequence[int]) -> Array:
    return x[:, *(slice(size - size % w) for size, w in zip(x.shape[1:-1], window, strict=True))]


def _blocks(x: Array, window: Window) -> tuple[Array, tuple[int, ...]]:
    """Gives each window's extent axes of their own, and returns those too."""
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
    """Each step joins two windows into one of up to twice the size."""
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
def _neighbourhood_max(x: Array, window: Window) -> Array:
    padded = materialize(pad_same(x, window, -math.inf))
    return functools.reduce(jnp.maximum, window_views(padded, window, [1] * len(window)))


@_neighbourhood_max.defjvp
@standard_numerics()
def _neighbourhood_max_jvp(window: Window, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The tangent is the transpose of a gradient in which each place collects from its windows in one pass."""
    ones, y = (1,) * len(window), _neighbourhood_max(*primals, window)

    def of_windows(values: Array) -> list[Array]:
        padded = jnp.pad(values, [(0, 0), *(((w - 1) // 2, w // 2) for w in window), (0, 0)])
        return list(window_views(materialize(padded), window, ones))[::-1]

    winners = of_windows(_winner(materialize(pad_same(*primals, window, -math.inf)), window, ones).astype(jnp.int8))

    def gradient(cotangent: Array) -> Array:
        pairs = enumerate(zip(winners, of_windows(cotangent), strict=True))
        return functools.reduce(jnp.add, (jnp.where(winner == at, part, 0) for at, (winner, part) in pairs))

    return y, jax.linear_transpose(gradient, y)(*tangents)[0]
