"""A convolution and its gradients, in the forms that XLA runs fastest on a CPU."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hsjax.nn._cpu import winograd
from hsjax.nn._cpu.windows import pad_same, window_views
from hsjax.signal.fusion_barriers import materialize
from hsjax.signal.numerics import standard_numerics

_NARROW, _WIDE, _FEW_TAPS = 8, 64, 9


def _layout(dims: int) -> tuple[str, str, str]:
    space = "DHW"[-dims:]
    return f"N{space}C", f"{space}IO", f"N{space}C"


def convolve(x: Array, kernel: Array, stride: int) -> Array:
    """XLA's own, padded by half the kernel."""
    padding = [(w // 2, (w - 1) // 2) for w in kernel.shape[:-2]]
    return jax.lax.conv_general_dilated(
        x, kernel, [stride] * len(padding), padding, dimension_numbers=_layout(len(padding))
    )


def is_fanning_out(kernel: Array) -> bool:
    """With so few inputs, the usual product for the kernel's gradient leaves most vector lanes empty."""
    return 1 < kernel.shape[-2] <= _NARROW and kernel.shape[-1] >= _WIDE


def _is_wide_and_strided(kernel: Array, stride: int) -> bool:
    """Such a convolution's patches cost little beside its products, and XLA threads a product but no convolution."""
    return stride > 1 and kernel.shape[-2] >= _WIDE


def _is_narrow(x: Array, kernel: Array, stride: int) -> bool:
    """With few channels, or a map smaller than the kernel, XLA's own is up to five times as slow."""
    if stride > 1 or kernel.ndim != 4 or kernel.shape[-2] == 1:
        return False
    return max(kernel.shape[-2:]) <= _NARROW or math.prod(x.shape[1:-1]) < math.prod(kernel.shape[:-2])


def _by_rows_of_taps(x: Array, kernel: Array) -> Array:
    """One product takes the neighbours across, for each row of the kernel. The rows are then shifted and added."""
    rows, columns, _, features = kernel.shape
    inputs = jnp.concatenate(list(window_views(pad_same(x, (1, columns)), (1, columns), (1, 1))), axis=-1)
    weights = jnp.moveaxis(kernel, 0, 2).reshape(inputs.shape[-1], -1)
    products = (inputs.reshape(-1, inputs.shape[-1]) @ weights).reshape(*x.shape[:-1], -1)
    views = window_views(pad_same(products, (rows, 1)), (rows, 1), (1, 1))
    return functools.reduce(jnp.add, (view[..., i * features : (i + 1) * features] for i, view in enumerate(views)))


def _patches(x: Array, window: Sequence[int], stride: int) -> Array:
    return jnp.concatenate(list(window_views(pad_same(x, window), window, [stride] * len(window))), axis=-1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def convolve_on_cpu(x: Array, kernel: Array, stride: int) -> Array:
    """Equals `convolve`."""
    if _is_wide_and_strided(kernel, stride):
        return _patches(x, kernel.shape[:-2], stride) @ kernel.reshape(-1, kernel.shape[-1])
    if kernel.shape[-2] == 1 and kernel[..., 0].size <= _FEW_TAPS:  # XLA's own is up to ten times as slow here.
        views = window_views(materialize(pad_same(x, kernel.shape[:-2])), kernel.shape[:-2], [stride] * (x.ndim - 2))
        return functools.reduce(jnp.add, map(jnp.multiply, views, kernel.reshape(-1, kernel.shape[-1])))
    return _by_rows_of_taps(x, kernel) if _is_narrow(x, kernel, stride) else convolve(x, kernel, stride)


@standard_numerics()
def _tangent(stride: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Each term is the transpose of a fast gradient, which reverse mode then transposes back."""
    x, kernel = primals
    y = winograd.convolve(x, kernel) if winograd.suits(x, kernel, stride) else convolve_on_cpu(x, kernel, stride)
    terms = [
        jax.linear_transpose(functools.partial(gradient, x, kernel, stride=stride), y)(tangent)[0]
        for gradient, tangent in zip((_input_gradient, _kernel_gradient), tangents, strict=True)
        if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
    ]
    return y, functools.reduce(jnp.add, terms)


def _input_gradient(x: Array, kernel: Array, cotangent: Array, stride: int) -> Array:
    """Each phase of the stride is an unstrided convolution of the cotangent. Their outputs are then interleaved."""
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
    """Side by side in one convolution, the phases of a narrow layer fill the vector lanes."""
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


def _by_rows(a: Array, b: Array) -> Array:
    return jax.lax.dot_general(a.reshape(-1, a.shape[-1]), b.reshape(-1, b.shape[-1]), (((0,), (0,)), ((), ())))


def _sum_of_outer_products(x: Array, cotangent: Array) -> Array:
    """The barrier keeps XLA from folding the small result's transposition into a copy of a large operand."""
    return jax.lax.optimization_barrier(_by_rows(cotangent, x)).T


def _kernel_gradient(x: Array, kernel: Array, cotangent: Array, stride: int) -> Array:
    rows, *others = window = kernel.shape[:-2]

    def columns(views: Sequence[Array]) -> Array:
        joined = jnp.concatenate(views, axis=-1)
        return joined.reshape(-1, joined.shape[-1])

    if winograd.suits(x, kernel, stride):
        return winograd.kernel_gradient(x, kernel, cotangent)
    if is_fanning_out(kernel):
        return _by_rows(_patches(x, window, stride), cotangent).reshape(kernel.shape)
    if x.shape[-1] == 1:  # Without their channel axis, the views are copied in long runs.
        views = window_views(materialize(pad_same(x, window)), window, [stride] * len(window))
        return (jnp.stack([view.reshape(-1) for view in views]) @ columns([cotangent])).reshape(kernel.shape)
    if stride > 1:
        return _sum_of_outer_products(_patches(x, window, stride), cotangent).reshape(kernel.shape)
    # Shifting the input along one axis and the cotangent along the other takes 2k copies instead of k².
    across, down, ones = (1, *others), (rows, *[1] * len(others)), [1] * len(window)
    inputs = columns(list(window_views(pad_same(x, across), across, ones)))
    padded = jnp.pad(cotangent, [(0, 0), ((rows - 1) // 2, rows // 2), *[(0, 0)] * (x.ndim - 2)])
    product = _sum_of_outer_products(inputs, columns(list(window_views(padded, down, ones))[::-1]))
    return jnp.moveaxis(product.reshape(*others, x.shape[-1], rows, -1), -2, 0)


convolve_on_cpu.defjvp(_tangent, symbolic_zeros=True)
