"""Explicit-duration Viterbi decoding of states that follow one another in a ring."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hsjax.signal.arguments import Length
from hsjax.signal.checking import checked_finite


@checked_finite("log_emissions", allow_minus_infinity=True)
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
    (n_frames, n_states), longest = log_emissions.shape, log_durations.shape[1]
    frames, length = jnp.arange(n_frames), n_frames if length is None else length
    log_survival = jax.lax.cumlogsumexp(log_durations, axis=1, reverse=True)

    # running[s, d] is the best score of a path that has now spent d + 1 frames in state s, less that run's duration.
    def forward(carry: tuple[Array, Array], step: tuple[Array, Array]) -> tuple[tuple[Array, Array], Any]:
        (running, entering), (t, emission) = carry, step
        running = jnp.concatenate([entering[:, None], running[:, :-1]], axis=1) + emission[:, None]
        cut_off = (jnp.arange(longest) == t) | (t == length - 1)
        ended = running + jnp.where(cut_off, log_survival, log_durations)
        best = ended.max(axis=1)
        top = best.max()  # Taking it out at each step keeps float32 exact enough on long recordings.
        # This is `argmax`, whose reduction of pairs XLA does not vectorise on a CPU.
        runs = jnp.where(ended == best[:, None], jnp.arange(longest), longest - 1).min(axis=1)
        return (running - top, jnp.roll(best - top, 1)), (top, best.argmax(), runs)

    start = jnp.full(log_durations.shape, -jnp.inf, log_emissions.dtype), jnp.zeros(n_states, log_emissions.dtype)
    _, (gains, leaders, run_lengths) = jax.lax.scan(forward, start, (frames, log_emissions))

    def backward(carry: tuple[Array, Array], step: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (state, remaining), (t, leader, runs) = carry, step
        last = t >= length - 1
        state = jnp.where(last, leader, jnp.where(remaining == 0, (state - 1) % n_states, state))
        return (state, jnp.where(last | (remaining == 0), runs[state], remaining - 1)), state

    _, path = jax.lax.scan(backward, (leaders[0], leaders[0]), (frames, leaders, run_lengths), reverse=True)
    return jnp.where(frames < length, path, -1), jnp.where(frames < length, gains, 0).sum()
