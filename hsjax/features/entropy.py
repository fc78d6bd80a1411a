"""Sample entropy and fuzzy measure entropy (Li et al. 2020, Table A6), in memory linear in the length."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hsjax import signal
from hsjax.errors import InputError
from hsjax.features.cycles import PAPER_ORDER
from hsjax.signal.arguments import Length, NonNegativeInt
from hsjax.signal.checking import checked_finite
from hsjax.signal.normalization import safe_divide, safe_sqrt, time_mean
from hsjax.signal.padding import as_float, lengths_of, valid_mask

NAMES = tuple(
    f"{kind}_{part}" for part in ("one", *PAPER_ORDER) for kind in ("sample_entropy", "fuzzy_measure_entropy")
)

_BITS, _WORDS = 32, 128
_TILE = _BITS * _WORDS
_FUZZY_TILE, _LAGS_PER_PASS = 1024, 32
_SCRAMBLE = np.uint32(2654435761)  # 2³² over the golden ratio.


@checked_finite()
@functools.partial(jax.jit, static_argnames="order")
def sample_entropy(
    x: Float[Array, "... time"], *, order: int = 2, tolerance: float = 0.2, length: Length = None
) -> Float[Array, "..."]:
    """Computes `-log(A / B)` exactly, as antropy does (Richman and Moorman 2000).

    `B` counts the pairs of runs of `order` samples that agree within the tolerance, and `A` those that still do one
    sample later. The result is infinite if `A` is 0, NaN if `B` is, and 0 for a constant.

    Args:
        x: Waveforms.
        order: Samples in a run.
        tolerance: In standard deviations of the signal.
        length: True lengths, if `x` is padded.
    """
    _check(x, order)
    x = jax.lax.stop_gradient(as_float(x))
    radius = tolerance * safe_sqrt(time_mean((x - time_mean(x, length)) ** 2, length))
    count = jnp.vectorize(functools.partial(_count_matches, order=order), signature="(t),(),()->(2)")
    counts = count(jnp.where(valid_mask(x, length), x, jnp.inf), lengths_of(x, length)[..., 0], radius[..., 0])
    return jnp.log(counts[..., 0] / counts[..., 1])


@checked_finite()
@functools.partial(jax.jit, static_argnames=("order", "max_partners"))
def fuzzy_measure_entropy(
    x: Float[Array, "... time"],
    *,
    order: int = 2,
    tolerance: float = 0.2,
    max_partners: NonNegativeInt | None = None,
    length: Length = None,
) -> Float[Array, "..."]:
    """Computes the sum of a local and a global fuzzy entropy (Liu et al. 2013).

    The similarity of two runs at Chebyshev distance `d` is `exp(-d³ / tolerance)` once each run's own mean is removed
    (local), and `exp(-d² / tolerance)` otherwise (global).

    Args:
        x: Waveforms. They are standardised first.
        order: Samples in a run.
        tolerance: Width of the similarity.
        max_partners: Compare each run with at most this many others, spread evenly, which makes the time linear and
            the result an estimate. None compares all pairs.
        length: True lengths, if `x` is padded.
    """
    _check(x, order)
    total = functools.partial(_total_similarity, order=order, tolerance=tolerance, partners=max_partners or x.shape[-1])
    sums = jnp.vectorize(total, signature="(t),()->(2,2)")(
        signal.standardize(x, length=length), lengths_of(x, length)[..., 0]
    )
    quotient = safe_divide(sums[..., 0, :], sums[..., 1, :])
    return jnp.log(jnp.where(quotient > 0, quotient, 1)).sum(axis=-1)


def _check(x: Array, order: int) -> None:
    if not 1 <= order < x.shape[-1] - 1:
        raise InputError(f"order must be at least 1 and leave two runs in {x.shape[-1]} samples, got {order}")


def _count_matches(x: Array, length: Array, radius: Array, *, order: int) -> Array:
    """Counts ordered pairs of matching runs of `order` and `order + 1` samples, 32 pairs per integer operation.

    Within a tile of columns, the samples near a value are a range of the sorted tile, so their bit mask is the
    difference of two rows of a table of prefixes. Bit b of word w stands for sample `b * _WORDS + w`, so moving on by
    one sample is moving on by one word.
    """
    runs, span = length - order, _TILE + order
    tiles = -(-runs // _TILE)
    x = jnp.pad(x, (0, -len(x) % _TILE + order), constant_values=jnp.inf)
    sample = _WORDS * np.arange(_BITS)[:, None] + np.arange(_WORDS + order)
    bit = np.uint32(1) << np.arange(_BITS, dtype=np.uint32)

    def column_tile(column: Array, totals: Array) -> Array:
        ordered, origin = jax.lax.sort_key_val(jax.lax.dynamic_slice(x, (column * _TILE,), (span,)), jnp.arange(span))
        rank = jnp.zeros(span, int).at[origin].set(jnp.arange(span))[sample]
        below = jnp.arange(span + 1)[:, None]
        prefixes = functools.reduce(
            jnp.bitwise_or, (jnp.where(rank[b] < below, bit[b], np.uint32(0)) for b in range(_BITS))
        )
        is_run = (bit[:, None] * (column * _TILE + sample[:, :_WORDS] < runs)).sum(axis=0, dtype=jnp.uint32)

        def row_tile(row: Array, totals: Array) -> Array:
            values = jax.lax.dynamic_slice(x, (row * _TILE,), (span,))
            low, high = (
                _count_below(ordered, values - radius, jnp.less),
                _count_below(ordered, values + radius, jnp.less_equal),
            )
            # The condition always holds. Without it XLA fuses the gathers into the counting, ten times as slowly.
            near = jax.lax.cond(row < tiles, lambda: _rows(prefixes, low) ^ _rows(prefixes, high), lambda: prefixes[1:])
            shifted = [near[k : k + _TILE, k : k + _WORDS] for k in range(order + 1)]
            shorter = functools.reduce(jnp.bitwise_and, shifted[:-1], is_run)
            # Both counts of a row fit into one word, which halves the additions.
            packed = (jax.lax.population_count(shorter) << 16 | jax.lax.population_count(shorter & shifted[-1])).sum(
                axis=1
            )
            packed = jnp.where(row * _TILE + jnp.arange(_TILE) < runs, packed, np.uint32(0))
            counts = jnp.stack([(packed >> 16).sum(), (packed & 0xFFFF).sum()]).astype(jnp.float32)
            return totals + jnp.where(row == column, counts - jnp.minimum(runs - row * _TILE, _TILE), 2 * counts)

        return totals + jax.lax.fori_loop(column, tiles, row_tile, jnp.zeros(2, jnp.float32))

    return jax.lax.fori_loop(0, tiles, column_tile, jnp.zeros(2, jnp.float32))


def _rows(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _count_below(ordered: Array, values: Array, compare: Callable[[Array, Array], Array]) -> Array:
    """A binary search without branches."""
    steps = len(ordered).bit_length()
    padded, count = (
        jnp.pad(ordered, (0, (1 << steps) - len(ordered)), constant_values=jnp.nan),
        jnp.zeros(values.shape, int),
    )
    for step in reversed(range(steps)):
        count += jnp.where(compare(_rows(padded, count + (1 << step) - 1), values), 1 << step, 0)
    return count


def _total_similarity(x: Array, length: Array, *, order: int, tolerance: float, partners: int) -> Array:
    """Sums the similarities of pairs of runs, as [order, order + 1] × [local, global]."""
    runs = length - order
    others = jnp.maximum(runs - 1, 1)
    used, size = jnp.minimum(partners, others), min(_FUZZY_TILE, len(x))
    # The runs form a ring, so that the partners of a tile of runs are a contiguous slice at any lag.
    ring = [x[jnp.arange(2 * len(x) + size) % jnp.maximum(runs, 1) + k] for k in range(order + 1)]

    def tile(start: Array) -> Array:
        own = [jax.lax.dynamic_slice(column, (start,), (size,)) for column in ring]
        first = ((start // size).astype(jnp.uint32) * _SCRAMBLE % others.astype(jnp.uint32)).astype(int)

        def some_lags(turns: Array) -> Array:
            offsets = start + 1 + (first + (turns * (others / used)).astype(int)) % others
            theirs = jax.vmap(lambda at: [jax.lax.dynamic_slice(column, (at,), (size,)) for column in ring])(offsets)
            gaps = [mine - other for mine, other in zip(own, theirs, strict=True)]
            distances = []
            for run in gaps[:-1], gaps:
                top, bottom, mean = (
                    functools.reduce(jnp.maximum, run),
                    functools.reduce(jnp.minimum, run),
                    sum(run) / len(run),
                )
                distances += [jnp.maximum(top - mean, mean - bottom) ** 3, jnp.maximum(top, -bottom) ** 2]
            counted = (turns[:, None] < used) & (start + jnp.arange(size) < runs)
            return jnp.stack([jnp.exp(jnp.where(counted, d * (-1 / tolerance), -1e3)).sum() for d in distances])

        turns = jnp.arange(-(-min(partners, len(x)) // _LAGS_PER_PASS) * _LAGS_PER_PASS).reshape(-1, _LAGS_PER_PASS)
        return jax.lax.map(jax.checkpoint(some_lags), turns).sum(axis=0)

    def unless_padding(start: Array) -> Array:
        return jax.lax.cond(start < runs, jax.checkpoint(tile), lambda _: jnp.zeros(4, x.dtype), start)

    return jax.lax.map(unless_padding, jnp.arange(0, len(x), size)).sum(axis=0).reshape(2, 2)
