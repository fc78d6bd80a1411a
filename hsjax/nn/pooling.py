"""Pooling over `(batch, *space, channels)`, written as shifted views: XLA's own max-pool gradient is slow on a CPU."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from hsjax.errors import InputError
from hsjax.nn.windows import pad_same, window_views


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
    if same:
        x = pad_same(x, window, -math.inf)
    if ceil:
        spare = [max(w - size, (w - size) % (stride or w)) for size, w in zip(x.shape[1:-1], window, strict=True)]
        x = jnp.pad(x, [(0, 0), *((0, n) for n in spare), (0, 0)], constant_values=-math.inf)
    _check_fits(x, window)
    for axis, size in enumerate(window, start=1):
        x = _max_along(x, axis, size, stride or size, x.shape[axis])
    return x


def avg_pool(
    x: Float[Array, "batch *space channels"], window: Sequence[int]
) -> Float[Array, "batch *new_space channels"]:
    """Averages windows that do not overlap, dropping any remainder."""
    _check_fits(x, window)
    counts = [size // w for size, w in zip(x.shape[1:-1], window, strict=True)]
    whole = x[:, *(slice(n * w) for n, w in zip(counts, window, strict=True))]
    return _average(whole, tuple(window))


class MixedPool(nnx.Module):
    """Takes the maximum or the mean of each feature map's windows, at random (Wang et al. 2023, eq. 13 and 14).

    In evaluation mode it takes the expectation: half of each.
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


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def _average(x: Array, window: tuple[int, ...]) -> Array:
    return functools.reduce(jnp.add, window_views(x, window, window)) / math.prod(window)


def _average_backward(window: tuple[int, ...], _: None, cotangent: Array) -> tuple[Array]:
    for axis, size in enumerate(window, start=1):
        cotangent = jnp.repeat(cotangent / size, size, axis=axis)
    return (cotangent,)


_average.defvjp(lambda x, window: (_average(x, window), None), _average_backward)


def _views(x: Array, axis: int, size: int, stride: int) -> list[Array]:
    span = (x.shape[axis] - size) // stride * stride + 1
    return [jax.lax.slice_in_dim(x, offset, offset + span, stride, axis) for offset in range(size)]


@functools.partial(jax.custom_vjp, nondiff_argnums=(1, 2, 3, 4))
def _max_along(x: Array, axis: int, size: int, stride: int, extent: int) -> Array:
    return functools.reduce(jnp.maximum, _views(x, axis, size, stride))


def _max_forward(x: Array, axis: int, size: int, stride: int, extent: int) -> tuple[Array, Array]:
    best, *rest = _views(x, axis, size, stride)
    winner = jnp.zeros(best.shape, jnp.int8)
    for offset, view in enumerate(rest, start=1):
        winner, best = jnp.where(view > best, offset, winner), jnp.maximum(view, best)
    return best, winner


def _max_backward(axis: int, size: int, stride: int, extent: int, winner: Array, cotangent: Array) -> tuple[Array]:
    def spread(part: Array, offset: int, gap: int) -> Array:
        padding = [(0, 0, 0)] * part.ndim
        padding[axis] = offset, extent - offset - (part.shape[axis] - 1) * (gap + 1) - 1, gap
        return jax.lax.pad(part, jnp.zeros((), part.dtype), padding)

    parts = [jnp.where(winner == offset, cotangent, 0) for offset in range(size)]
    if size == stride:  # Interleaving is much cheaper than padding between elements.
        shape = *cotangent.shape[:axis], -1, *cotangent.shape[axis + 1 :]
        return (spread(jnp.stack(parts, axis=axis + 1).reshape(shape), 0, 0),)
    return (functools.reduce(jnp.add, (spread(part, offset, stride - 1) for offset, part in enumerate(parts))),)


_max_along.defvjp(_max_forward, _max_backward)
