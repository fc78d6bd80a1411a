"""Maximum, average and mixed pooling over `(batch, *space, channels)`."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from hsjax.errors import InputError
from hsjax.nn._cpu.pooling import FEW_OFFSETS, neighbourhood_max, window_max, window_mean
from hsjax.nn._cpu.windows import pad_same
from hsjax.signal.numerics import standard_numerics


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
    if same and stride == 1 and not ceil and math.prod(window) <= FEW_OFFSETS:
        return neighbourhood_max(x, tuple(window))
    if same:
        x = pad_same(x, window, -math.inf)
    if ceil:
        spare = [max(w - size, (w - size) % (stride or w)) for size, w in zip(x.shape[1:-1], window, strict=True)]
        x = jnp.pad(x, [(0, 0), *((0, n) for n in spare), (0, 0)], constant_values=-math.inf)
    _check_fits(x, window)
    return window_max(x, tuple(window), stride)


@standard_numerics()
def avg_pool(
    x: Float[Array, "batch *space channels"], window: Sequence[int]
) -> Float[Array, "batch *new_space channels"]:
    """Averages windows that do not overlap, dropping any remainder."""
    _check_fits(x, window)
    return window_mean(x, tuple(window))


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
