"""Gramian angular fields and the Markov transition field (Wang and Oates 2015), as pyts computes them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hsjax.errors import InputError
from hsjax.signal.arguments import Length
from hsjax.signal.checking import checked, checked_finite
from hsjax.signal.normalization import minmax_normalize, safe_sqrt
from hsjax.signal.order import order_statistics
from hsjax.signal.padding import as_float, lengths_of, valid_mask, zero_padding
from hsjax.signal.plain_calls import bucketed
from hsjax.transforms.piecewise import check_size, segment_means

_einsum = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)


@checked
@bucketed(shortest=lambda call: call.size)
def gasf(x: Float[Array, "... time"], *, size: int, length: Length = None) -> Float[Array, "... size size"]:
    """Computes `cos(φi + φj)`, where `cos φ` is the signal averaged to `size` points and scaled to [-1, 1]."""
    cos, sin = _polar(x, size, length)
    return _outer(cos, cos) - _outer(sin, sin)


@checked
@bucketed(shortest=lambda call: call.size)
def gadf(
    x: Float[Array, "... time"], *, size: int, cosine: bool = False, length: Length = None
) -> Float[Array, "... size size"]:
    """Computes `sin(φi - φj)`, with the angles of `gasf`.

    Args:
        x: Waveforms.
        size: Side of the image.
        cosine: Computes `cos(φi - φj)` instead, as eq. 2 of Xiong et al. prints it.
        length: True lengths, if `x` is padded. One below `size` is refused, or gives NaN if it is traced.
    """
    cos, sin = _polar(x, size, length)
    return _outer(cos, cos) + _outer(sin, sin) if cosine else _outer(sin, cos) - _outer(cos, sin)


@checked_finite()
@bucketed(shortest=lambda call: call.size)
def mtf(
    x: Float[Array, "... time"], *, size: int, n_bins: int = 8, length: Length = None
) -> Float[Array, "... size size"]:
    """Computes the probability of a step from the quantile bin at one time to that at another, averaged to `size`².

    The time × time field is never formed: its block means are `H P Hᵀ`, for the segments' histograms `H` and the
    transition matrix `P`.
    """
    check_size(x, size, length)
    if n_bins < 2:
        raise InputError(f"n_bins must be at least 2, got {n_bins}")
    x = as_float(x)
    # A sample exceeds an interpolated quantile exactly when it exceeds the order statistic below it.
    whole, rest = divmod((x.shape[-1] if length is None else lengths_of(x, length)) - 1, n_bins)
    ranks = np.arange(1, n_bins) * whole + np.arange(1, n_bins) * rest // n_bins
    edges = order_statistics(x if length is None else jnp.where(valid_mask(x, length), x, jnp.inf), ranks)
    bins = (x[..., None, :] > edges[..., None]).sum(axis=-2)
    length = None if length is None else lengths_of(x, length)
    members = zero_padding(jax.nn.one_hot(bins, n_bins, axis=-2, dtype=x.dtype), length)
    counts = _einsum("...at,...bt->...ab", members[..., :-1], members[..., 1:])
    transitions = counts / jnp.maximum(counts.sum(axis=-1, keepdims=True), 1)
    histograms = segment_means(members, size, length)
    return _einsum("...ai,...ab,...bj->...ij", histograms, transitions, histograms)


def _polar(x: Array, size: int, length: Length) -> tuple[Array, Array]:
    check_size(x, size, length)
    x = as_float(x)
    cos = minmax_normalize(segment_means(x - x[..., :1], size, length)[..., None, :])[..., 0, :]
    # pyts maps a constant signal to the bottom of the range.
    cos = jnp.where((cos == 0).all(axis=-1, keepdims=True), -1, cos)
    # The square root would turn a rounding error of 1e-7 at the extremes into 4e-4.
    extreme = (cos == cos.max(axis=-1, keepdims=True)) | (cos == cos.min(axis=-1, keepdims=True))
    return cos, safe_sqrt(jnp.where(extreme, 0, (1 - cos) * (1 + cos)))


def _outer(rows: Array, columns: Array) -> Array:
    return rows[..., :, None] * columns[..., None, :]
