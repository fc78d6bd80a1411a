"""A convolution and its gradients, in the forms that XLA runs fastest on a CPU."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hsjax.nn._cpu import winograd
from hsjax.nn._cpu.windows import pad_same, patches, window_views
from hsjax.signal.numerics import standard_numerics
from hsjax.signal.platforms import materialize

_NARROW, _WIDE, _FEW_TAPS = 8, 64, 9


def fast_convolve(x: Array, kernel: Array, stride: int) -> Array:
    """Returns what `convolve` does, in the form that suits the device and the shapes."""
    if stride == 1 and math.prod(kernel.shape[:-2]) == 1 and not is_fanning_out(kernel):
        y = pointwise(x, kernel.reshape(kernel.shape[-2:]))
    else:
        y = jax.lax.platform_dependent(
            x,
            kernel,
            cpu=lambda x, kernel: convolve_on_cpu(x, kernel, stride),
            default=lambda x, kernel: convolve(x, kernel, stride),
        )
    return materialize(y)


def fast_dilated(x: Array, kernel: Array, dilation: int) -> Array:
    """Convolves along one axis as a product of shifted copies. XLA's own gradient of it is very slow on a CPU."""
    taps, size = len(kernel), x.shape[1]
    padded = jnp.pad(x, ((0, 0), (taps // 2 * dilation, (taps - 1) // 2 * dilation), (0, 0)))
    shifted = jnp.concatenate([padded[:, tap * dilation : tap * dilation + size] for tap in range(taps)], axis=-1)
    return pointwise(materialize(shifted), kernel.reshape(-1, kernel.shape[-1]))


def fast_depthwise(x: Array, kernel: Array) -> Array:
    """Convolves each channel alone, as a sum of shifted products. That is faster than a grouped convolution."""
    window = kernel.shape[:-2]
    views = window_views(materialize(pad_same(x, window)), window, [1] * len(window))
    taps = kernel.reshape(-1, x.shape[-1])
    return materialize(functools.reduce(jnp.add, (view * tap for view, tap in zip(views, taps, strict=True))))


def pointwise(x: Array, kernel: Array, *_: object, **options: Any) -> Array:
    """Returns `x @ kernel`, and serves as the `dot_general` of an `nnx.Linear` that reads many positions.

    The kernel's gradient comes out transposed. Storing it so keeps XLA from transposing a whole feature map instead.
    """
    rows = x.reshape(-1, x.shape[-1])
    y = jax.lax.dot_general(rows, materialize(kernel.T), (((1,), (1,)), ((), ())), **options)
    return y.reshape(*x.shape[:-1], kernel.shape[-1])


def _layout(dims: int) -> tuple[str, str, str]:
    space = "DHW"[-dims:]
    return f"N{space}C", f"{space}IO", f"N{space}C"


def convolve(x: Array, kernel: Array, stride: int) -> Array:
    """Runs XLA's convolution, padded by half the kernel. It is the reference for every other form here."""
    padding = [(w // 2, (w - 1) // 2) for w in kernel.shape[:-2]]
    return jax.lax.conv_general_dilated(
        x, kernel, [stride] * len(padding), padding, dimension_numbers=_layout(len(padding))
    )


def is_fanning_out(kernel: Array) -> bool:
    """Tells whether few channels become many. The usual kernel gradient then leaves most vector lanes empty."""
    return 1 < kernel.shape[-2] <= _NARROW and kernel.shape[-1] >= _WIDE


def _is_wide_and_strided(kernel: Array, stride: int) -> bool:
    """Tells whether copying the patches is cheap beside their product, which XLA threads, unlike a convolution."""
    return stride > 1 and kernel.shape[-2] >= _WIDE


def _is_narrow(x: Array, kernel: Array, stride: int) -> bool:
    """Tells whether the channels are few or the map is smaller than the kernel. XLA is then up to 5 times as slow."""
    if stride > 1 or kernel.ndim != 4 or kernel.shape[-2] == 1:
        return False
    return max(kernel.shape[-2:]) <= _NARROW or math.prod(x.shape[1:-1]) < math.prod(kernel.shape[:-2])


def _by_rows_of_taps(x: Array, kernel: Array) -> Array:
    """Convolves with each row of the kernel in one matrix product, then shifts the rows' results and adds them."""
    rows, columns, _, features = kernel.shape
    inputs = _padded_patches(x, (1, columns), 1)
    weights = jnp.moveaxis(kernel, 0, 2).reshape(inputs.shape[-1], -1)
    products = (inputs.reshape(-1, inputs.shape[-1]) @ weights).reshape(*x.shape[:-1], -1)
    views = window_views(pad_same(products, (rows, 1)), (rows, 1), (1, 1))
    return functools.reduce(jnp.add, (view[..., i * features : (i + 1) * features] for i, view in enumerate(views)))


def _padded_patches(x: Array, window: Sequence[int], stride: int) -> Array:
    return patches(pad_same(x, window), window, stride)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def convolve_on_cpu(x: Array, kernel: Array, stride: int) -> Array:
    """Returns what `convolve` does, with the forms and gradients that are fastest on a CPU."""
    if _is_wide_and_strided(kernel, stride):
        return _padded_patches(x, kernel.shape[:-2], stride) @ kernel.reshape(-1, kernel.shape[-1])
    if kernel.shape[-2] == 1 and kernel[..., 0].size <= _FEW_TAPS:  # XLA's own is up to ten times as slow here.
        views = window_views(materialize(pad_same(x, kernel.shape[:-2])), kernel.shape[:-2], [stride] * (x.ndim - 2))
        return functools.reduce(jnp.add, map(jnp.multiply, views, kernel.reshape(-1, kernel.shape[-1])))
    return _by_rows_of_taps(x, kernel) if _is_narrow(x, kernel, stride) else convolve(x, kernel, stride)


@standard_numerics()
def _tangent(stride: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Returns the output and its tangent, whose terms are transposed fast gradients that reverse mode turns back."""
    x, kernel = primals
    y = winograd.convolve(x, kernel) if winograd.suits(x, kernel, stride) else convolve_on_cpu(x, kernel, stride)
    terms = [
        jax.linear_transpose(functools.partial(gradient, x, kernel, stride=stride), y)(tangent)[0]
        for gradient, tangent in zip((_input_gradient, _kernel_gradient), tangents, strict=True)
        if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
    ]
    return y, functools.reduce(jnp.add, terms)


def _input_gradient(x: Array, kernel: Array, cotangent: Array, stride: int) -> Array:
    """Returns the input's gradient: an unstrided convolution of the cotangent per phase of the stride, interleaved."""
    dims, window = x.ndim - 2, kernel.shape[:-2]
    if winograd.suits(x, kernel, stride):
        return winograd.convolve(cotangent, kernel[::-1, ::-1].swapaxes(2, 3))
    if _is_narrow(x, kernel, stride) and all(w % 2 for w in window):
        return _by_rows_of_taps(cotangent, kernel[::-1, ::-1].swapaxes(2, 3))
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
    """Computes all phases of the stride in one convolution, so that a narrow layer fills the vector lanes."""
    dims, window = len(taps), kernel.shape[:-2]
    padded = jnp.pad(kernel, [*((a, -(a + w) % stride) for a, w in zip(leads, window, strict=True)), (0, 0), (0, 0)])
    phased = padded.reshape(*(n for t in taps for n in (t, stride)), *kernel.shape[-2:])
    phased = phased.transpose(*range(0, 2 * dims, 2), 2 * dims + 1, *range(1, 2 * dims, 2), 2 * dims)
    phased = jnp.flip(phased, tuple(range(dims))).reshape(*taps, kernel.shape[-1], -1)
    # Folded into the convolution, the transposition can send XLA to a fallback that is twenty times as slow.
    phased, cotangent = map(jax.lax.optimization_barrier, (phased, cotangent))
    return jax.lax.conv_general_dilated(cotangent, phased, [1] * dims, padding, dimension_numbers=_layout(dims))


def _phases_by_tap(
    kernel: Array, cotangent: Array, stride: int, leads: list[int], taps: list[int], padding: list[tuple[int, int]]
) -> Array:
    """Computes the phases of a wide layer with one product per tap, which skips the zeros that would pad them."""
    dims = len(taps)
    views = list(window_views(jnp.pad(cotangent, [(0, 0), *padding, (0, 0)]), taps, [1] * dims))[::-1]
    phases = dict.fromkeys(
        np.ndindex(*[stride] * dims), jnp.zeros((*cotangent.shape[:-1], kernel.shape[-2]), kernel.dtype)
    )
    for offset in np.ndindex(*kernel.shape[:-2]):
        tap, phase = np.divmod(np.add(offset, leads), stride)
        phases[tuple(phase)] += views[np.ravel_multi_index(tuple(tap), taps)] @ kernel[offset].T
    return jnp.concatenate(list(phases.values()), axis=-1)


def _by_rows(a: Array, b: Array) -> Array:
    return jax.lax.dot_general(a.reshape(-1, a.shape[-1]), b.reshape(-1, b.shape[-1]), (((0,), (0,)), ((), ())))


def _sum_of_outer_products(x: Array, cotangent: Array) -> Array:
    """Returns `x.T @ cotangent` over all positions. The barrier keeps XLA from transposing a large operand."""
    return jax.lax.optimization_barrier(_by_rows(cotangent, x)).T


def _kernel_gradient(x: Array, kernel: Array, cotangent: Array, stride: int) -> Array:
    rows, *others = window = kernel.shape[:-2]

    def columns(views: Sequence[Array]) -> Array:
        joined = jnp.concatenate(views, axis=-1)
        return joined.reshape(-1, joined.shape[-1])

    if winograd.suits(x, kernel, stride):
        return winograd.kernel_gradient(x, kernel, cotangent)
    if is_fanning_out(kernel):
        return _by_rows(_padded_patches(x, window, stride), cotangent).reshape(kernel.shape)
    if x.shape[-1] == 1:  # Without their channel axis, the views are copied in long runs.
        views = window_views(materialize(pad_same(x, window)), window, [stride] * len(window))
        return (jnp.stack([view.reshape(-1) for view in views]) @ columns([cotangent])).reshape(kernel.shape)
    if stride > 1:
        return _sum_of_outer_products(_padded_patches(x, window, stride), cotangent).reshape(kernel.shape)
    # Shifting the input along one axis and the cotangent along the other takes 2k copies instead of k².
    across, down, ones = (1, *others), (rows, *[1] * len(others)), [1] * len(window)
    inputs = columns(list(window_views(pad_same(x, across), across, ones)))
    padded = jnp.pad(cotangent, [(0, 0), ((rows - 1) // 2, rows // 2), *[(0, 0)] * (x.ndim - 2)])
    product = _sum_of_outer_products(inputs, columns(list(window_views(padded, down, ones))[::-1]))
    return jnp.moveaxis(product.reshape(*others, x.shape[-1], rows, -1), -2, 0)


convolve_on_cpu.defjvp(_tangent, symbolic_zeros=True)
