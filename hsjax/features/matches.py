"""Counting the pairs of runs that agree within a radius, 32 pairs per integer operation.

Within a tile of columns, the set of samples near a value changes only where the value passes an end of some sample's
interval. A table holds that set, as a bit mask, for each gap between the sorted ends. Bit b of word w stands for sample
`b * _WORDS + w`, so moving on by one sample is moving on by one word.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hsjax.signal.order import ordered_bits
from hsjax.signal.platforms import map_tiles

_BITS, _WORDS = 32, 48  # The table then fits a core's own cache.
_TILE = _BITS * _WORDS
_BLOCK = 64
_LARGEST_KEY = np.iinfo(np.int32).max


def count_matches(x: Float[Array, " time"], length: Array, radius: Array, *, order: int) -> Float[Array, " 2"]:
    """Counts the ordered pairs of different runs that match, for runs of `order` and of `order + 1` samples."""
    runs, span, capacity = length - order, _TILE + order, -(-(len(x) - order) // _TILE)
    x = jnp.pad(x, (0, capacity * _TILE + order - len(x)))
    sample = _WORDS * np.arange(_BITS)[:, None] + np.arange(_WORDS + order)
    bit = np.uint32(1) << np.arange(_BITS, dtype=np.uint32)[:, None]

    def column_tile(column: Array) -> Array:
        values = jax.lax.dynamic_slice(x, (column * _TILE,), (span,))
        ends = jnp.stack([_key(values - radius), _key(values + radius) + 1])
        spare = (1 << ends.size.bit_length()) - ends.size
        ordered = jnp.pad(jax.lax.sort(ends.ravel(), is_stable=False), (0, spare), constant_values=_LARGEST_KEY)
        # A sample's bit is added at one end of its interval, and taken away at the other.
        changes = jnp.zeros((ends.size // _BLOCK * _BLOCK + _BLOCK, _WORDS + order), jnp.uint32)
        places = _count_up_to(ordered, ends)[:, sample], np.arange(_WORDS + order)
        table = _running_sums(changes.at[places].add(np.stack([bit, -bit]), mode="promise_in_bounds"))
        is_run = jnp.where(column * _TILE + sample[:, :_WORDS] < runs, bit, 0).sum(axis=0, dtype=jnp.uint32)

        def row_tile(row: Array) -> Array:
            gaps = _count_up_to(ordered, _key(jax.lax.dynamic_slice(x, (row * _TILE,), (span,))))
            first = jnp.where(row * _TILE + jnp.arange(_TILE) < runs, gaps[:_TILE], 0)  # Nothing is near gap 0.
            near = [_rows(table, gaps[k : k + _TILE] if k else first)[:, k : k + _WORDS] for k in range(order + 1)]
            shorter = functools.reduce(jnp.bitwise_and, near[:-1], is_run)
            # Reduced together, the two counts take one pass that stores nothing.
            pairs = tuple(map(jax.lax.population_count, (shorter, shorter & near[-1])))
            sums = jax.lax.reduce(pairs, (np.uint32(0),) * 2, lambda a, b: (a[0] + b[0], a[1] + b[1]), (0, 1))
            counts = jnp.stack(sums).astype(jnp.float32)
            return jnp.where(row == column, counts - jnp.minimum(runs - row * _TILE, _TILE), 2 * counts)

        return map_tiles(row_tile, column + 1, capacity=capacity, at_once=32).sum(axis=0)

    return map_tiles(column_tile, -(-runs // _TILE), capacity=capacity, at_once=1).sum(axis=0)


def _key(x: Array) -> Array:
    """Maps floats to integers in the same order, which sort several times as fast. Both zeros map to 0."""
    return jnp.where(x == 0, 0, ordered_bits(x))


def _rows(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _count_up_to(ordered: Array, keys: Array) -> Array:
    """Counts the values up to each key, by a binary search without branches. `ordered` is padded to a power of two.

    On a CPU, the loop keeps XLA from repeating it for each word of the table.
    """
    steps = len(ordered).bit_length() - 1

    def halve(count: Array, step: Array) -> tuple[Array, None]:
        return jnp.where(_rows(ordered, count + step - 1) <= keys, count + step, count), None

    def search(unroll: bool) -> Array:
        return jax.lax.scan(halve, jnp.zeros(keys.shape, int), 1 << jnp.arange(steps)[::-1], unroll=unroll)[0]

    return jax.lax.platform_dependent(cpu=lambda: search(False), default=lambda: search(True))


def _running_sums(table: Array) -> Array:
    """Returns `cumsum` down a whole number of blocks of rows. On a CPU, adding in place is 20 times as fast."""

    def along_axis_1(x: Array) -> Array:
        def add_previous(i: Array, x: Array) -> Array:
            previous, here = (jax.lax.dynamic_index_in_dim(x, at, axis=1) for at in (i - 1, i))
            return jax.lax.dynamic_update_index_in_dim(x, previous + here, i, axis=1)

        return jax.lax.fori_loop(1, x.shape[1], add_previous, x)

    def in_place(table: Array) -> Array:
        within = along_axis_1(table.reshape(-1, _BLOCK, table.shape[1]))
        totals = within[None, :, -1]
        return (within + (along_axis_1(totals) - totals).swapaxes(0, 1)).reshape(table.shape)

    return jax.lax.platform_dependent(table, cpu=in_place, default=functools.partial(jnp.cumsum, axis=0))
