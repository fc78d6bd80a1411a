"""Convolution layers."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from flax.nnx.nn.dtypes import promote_dtype
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from hsjax.nn._cpu.convolution import convolve, convolve_on_cpu, is_fanning_out
from hsjax.nn._cpu.windows import pad_same, window_views
from hsjax.signal.fusion_barriers import materialize
from hsjax.signal.numerics import standard_numerics


def pointwise(x: Array, kernel: Array, *_: object, **options: Any) -> Array:
    """Returns `x @ kernel`, and serves as the `dot_general` of an `nnx.Linear` that reads many positions.

    The kernel's gradient comes out transposed. Storing it so keeps XLA from transposing a whole feature map instead.
    """
    rows = x.reshape(-1, x.shape[-1])
    y = jax.lax.dot_general(rows, materialize(kernel.T), (((1,), (1,)), ((), ())), **options)
    return y.reshape(*x.shape[:-1], kernel.shape[-1])


@standard_numerics()
class Conv(nnx.Module):
    """A convolution, padded by half the kernel, with He initialisation.

    `(batch, *space, in_features)` becomes `(batch, *ceil(space / stride), out_features)`.

    It equals `nnx.Conv` with that padding. On a CPU its gradients take forms that XLA runs faster than its own.
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        kernel_size: Sequence[int],
        *,
        stride: int = 1,
        use_bias: bool = True,
        dtype: DTypeLike | None = None,
        rngs: nnx.Rngs,
    ) -> None:
        self.stride, self.dtype = stride, dtype
        self.kernel = nnx.Param(nnx.initializers.he_uniform()(rngs.params(), (*kernel_size, in_features, out_features)))
        self.bias = nnx.Param(jnp.zeros(out_features)) if use_bias else None

    def __call__(self, x: Float[Array, "batch *space in_features"]) -> Float[Array, "batch *new_space out_features"]:
        x, kernel = promote_dtype((x, self.kernel[...]), dtype=self.dtype)
        if self.stride == 1 and math.prod(kernel.shape[:-2]) == 1 and not is_fanning_out(kernel):
            y = pointwise(x, kernel.reshape(kernel.shape[-2:]))
        else:
            y = jax.lax.platform_dependent(
                x,
                kernel,
                cpu=lambda x, kernel: convolve_on_cpu(x, kernel, self.stride),
                default=lambda x, kernel: convolve(x, kernel, self.stride),
            )
        y = materialize(y)
        return y if self.bias is None else y + self.bias[...].astype(y.dtype)


@standard_numerics()
class DepthwiseConv(nnx.Module):
    """Filters each channel alone, padded by half the kernel. Shifted products beat a grouped convolution.

    `(batch, *space, features)` keeps its shape.
    """

    def __init__(
        self, features: int, kernel_size: Sequence[int], *, dtype: DTypeLike | None = None, rngs: nnx.Rngs
    ) -> None:
        self.dtype = dtype
        self.kernel = nnx.Param(nnx.initializers.lecun_uniform()(rngs.params(), (*kernel_size, 1, features)))

    def __call__(self, x: Float[Array, "batch *space features"]) -> Float[Array, "batch *space features"]:
        x, kernel = promote_dtype((x, self.kernel[...]), dtype=self.dtype)
        window = kernel.shape[:-2]
        views = window_views(materialize(pad_same(x, window)), window, [1] * len(window))
        taps = kernel.reshape(-1, x.shape[-1])
        return materialize(functools.reduce(jnp.add, (view * tap for view, tap in zip(views, taps, strict=True))))


@standard_numerics()
class SeparableConv(nnx.Module):
    """A depthwise convolution, then a pointwise one.

    `(batch, *space, in_features)` becomes `(batch, *space, out_features)`.
    """

    def __init__(
        self, in_features: int, out_features: int, kernel_size: Sequence[int], *, use_bias: bool = True, rngs: nnx.Rngs
    ) -> None:
        self.depthwise = DepthwiseConv(in_features, kernel_size, rngs=rngs)
        self.pointwise = Conv(in_features, out_features, [1] * len(kernel_size), use_bias=use_bias, rngs=rngs)

    def __call__(self, x: Float[Array, "batch *space in_features"]) -> Float[Array, "batch *space out_features"]:
        return self.pointwise(self.depthwise(x))
