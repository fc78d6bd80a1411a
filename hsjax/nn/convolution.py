"""Convolution layers."""

from collections.abc import Sequence

import jax.numpy as jnp
from flax import nnx
from flax.nnx.nn.dtypes import promote_dtype
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from hsjax.errors import InputError
from hsjax.nn._cpu.convolution import fast_convolve, fast_depthwise, fast_dilated
from hsjax.nn._cpu.convolution import pointwise as pointwise  # Networks pickled with 0.3 look for it here.
from hsjax.nn.checking import layer_input, map_axes
from hsjax.signal.numerics import standard_numerics


@standard_numerics()
class Conv(nnx.Module):
    """A convolution, padded by half the kernel, with He initialisation.

    `(batch, *space, in_features)` becomes `(batch, *ceil(space / stride), out_features)`.

    It equals `nnx.Conv` with that padding. On a CPU its gradients take forms that XLA runs faster than its own.
    A `dilation` spreads the taps of a 1-D kernel that far apart.
    """

    dilation = 1  # For a layer that was pickled without one.

    def __init__(
        self,
        in_features: int,
        out_features: int,
        kernel_size: Sequence[int],
        *,
        stride: int = 1,
        dilation: int = 1,
        use_bias: bool = True,
        dtype: DTypeLike | None = None,
        rngs: nnx.Rngs,
    ) -> None:
        if dilation < 1 or (dilation > 1 and (stride, len(kernel_size)) != (1, 1)):
            raise InputError(f"Conv: dilation must be 1, or more for a 1-D kernel with stride 1, got {dilation}")
        self.stride, self.dilation, self.dtype = stride, dilation, dtype
        self.kernel = nnx.Param(nnx.initializers.he_uniform()(rngs.params(), (*kernel_size, in_features, out_features)))
        self.bias = nnx.Param(jnp.zeros(out_features)) if use_bias else None

    def __call__(self, x: Float[Array, "batch *space in_features"]) -> Float[Array, "batch *new_space out_features"]:
        *window, features, _ = self.kernel.shape
        is_pointwise = self.stride == 1 and set(window) == {1}
        x = layer_input(self, x, *(("...", features) if is_pointwise else map_axes(len(window), features)))
        x, kernel = promote_dtype((x, self.kernel[...]), dtype=self.dtype)
        y = fast_convolve(x, kernel, self.stride) if self.dilation == 1 else fast_dilated(x, kernel, self.dilation)
        # The bias's gradient is a long sum, so it is added in float32.
        return y if self.bias is None else (y + self.bias[...]).astype(y.dtype)


@standard_numerics()
class DepthwiseConv(nnx.Module):
    """Filters each channel alone, padded by half the kernel.

    `(batch, *space, features)` keeps its shape.
    """

    def __init__(
        self, features: int, kernel_size: Sequence[int], *, dtype: DTypeLike | None = None, rngs: nnx.Rngs
    ) -> None:
        self.dtype = dtype
        self.kernel = nnx.Param(nnx.initializers.lecun_uniform()(rngs.params(), (*kernel_size, 1, features)))

    def __call__(self, x: Float[Array, "batch *space features"]) -> Float[Array, "batch *space features"]:
        x = layer_input(self, x, *map_axes(self.kernel.ndim - 2, self.kernel.shape[-1]))
        return fast_depthwise(*promote_dtype((x, self.kernel[...]))).astype(self.dtype or x.dtype)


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
