"""The cardiac cycle and the systolic interval, from an envelope's autocorrelation."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hsjax import signal
from hsjax.segmentation.envelopes import FRAME_RATE
from hsjax.signal.arguments import FrameCount
from hsjax.signal.checking import checked_finite
from hsjax.signal.padding import pad_time
from hsjax.signal.plain_calls import bucketed

SHORTEST_CYCLE, LONGEST_CYCLE = 0.3, 2.0  # 200 and 30 beats per minute.
_LAGS = round(LONGEST_CYCLE * FRAME_RATE) + 4
_SECONDS = np.arange(1, _LAGS - 1) / FRAME_RATE
_PEAKS = 3
_FALLBACK_CYCLES = (0.8, 0.55, 1.2)


def autocorrelation(envelope: Float[Array, " frames"], n_frames: int | Array) -> Float[Array, " lags"]:
    """Correlates a standardised envelope with itself, at lags up to the longest cycle (Wang et al. 2023, eq. 1)."""
    centered = signal.standardize(envelope, length=n_frames)
    products = jnp.correlate(pad_time(centered, 0, _LAGS - 1), centered, precision=jax.lax.Precision.HIGHEST)
    return products / jnp.maximum(n_frames, 1)


def candidate_cycles(envelope: Float[Array, " frames"], n_frames: int | Array) -> Float[Array, " 4"]:
    """Proposes cycle lengths in seconds, the strongest first.

    The highest peak alone is often a multiple of the cycle, or the gap from S1 to S2, so a decoder compares several.
    A clip too short to show a repeat gets ordinary rates.
    """
    correlation = autocorrelation(envelope, n_frames)
    before, here, after = correlation[:-2], correlation[1:-1], correlation[2:]
    is_peak = (here > before) & (here >= after) & (_SECONDS >= SHORTEST_CYCLE - 1 / FRAME_RATE)
    heights, best = jax.lax.top_k(jnp.where(is_peak, here, 0), _PEAKS)
    between_frames = jnp.where(is_peak, (before - after) / (2 * jnp.minimum(before - 2 * here + after, -1e-9)), 0)
    cycles = jnp.where(heights > 1e-4, (_SECONDS + between_frames / FRAME_RATE)[best], jnp.array(_FALLBACK_CYCLES))
    return jnp.clip(jnp.append(cycles, cycles[0] / 2), SHORTEST_CYCLE, LONGEST_CYCLE)


@checked_finite("envelope")
@bucketed()
def candidate_rhythms(envelope: Float[Array, " frames"], n_frames: FrameCount) -> tuple[Array, Array]:
    """Pairs each of the `candidate_cycles` with two S1-to-S2 intervals: the measured one, and the usual one."""
    cycles, here = candidate_cycles(envelope, n_frames), autocorrelation(envelope, n_frames)[1:-1]
    earliest, latest = jnp.minimum(0.2, 0.4 * cycles), jnp.minimum(0.5, cycles / 2 + 0.5 / FRAME_RATE)
    in_range = (earliest[:, None] <= _SECONDS) & (latest[:, None] >= _SECONDS)
    measured = jnp.asarray(_SECONDS)[jnp.where(in_range, here, -jnp.inf).argmax(axis=1)]
    usual = jnp.minimum(0.35 * cycles**0.6, 0.55 * cycles)
    return jnp.tile(cycles, 2), jnp.concatenate([measured, usual])
