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
from hsjax.nn.checking import layer_input, map_axes, rounded_as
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
    x = layer_input("max_pool", x, *map_axes(len(window)), exact=True)
    if x.dtype == bool:
        return max_pool(x.astype(jnp.uint8), window, stride=stride, same=same, ceil=ceil).astype(bool)
    is_float = jnp.issubdtype(x.dtype, jnp.floating)
    least = -math.inf if is_float else jnp.iinfo(x.dtype).min
    if is_float and same and stride == 1 and not ceil and math.prod(window) <= FEW_OFFSETS:
        return neighbourhood_max(x, tuple(window))
    if same:
        x = pad_same(x, window, least)
    if ceil:
        spare = [max(w - size, (w - size) % (stride or w)) for size, w in zip(x.shape[1:-1], window, strict=True)]
        x = jnp.pad(x, [(0, 0), *((0, n) for n in spare), (0, 0)], constant_values=least)
    _check_fits(x, window)
    return window_max(x, tuple(window), stride)


@standard_numerics()
def avg_pool(
    x: Float[Array, "batch *space channels"], window: Sequence[int]
) -> Float[Array, "batch *new_space channels"]:
    """Averages windows that do not overlap, dropping any remainder."""
    maps = layer_input("avg_pool", x, *map_axes(len(window)))
    _check_fits(maps, window)
    return rounded_as(window_mean(maps, tuple(window)), x)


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
        maps = layer_input(self, x, *map_axes(len(self.window)))
        peak, mean = max_pool(maps, self.window), avg_pool(maps, self.window)
        if self.deterministic:
            return rounded_as((peak + mean) / 2, x)
        if rngs is None:
            raise InputError("MixedPool needs rngs in training mode; call eval() on the model for inference")
        takes_peak = jax.random.bernoulli(rngs.dropout(), 0.5, (len(maps), *[1] * len(self.window), maps.shape[-1]))
        return rounded_as(jnp.where(takes_peak, peak, mean), x)


def _check_fits(x: Array, window: Sequence[int]) -> None:
    if any(size < w for size, w in zip(x.shape[1:-1], window, strict=True)):
        raise InputError(
            f"a feature map of {x.shape[1:-1]} is too small to pool by {tuple(window)}; use a larger input"
        )
