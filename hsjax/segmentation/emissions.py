"""Logistic-regression emissions, and their fitting."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hsjax import signal
from hsjax.signal.arguments import FrameCount, NonNegativeInt
from hsjax.signal.checking import checked
from hsjax.signal.normalization import time_mean
from hsjax.signal.padding import pad_time
from hsjax.signal.plain_calls import bucketed

N_STATES = 4
_EVIDENCE_PER_FRAME = 0.5  # Neighbouring frames share their context, so they are not independent evidence.
_matmul = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)


class Segmenter(NamedTuple):
    """All that a segmenter learns: a multinomial logistic regression from `observations` to the four states."""

    weights: Float[Array, "context curves 4"]
    bias: Float[Array, " 4"]


@checked
@bucketed()
def observations(
    envelopes: Float[Array, "4 frames"], n_frames: FrameCount, *, context: NonNegativeInt
) -> Float[Array, "frames 2*context+1 8"]:
    """Standardises the envelopes and their logs, and gives each frame its `context` neighbours on either side.

    One frame cannot tell S1 from S2. Their shapes can, and at fast rates the durations do not.
    """
    relative = envelopes / jnp.maximum(time_mean(envelopes, n_frames), 1e-12)
    curves = signal.standardize(jnp.concatenate([relative, jnp.log(relative + 0.01)]), length=n_frames)
    return signal.frame(pad_time(curves, context, context), frame_length=2 * context + 1, hop_length=1).transpose(
        1, 2, 0
    )


def log_emissions(
    segmenter: Segmenter, envelopes: Float[Array, "4 frames"], n_frames: int | Array
) -> Float[Array, "frames 4"]:
    """Returns each frame's log likelihood under each state, up to a constant per frame."""
    seen = observations(envelopes, n_frames, context=len(segmenter.weights) // 2)
    logits = _matmul(seen.reshape(len(seen), -1), segmenter.weights.reshape(-1, N_STATES)) + segmenter.bias
    return _EVIDENCE_PER_FRAME * jax.nn.log_softmax(logits)


@checked
@bucketed()
@jax.jit
def fit_segmenter(
    seen: Float[Array, "frames context 8"], states: Int[Array, " frames"], *, ridge: float | Array = 1e-4
) -> Segmenter:
    """Fits the regression to labelled frames by Newton's method.

    The states are weighted equally, which makes the posterior proportional to the likelihood.

    Args:
        seen: Rows of `observations`, from any number of recordings.
        states: 1 to 4; frames with 0 are ignored.
        ridge: Strength of the L2 penalty.
    """
    design = jnp.column_stack([seen.reshape(len(seen), -1), jnp.ones(len(seen))])
    truth = jax.nn.one_hot(states - 1, N_STATES)
    weighted = design * (truth / jnp.maximum(truth.sum(axis=0), 1)).sum(axis=1, keepdims=True) / N_STATES
    size = N_STATES * design.shape[1]

    def newton_step(_: int, coefficients: Array) -> Array:
        p = jax.nn.softmax(_matmul(design, coefficients))
        gradient = _matmul(weighted.T, p - truth) + ridge * coefficients
        curvature = (p[:, :, None] * (jnp.eye(N_STATES) - p[:, None, :])).reshape(len(p), -1).T
        blocks = jax.lax.map(lambda c: _matmul(weighted.T * c, design), curvature)
        hessian = blocks.reshape(N_STATES, N_STATES, *blocks.shape[1:]).transpose(2, 0, 3, 1).reshape(size, size)
        return coefficients - jnp.linalg.solve(hessian + ridge * jnp.eye(size), gradient.ravel()).reshape(-1, N_STATES)

    coefficients = jax.lax.fori_loop(0, 8, newton_step, jnp.zeros((design.shape[1], N_STATES)))
    coefficients -= coefficients.mean(axis=1, keepdims=True)  # A shift that all states share is only rounding.
    return Segmenter(coefficients[:-1].reshape(*seen.shape[1:], N_STATES), coefficients[-1])
