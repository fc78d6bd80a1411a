"""Convolutions whose gradients are fast on a CPU too."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float


def window_views(x: Array, window: Sequence[int], strides: Sequence[int]) -> Iterator[Array]:
    """For each offset within a sliding window, yields the elements of `(batch, *space, channels)` at that offset."""
    spans = [(size - w) // s * s + 1 for size, w, s in zip(x.shape[1:-1], window, strides, strict=True)]
    for offset in itertools.product(*map(range, window)):
        ends = [start + span for start, span in zip(offset, spans, strict=True)]
        yield jax.lax.slice(x, (0, *offset, 0), (x.shape[0], *ends, x.shape[-1]), (1, *strides, 1))


def pad_same(x: Array, window: Sequence[int], value: float = 0.0) -> Array:
    """Pads the spatial axes by half a window on each side."""
    return jnp.pad(x, [(0, 0), *((w // 2, (w - 1) // 2) for w in window), (0, 0)], constant_values=value)


class Conv(nnx.Module):
    """A convolution over `(batch, *space, channels)`, padded by half the kernel, with He initialisation.

    It equals `nnx.Conv` with that padding. Its kernel gradient on a CPU is a matrix product, which XLA runs up to three
    times as fast as its own convolution gradient.
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        kernel_size: Sequence[int],
        *,
        stride: int = 1,
        use_bias: bool = True,
        rngs: nnx.Rngs,
    ) -> None:
        self.stride = stride
        self.kernel = nnx.Param(nnx.initializers.he_uniform()(rngs.params(), (*kernel_size, in_features, out_features)))
        self.bias = nnx.Param(jnp.zeros(out_features)) if use_bias else None

    def __call__(self, x: Float[Array, "batch *space in_features"]) -> Float[Array, "batch *new_space out_features"]:
        kernel = self.kernel[...]
        if self.stride == 1 and math.prod(kernel.shape[:-2]) == 1:
            y = (x.reshape(-1, x.shape[-1]) @ kernel.reshape(kernel.shape[-2:])).reshape(*x.shape[:-1], -1)
        elif x.shape[-1] == 1:  # Too thin for a matrix product to pay.
            y = _convolve(x, kernel, self.stride)
        else:
            y = jax.lax.platform_dependent(
                x,
                kernel,
                cpu=lambda x, kernel: _convolve_on_cpu(x, kernel, self.stride),
                default=lambda x, kernel: _convolve(x, kernel, self.stride),
            )
        return y if self.bias is None else y + self.bias[...]


class DepthwiseConv(nnx.Module):
    """Filters each channel alone, padded by half the kernel. Shifted products stand in for a slow grouped convolution."""

    def __init__(self, features: int, kernel_size: Sequence[int], *, rngs: nnx.Rngs) -> None:
        self.kernel = nnx.Param(nnx.initializers.lecun_uniform()(rngs.params(), (*kernel_size, 1, features)))

    def __call__(self, x: Float[Array, "batch *space features"]) -> Float[Array, "batch *space features"]:
        window = self.kernel.shape[:-2]
        views = window_views(pad_same(x, window), window, [1] * len(window))
        taps = self.kernel[...].reshape(-1, x.shape[-1])
        return functools.reduce(jnp.add, (view * tap for view, tap in zip(views, taps, strict=True)))


class SeparableConv(nnx.Module):
    """A depthwise convolution, then a pointwise one."""

    def __init__(
        self, in_features: int, out_features: int, kernel_size: Sequence[int], *, use_bias: bool = True, rngs: nnx.Rngs
    ) -> None:
        self.depthwise = DepthwiseConv(in_features, kernel_size, rngs=rngs)
        self.pointwise = Conv(in_features, out_features, [1] * len(kernel_size), use_bias=use_bias, rngs=rngs)

    def __call__(self, x: Float[Array, "batch *space in_features"]) -> Float[Array, "batch *space out_features"]:
        return self.pointwise(self.depthwise(x))


def _convolve(x: Array, kernel: Array, stride: int) -> Array:
    space = "DHW"[5 - x.ndim :]
    padding = [(w // 2, (w - 1) // 2) for w in kernel.shape[:-2]]
    layout = f"N{space}C", f"{space}IO", f"N{space}C"
    return jax.lax.conv_general_dilated(x, kernel, [stride] * len(space), padding, dimension_numbers=layout)


_convolve_on_cpu = jax.custom_vjp(_convolve, nondiff_argnums=(2,))


def _forward(x: Array, kernel: Array, stride: int) -> tuple[Array, tuple[Array, Array]]:
    return _convolve(x, kernel, stride), (x, kernel)


def _backward(stride: int, saved: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    x, kernel = saved
    (input_gradient,) = jax.linear_transpose(lambda x: _convolve(x, kernel, stride), x)(cotangent)
    rows, *others = window = kernel.shape[:-2]

    def columns(views: Sequence[Array]) -> Array:
        joined = jnp.concatenate(views, axis=-1)
        return joined.reshape(-1, joined.shape[-1])

    if stride > 1:
        patches = columns(list(window_views(pad_same(x, window), window, [stride] * len(window))))
        return input_gradient, (patches.T @ columns([cotangent])).reshape(kernel.shape)
    # Shifting the input along one axis and the cotangent along the other takes 2k copies instead of k².
    across, down, ones = (1, *others), (rows, *[1] * len(others)), [1] * len(window)
    inputs = columns(list(window_views(pad_same(x, across), across, ones)))
    padded = jnp.pad(cotangent, [(0, 0), ((rows - 1) // 2, rows // 2), *[(0, 0)] * (x.ndim - 2)])
    product = inputs.T @ columns(list(window_views(padded, down, ones))[::-1])
    return input_gradient, jnp.moveaxis(product.reshape(*others, x.shape[-1], rows, -1), -2, 0)


_convolve_on_cpu.defvjp(_forward, _backward)
