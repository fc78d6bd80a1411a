"""Sample entropy and fuzzy measure entropy (Li et al. 2020, Table A6), in memory linear in the length."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hsjax import signal
from hsjax.errors import InputError
from hsjax.features.cycles import PAPER_ORDER
from hsjax.features.matches import count_matches
from hsjax.signal.arguments import Length, NonNegativeFloat, NonNegativeInt
from hsjax.signal.checking import checked_finite
from hsjax.signal.normalization import safe_divide, safe_sqrt, time_mean
from hsjax.signal.order import largest
from hsjax.signal.padding import as_float, lengths_of, pad_time, zero_padding
from hsjax.signal.plain_calls import bucketed
from hsjax.signal.platforms import map_tiles

NAMES = tuple(
    f"{kind}_{part}" for part in ("one", *PAPER_ORDER) for kind in ("sample_entropy", "fuzzy_measure_entropy")
)

_TILE, _LAGS_PER_PASS = 1024, 32
_SCRAMBLE = np.uint32(2654435761)  # 2³² over the golden ratio.


@checked_finite()
@bucketed(shortest=lambda call: call.order + 2)
@functools.partial(jax.jit, static_argnames="order")
def sample_entropy(
    x: Float[Array, "... time"], *, order: int = 2, tolerance: NonNegativeFloat = 0.2, length: Length = None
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
    count = jnp.vectorize(functools.partial(count_matches, order=order), signature="(t),(),()->(2)")
    counts = count(zero_padding(x, length), lengths_of(x, length)[..., 0], radius[..., 0])
    return jnp.log(counts[..., 0] / counts[..., 1])


@checked_finite()
@bucketed(shortest=lambda call: call.order + 2)
@functools.partial(jax.jit, static_argnames=("order", "max_partners"))
def fuzzy_measure_entropy(
    x: Float[Array, "... time"],
    *,
    order: int = 2,
    tolerance: NonNegativeFloat = 0.2,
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


def _total_similarity(x: Array, length: Array, *, order: int, tolerance: float | Array, partners: int) -> Array:
    """Sums the similarities of pairs of runs, as [order, order + 1] × [local, global]."""
    runs = length - order
    others = jnp.maximum(runs - 1, 1)
    used, size = jnp.minimum(partners, others), min(_TILE, len(x))

    def ring(column: Array) -> Array:
        """Repeats the runs after their end, so that the partners of a tile are a contiguous slice at any lag."""
        return jax.lax.dynamic_update_slice(pad_time(column, 0, len(x) + size), column, (jnp.maximum(runs, 0),))

    def centered(run: list[Array]) -> list[Array]:
        mean = functools.reduce(jnp.add, run) / len(run)
        return [column - mean for column in (run[:1] if len(run) == 2 else run)]  # Those of a pair are opposite.

    columns = [x[k : len(x) - order + k] for k in range(order + 1)]
    kinds = [list(map(ring, kind)) for run in (columns[:-1], columns) for kind in (centered(run), run)]

    def cut(column: Array, start: Array) -> Array:
        return jax.lax.dynamic_slice(column, (start,), (size,), allow_negative_indices=False)

    def tile(number: Array) -> Array:
        start = number * size
        first = (number.astype(jnp.uint32) * _SCRAMBLE % others.astype(jnp.uint32)).astype(int)

        def some_lags(turns: Array) -> Array:
            offsets = start + 1 + (first + (turns * (others / used)).astype(int)) % others
            counted, sums = (turns[:, None] < used) & (start + jnp.arange(size) < runs), []
            for kind, power in zip(kinds, (3, 2, 3, 2), strict=True):
                distance = largest(
                    abs(cut(column, start) - jax.vmap(cut, (None, 0))(column, offsets)) for column in kind
                )
                sums.append(jnp.exp(jnp.where(counted, distance**power * (-1 / tolerance), -1e3)).sum())
            return jnp.stack(sums)

        turns = jnp.arange(-(-min(partners, len(x)) // _LAGS_PER_PASS) * _LAGS_PER_PASS).reshape(-1, _LAGS_PER_PASS)
        one_pass = jax.checkpoint(some_lags)
        if partners < len(x):
            return jax.lax.map(one_pass, turns).sum(axis=0)
        passes = -(-used // _LAGS_PER_PASS)  # The lags beyond the true length are skipped.
        return map_tiles(lambda at: one_pass(turns[at]), passes, capacity=len(turns), at_once=1).sum(axis=0)

    totals = map_tiles(jax.checkpoint(tile), -(-runs // size), capacity=-(-len(x) // size), at_once=8)
    return totals.sum(axis=0).reshape(2, 2)
