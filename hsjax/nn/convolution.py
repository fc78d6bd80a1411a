"""Convolutions whose gradients are fast on a CPU too."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from flax.nnx.nn.dtypes import promote_dtype
from jax.typing import DTypeLike
from jaxtyping import Array, Float

_WIDE = 64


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
        if self.stride == 1 and math.prod(kernel.shape[:-2]) == 1:
            y = (x.reshape(-1, x.shape[-1]) @ kernel.reshape(kernel.shape[-2:])).reshape(*x.shape[:-1], -1)
        else:
            y = jax.lax.platform_dependent(
                x,
                kernel,
                cpu=lambda x, kernel: _convolve_on_cpu(x, kernel, self.stride),
                default=lambda x, kernel: _convolve(x, kernel, self.stride),
            )
        return y if self.bias is None else y + self.bias[...].astype(y.dtype)


class DepthwiseConv(nnx.Module):
    """Filters each channel alone, padded by half the kernel. Shifted products beat a grouped convolution."""

    def __init__(
        self, features: int, kernel_size: Sequence[int], *, dtype: DTypeLike | None = None, rngs: nnx.Rngs
    ) -> None:
        self.dtype = dtype
        self.kernel = nnx.Param(nnx.initializers.lecun_uniform()(rngs.params(), (*kernel_size, 1, features)))

    def __call__(self, x: Float[Array, "batch *space features"]) -> Float[Array, "batch *space features"]:
        x, kernel = promote_dtype((x, self.kernel[...]), dtype=self.dtype)
        window = kernel.shape[:-2]
        views = window_views(pad_same(x, window), window, [1] * len(window))
        taps = kernel.reshape(-1, x.shape[-1])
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


def _layout(dims: int) -> tuple[str, str, str]:
    space = "DHW"[-dims:]
    return f"N{space}C", f"{space}IO", f"N{space}C"


def _convolve(x: Array, kernel: Array, stride: int) -> Array:
    padding = [(w // 2, (w - 1) // 2) for w in kernel.shape[:-2]]
    return jax.lax.conv_general_dilated(
        x, kernel, [stride] * len(padding), padding, dimension_numbers=_layout(len(padding))
    )


def _is_wide_and_strided(kernel: Array, stride: int) -> bool:
    """Such a convolution's patches cost little beside its products, and XLA threads a product but no convolution."""
    return stride > 1 and kernel.shape[-2] >= _WIDE


def _patches(x: Array, window: Sequence[int], stride: int) -> Array:
    return jnp.concatenate(list(window_views(pad_same(x, window), window, [stride] * len(window))), axis=-1)


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def _convolve_on_cpu(x: Array, kernel: Array, stride: int) -> Array:
    if _is_wide_and_strided(kernel, stride):
        return _patches(x, kernel.shape[:-2], stride) @ kernel.reshape(-1, kernel.shape[-1])
    return _convolve(x, kernel, stride)


def _forward(x: Array, kernel: Array, stride: int) -> tuple[Array, tuple[Array, Array]]:
    return _convolve_on_cpu(x, kernel, stride), (x, kernel)


def _backward(stride: int, saved: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    return _input_gradient(*saved, cotangent, stride), _kernel_gradient(*saved, cotangent, stride)


def _input_gradient(x: Array, kernel: Array, cotangent: Array, stride: int) -> Array:
    """Each phase of the stride is an unstrided convolution of the cotangent. Their outputs are then interleaved."""
    dims, window = x.ndim - 2, kernel.shape[:-2]
    leads = [-(w // 2) % stride for w in window]
    taps = [-(-(a + w) // stride) for a, w in zip(leads, window, strict=True)]
    ahead = [(w // 2 + a) // stride for w, a in zip(window, leads, strict=True)]
    padding = [(t - 1 - n, n) for t, n in zip(taps, ahead, strict=True)]
    phases = _phases_by_tap if _is_wide_and_strided(kernel, stride) else _phases_at_once
    y = phases(kernel, cotangent, stride, leads, taps, padding)
    y = y.reshape(*y.shape[:-1], *[stride] * dims, -1).transpose(
        0, *(a for d in range(dims) for a in (1 + d, 1 + dims + d)), -1
    )
    return y.reshape(len(x), *(n * stride for n in cotangent.shape[1:-1]), -1)[tuple(map(slice, x.shape))]


def _phases_at_once(
    kernel: Array, cotangent: Array, stride: int, leads: list[int], taps: list[int], padding: list[tuple[int, int]]
) -> Array:
    """Side by side in one convolution, the phases of a narrow layer fill the vector lanes."""
    dims, window = len(taps), kernel.shape[:-2]
    padded = jnp.pad(kernel, [*((a, -(a + w) % stride) for a, w in zip(leads, window, strict=True)), (0, 0), (0, 0)])
    phased = padded.reshape(*(n for t in taps for n in (t, stride)), *kernel.shape[-2:])
    phased = phased.transpose(*range(0, 2 * dims, 2), 2 * dims + 1, *range(1, 2 * dims, 2), 2 * dims)
    phased = jnp.flip(phased, tuple(range(dims))).reshape(*taps, kernel.shape[-1], -1)
    # Folded into the convolution, the transposition can send XLA to a fallback that is twenty times as slow.
    phased, cotangent = jax.lax.optimization_barrier((phased, cotangent))
    return jax.lax.conv_general_dilated(cotangent, phased, [1] * dims, padding, dimension_numbers=_layout(dims))


def _phases_by_tap(
    kernel: Array, cotangent: Array, stride: int, leads: list[int], taps: list[int], padding: list[tuple[int, int]]
) -> Array:
    """One product per tap of a wide layer skips the zeros that would fill up the phases."""
    dims = len(taps)
    views = list(window_views(jnp.pad(cotangent, [(0, 0), *padding, (0, 0)]), taps, [1] * dims))[::-1]
    phases = dict.fromkeys(
        np.ndindex(*[stride] * dims), jnp.zeros((*cotangent.shape[:-1], kernel.shape[-2]), kernel.dtype)
    )
    for offset in np.ndindex(*kernel.shape[:-2]):
        tap, phase = np.divmod(np.add(offset, leads), stride)
        phases[tuple(phase)] += views[np.ravel_multi_index(tuple(tap), taps)] @ kernel[offset].T
    return jnp.concatenate(list(phases.values()), axis=-1)


def _kernel_gradient(x: Array, kernel: Array, cotangent: Array, stride: int) -> Array:
    rows, *others = window = kernel.shape[:-2]

    def columns(views: Sequence[Array]) -> Array:
        joined = jnp.concatenate(views, axis=-1)
        return joined.reshape(-1, joined.shape[-1])

    if stride > 1 or x.shape[-1] == 1:
        views = list(window_views(pad_same(x, window), window, [stride] * len(window)))
        patches = jnp.stack(views).reshape(len(views), -1) if x.shape[-1] == 1 else columns(views).T
        return (patches @ columns([cotangent])).reshape(kernel.shape)
    # Shifting the input along one axis and the cotangent along the other takes 2k copies instead of k².
    across, down, ones = (1, *others), (rows, *[1] * len(others)), [1] * len(window)
    inputs = columns(list(window_views(pad_same(x, across), across, ones)))
    padded = jnp.pad(cotangent, [(0, 0), ((rows - 1) // 2, rows // 2), *[(0, 0)] * (x.ndim - 2)])
    product = inputs.T @ columns(list(window_views(padded, down, ones))[::-1])
    return jnp.moveaxis(product.reshape(*others, x.shape[-1], rows, -1), -2, 0)


_convolve_on_cpu.defvjp(_forward, _backward)
