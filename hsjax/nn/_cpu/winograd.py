"""Winograd's convolution (Lavin and Gray 2016), for training on a CPU.

A tile of 4 × 4 outputs takes 36 products instead of 144 for a 3 × 3 kernel, and 64 instead of 400 for a 5 × 5 kernel.
The price is a rounding error of about 1e-5 of the largest output.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_TILE = 4
_POINTS = np.array([0, 1, -1, 2, -2, 0.5, -0.5])
_FEWEST_CHANNELS, _SMALLEST_SIDE = 16, 32


def suits(x: Array, kernel: Array, stride: int) -> bool:
    """Tells whether the tiles are faster than a plain convolution, and precise enough."""
    is_large = min(kernel.shape[-2:]) >= _FEWEST_CHANNELS and min(x.shape[1:-1]) >= _SMALLEST_SIDE
    return is_large and stride == 1 and kernel.shape[:-2] in ((3, 3), (5, 5)) and x.dtype == jnp.float32


def convolve(x: Array, kernel: Array) -> Array:
    """Convolves `(batch, height, width, channels)`, padded by half the kernel."""
    of_input, of_kernel, of_output = _transforms(len(kernel))
    tiles = _cut(x, of_input)
    weights = np.kron(of_kernel, of_kernel) @ kernel.reshape(len(kernel) ** 2, -1)
    products = _by_point(tiles) @ weights.reshape(-1, *kernel.shape[2:])
    y = _join(jax.lax.optimization_barrier(products).reshape(*tiles.shape[:-1], -1), of_output.T)
    return y[:, : x.shape[1], : x.shape[2]]


def kernel_gradient(x: Array, kernel: Array, cotangent: Array) -> Array:
    """Returns the kernel's gradient. XLA shares the cotangent's tiles with the convolution that gives the input's."""
    of_input, of_kernel, of_output = _transforms(len(kernel))
    x, channels = _pad_to_tiles(x, 0), x.shape[-1]
    # XLA's fastest product wants the summed axis last in its first factor, and `x` is smaller to turn than its tiles.
    blocks = x.reshape(-1, _TILE, x.shape[2] // _TILE, _TILE, channels).transpose(1, 3, 4, 0, 2)
    blocks = jax.lax.optimization_barrier(blocks.reshape(_TILE**2, channels, -1))
    products = jnp.tensordot(np.kron(of_output, of_output), blocks, 1) @ _by_point(_cut(cotangent, of_input))
    products = jax.lax.optimization_barrier(products).reshape(len(products), -1)
    return (np.kron(of_kernel[:, ::-1], of_kernel[:, ::-1]).T @ products).reshape(kernel.shape)


def _transforms(taps: int) -> list[np.ndarray]:
    """Along one axis, a tile's outputs are `of_output.T @ ((of_kernel @ kernel) * (of_input @ inputs))`.

    This is Toom and Cook's product of polynomials, transposed. They are evaluated at a few points and at infinity.
    """
    size = _TILE + taps - 1

    def powers(count: int) -> np.ndarray:
        return np.vstack([np.vander(_POINTS[: size - 1], count, increasing=True), np.eye(count)[-1]])

    return [matrix.astype(np.float32) for matrix in (np.linalg.inv(powers(size)).T, powers(taps), powers(_TILE))]


def _pad_to_tiles(x: Array, margin: int) -> Array:
    return jnp.pad(x, [(0, 0), *((margin, margin + -size % _TILE) for size in x.shape[1:3]), (0, 0)])


def _by_point(tiles: Array) -> Array:
    return tiles.reshape(len(tiles) ** 2, -1, tiles.shape[-1])


def _cut(x: Array, matrix: np.ndarray) -> Array:
    """Cuts overlapping tiles and transforms each, giving `(points, points, batch, rows, columns, channels)`."""
    size = len(matrix)
    x = jax.lax.optimization_barrier(_pad_to_tiles(x, (size - _TILE) // 2))
    for axis, new_axis in (1, 0), (3, 1):
        span = x.shape[axis] - size + 1
        x = _combine([jax.lax.slice_in_dim(x, i, i + span, _TILE, axis) for i in range(size)], matrix, new_axis)
    return x


def _join(tiles: Array, matrix: np.ndarray) -> Array:
    """Transforms tiles that are laid out as `_cut` gives them, and joins them into a map."""
    for axis, new_axis in (1, 4), (0, 2):
        tiles = _combine(jnp.unstack(tiles, axis=axis), matrix, new_axis)
        tiles = jax.lax.collapse(tiles, new_axis - 1, new_axis + 1)
    return tiles


def _combine(parts: Sequence[Array], matrix: np.ndarray, axis: int) -> Array:
    """Multiplies the stacked parts by a matrix, whose rows become a new axis. A product would need them copied."""
    columns = matrix.T.reshape(len(parts), -1, *[1] * (parts[0].ndim - axis))
    terms = (column * jnp.expand_dims(part, axis) for column, part in zip(columns, parts, strict=True))
    return jax.lax.optimization_barrier(functools.reduce(jnp.add, terms))
