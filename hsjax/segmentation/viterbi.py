"""Explicit-duration Viterbi decoding of states that follow one another in a ring."""

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hsjax.signal.arguments import Length
from hsjax.signal.checking import checked_finite
from hsjax.signal.order import largest
from hsjax.signal.plain_calls import bucketed

_SLICES = 10


@checked_finite("log_emissions", allow_minus_infinity=True)
@bucketed()
def viterbi(
    log_emissions: Float[Array, "frames states"],
    log_durations: Float[Array, "states durations"],
    *,
    length: Length = None,
) -> tuple[Int[Array, " frames"], Float[Array, ""]]:
    """Finds the likeliest path of a hidden semi-Markov model (Wang et al. 2023, eq. 2-4).

    A recording starts and ends anywhere, so its first and last runs are scored by the probability of lasting at least
    as long as they do.

    Args:
        log_emissions: The log likelihood of each frame under each state.
        log_durations: The log probability that each state lasts 1, 2, ... frames.
        length: The number of frames that are not padding.

    Returns:
        The state of each frame, -1 in the padding; and the path's log probability.
    """
    chex.assert_rank([log_emissions, log_durations], 2)
    chex.assert_equal(log_emissions.shape[1], log_durations.shape[0])
    length = len(log_emissions) if length is None else length
    path, _, score = best_path(log_emissions, log_durations[None], length)
    return path, score


@jax.jit
def best_path(
    log_emissions: Float[Array, "frames states"],
    log_durations: Float[Array, "candidates states durations"],
    length: int | Array,
) -> tuple[Int[Array, " frames"], Array, Array]:
    """As `viterbi`, under several candidate durations. Returns the likeliest path, its candidate, and its score."""
    frames = jnp.arange(len(log_emissions))
    log_survival = jax.lax.cumlogsumexp(log_durations, axis=2, reverse=True)
    scores = _forward(log_emissions, log_durations.T, log_survival.T, length)
    totals = jnp.where(frames[:, None] < length, scores.max(axis=1), 0).sum(axis=0)
    candidate, last = totals.argmax(), jnp.maximum(length - 1, 0)
    scores = scores[..., candidate]
    run_lengths = _run_lengths(scores, log_emissions, log_durations[candidate], log_survival[candidate], length)
    path = _trace_back(run_lengths, last, scores[last].argmax())
    return jnp.where(frames < length, path, -1), candidate, totals[candidate]


def _forward(
    log_emissions: Array, log_durations: Array, log_survival: Array, length: int | Array
) -> Float[Array, "frames states candidates"]:
    """Scores the best path whose run of each state ends at each frame, less the best score of the frame before.

    Taking that out at each step keeps float32 exact enough on long recordings.
    """
    ages = jnp.arange(len(log_durations))[:, None, None]

    # running[d, s] is the best score of a path that has now spent d + 1 frames in state s, less that run's duration.
    def step(carry: tuple[Array, Array], frame: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (running, entering), (t, emission) = carry, frame
        running = jnp.concatenate([entering[None], running[:-1]]) + emission[:, None]
        best = _maximum(running + jnp.where((ages == t) | (t == length - 1), log_survival, log_durations))
        top = best.max(axis=0)
        return (running - top, jnp.roll(best - top, 1, axis=0)), best

    blank = jnp.zeros(log_durations.shape, log_emissions.dtype)
    return jax.lax.scan(step, (blank - jnp.inf, blank[0]), (jnp.arange(len(log_emissions)), log_emissions))[1]


def _maximum(x: Array) -> Array:
    """Reduces the first axis. A CPU is five times as fast slice by slice, because XLA vectorises only that."""
    if len(x) % _SLICES or len(x) > _SLICES**2:
        return x.max(axis=0)
    return largest(largest(x.reshape(_SLICES, -1, *x.shape[1:])))


def _run_lengths(
    scores: Array, log_emissions: Array, log_durations: Array, log_survival: Array, length: int | Array
) -> Int[Array, "frames states"]:
    """Finds the runs behind one candidate's scores, by repeating the sums of `_forward` for all frames at once."""
    t, top, emissions = jnp.arange(len(scores)), scores.max(axis=1), log_emissions.T

    def delayed(x: Array, first: float) -> Array:
        return jnp.concatenate([jnp.full_like(x[:, :1], first), x[:, :-1]], axis=1)

    def step(age: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        running, best, lengths = carry
        is_cut_off = (t == age) | (t == length - 1)
        ended = running + jnp.where(is_cut_off, log_survival[:, age, None], log_durations[:, age, None])
        older = delayed(running - top, -jnp.inf) + emissions
        return older, largest([best, ended]), jnp.where(ended > best, age + 1, lengths)

    running = delayed(jnp.roll(scores.T - top, 1, axis=0), 0) + emissions
    start = running, jnp.full_like(running, -jnp.inf), jnp.ones(running.shape, int)
    return jax.lax.fori_loop(0, log_durations.shape[1], step, start)[2].T


def _trace_back(run_lengths: Int[Array, "frames states"], last: Array, state: Array) -> Int[Array, " frames"]:
    """Follows the runs back from the one that ends at `last` in `state`, in steps that double their reach."""
    n_frames, n_states = run_lengths.shape
    frames = jnp.arange(n_frames)
    # The end of a run is numbered (frame + 1) * n_states + state. Number 0 lies before the start, and leads to itself.
    earlier = jnp.maximum(frames[:, None] + 1 - run_lengths, 0) * n_states + (jnp.arange(n_states) - 1) % n_states

    def double(bit: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        ends, jump = carry
        return jnp.where(frames >> bit & 1, jump[ends], ends), jump[jump]

    start = jnp.full(n_frames, (last + 1) * n_states + state), jnp.pad(earlier.ravel(), (n_states, 0))
    ends = jax.lax.fori_loop(0, n_frames.bit_length(), double, start)[0] // n_states
    later_runs = jnp.searchsorted(-ends, -frames) - 1
    return (state - later_runs) % n_states
