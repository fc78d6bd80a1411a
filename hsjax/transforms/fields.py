"""Gramian angular fields and the Markov transition field (Wang and Oates 2015), as pyts computes them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hsjax.errors import InputError
from hsjax.signal.checking import checked, checked_finite
from hsjax.signal.normalization import minmax_normalize, safe_sqrt
from hsjax.signal.order import order_statistics
from hsjax.signal.padding import as_float

_einsum = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)


@checked
def gasf(x: Float[Array, "... time"], *, size: int) -> Float[Array, "... size size"]:
    """Computes `cos(φi + φj)`, where `cos φ` is the signal averaged to `size` points and scaled to [-1, 1]."""
    cos, sin = _polar(x, size)
    return _outer(cos, cos) - _outer(sin, sin)


@checked
def gadf(x: Float[Array, "... time"], *, size: int, cosine: bool = False) -> Float[Array, "... size size"]:
    """Computes `sin(φi - φj)`, with the angles of `gasf`.

    Args:
        x: Waveforms.
        size: Side of the image.
        cosine: Computes `cos(φi - φj)` instead, as eq. 2 of Xiong et al. prints it.
    """
    cos, sin = _polar(x, size)
    return _outer(cos, cos) + _outer(sin, sin) if cosine else _outer(sin, cos) - _outer(cos, sin)


@checked_finite()
def mtf(x: Float[Array, "... time"], *, size: int, n_bins: int = 8) -> Float[Array, "... size size"]:
    """Computes the probability of a step from the quantile bin at one time to that at another, averaged to `size`².

    The time × time field is never formed: its block means are `H P Hᵀ`, for the segments' histograms `H` and the
    transition matrix `P`.
    """
    if n_bins < 2:
        raise InputError(f"n_bins must be at least 2, got {n_bins}")
    x = as_float(x)
    # A sample exceeds an interpolated quantile exactly when it exceeds the order statistic below it.
    edges = order_statistics(x, np.arange(1, n_bins) * (x.shape[-1] - 1) // n_bins)
    bins = (x[..., None, :] > edges[..., None]).sum(axis=-2)
    members = jax.nn.one_hot(bins, n_bins, axis=-2, dtype=x.dtype)
    counts = _einsum("...at,...bt->...ab", members[..., :-1], members[..., 1:])
    transitions = counts / jnp.maximum(counts.sum(axis=-1, keepdims=True), 1)
    histograms = _segment_means(members, size)
    return _einsum("...ai,...ab,...bj->...ij", histograms, transitions, histograms)


def _segment_means(x: Array, size: int) -> Array:
    time = x.shape[-1]
    if not 1 <= size <= time:
        raise InputError(f"size must lie between 1 and the signal's {time} samples, got {size}")
    if time % size == 0:
        return x.reshape(*x.shape[:-1], size, -1).mean(axis=-1)
    bounds = np.linspace(0, time, size + 1).astype(int)
    widths = np.diff(bounds)[:, None]
    offsets = np.arange(widths.max())
    segments = x[..., np.minimum(bounds[:-1, None] + offsets, time - 1)]
    return (segments * ((offsets < widths) / widths).astype(x.dtype)).sum(axis=-1)


def _polar(x: Array, size: int) -> tuple[Array, Array]:
    x = as_float(x)
    cos = minmax_normalize(_segment_means(x - x[..., :1], size)[..., None, :])[..., 0, :]
    # pyts maps a constant signal to the bottom of the range.
    cos = jnp.where((cos == 0).all(axis=-1, keepdims=True), -1, cos)
    # The square root would turn a rounding error of 1e-7 at the extremes into 4e-4.
    extreme = (cos == cos.max(axis=-1, keepdims=True)) | (cos == cos.min(axis=-1, keepdims=True))
    return cos, safe_sqrt(jnp.where(extreme, 0, (1 - cos) * (1 + cos)))


def _outer(rows: Array, columns: Array) -> Array:
    return rows[..., :, None] * columns[..., None, :]
