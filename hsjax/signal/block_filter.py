"""An IIR filter with constant coefficients, as matrix products.

A sample-by-sample recursion is slow on every device and loses precision in float32. The cascade is instead unrolled in
float64, at trace time, into matrices that filter a block of samples at once. The states between blocks obey a linear
recursion of their own, which is unrolled in the same way, level upon level, so that no loop remains.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hsjax.signal.padding import pad_time

BLOCK, _GROUP = 64, 8
_matmul = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)


class _Level(NamedTuple):
    """Multiplies row vectors: a block's inputs, or the state before it."""

    input_to_output: np.ndarray
    input_to_state: np.ndarray
    state_to_output: np.ndarray
    state_to_state: np.ndarray


Levels = tuple[_Level, ...]


def unroll(sos: np.ndarray, time: int) -> Levels:
    """Designs the matrices for signals of up to `time` samples."""
    depth = 1
    while BLOCK * _GROUP**depth < time:
        depth += 1
    return _unroll(sos.tobytes(), depth)


def filter_forwards(levels: Levels, x: Array) -> Array:
    """Filters causally from rest."""
    first, time = levels[0], x.shape[-1]
    blocks = pad_time(x, 0, -time % BLOCK).reshape(*x.shape[:-1], -1, BLOCK)
    states = _states(levels[1:], _times(blocks, first.input_to_state))
    y = _times(blocks, first.input_to_output) + _times(states, first.state_to_output)
    return y.reshape(*x.shape[:-1], -1)[..., :time]


def filter_both_ways(levels: Levels, x: Array) -> Array:
    """Filters whole blocks forwards from rest, and backwards from the steady state of the last output.

    The two passes' matrices are multiplied out, so the forward output is never formed.
    """
    to_output, to_state, from_state, transition = levels[0]
    blocks, n = x.reshape(*x.shape[:-1], -1, BLOCK), len(transition)
    back_to_output, back_to_state = to_output[::-1, ::-1], to_state[::-1]
    pushes = _times(blocks, np.hstack([to_state, to_output @ back_to_state]))
    forward = _states(levels[1:], pushes[..., :n])
    last = _times(blocks[..., -1:, :], to_output[:, -1:]) + _times(forward[..., -1:, :], from_state[:, -1:])
    steady = np.linalg.solve((np.eye(n) - transition).T, to_state.sum(axis=0)).astype(x.dtype)
    back_pushes = (pushes[..., n:] + _times(forward, from_state @ back_to_state))[..., ::-1, :]
    backward = _states(levels[1:], jnp.concatenate([last * steady, back_pushes], axis=-2))[..., :0:-1, :]
    from_states = np.vstack([from_state @ back_to_output, from_state[:, ::-1]])
    y = _times(blocks, to_output @ back_to_output) + _times(jnp.concatenate([forward, backward], axis=-1), from_states)
    return y.reshape(x.shape)


def _times(x: Array, matrix: np.ndarray) -> Array:
    return _matmul(x, matrix.astype(x.dtype))


def _states(levels: Levels, pushes: Array) -> Array:
    """Returns the state before each step, from rest, given what each step `(..., steps, n)` adds to it."""
    *batch, steps, n = pushes.shape
    groups = jnp.pad(pushes, [*[(0, 0)] * len(batch), (0, -steps % _GROUP), (0, 0)]).reshape(*batch, -1, _GROUP * n)
    states = _times(groups, levels[0].input_to_output)
    if steps > _GROUP:
        states += _times(_states(levels[1:], _times(groups, levels[0].input_to_state)), levels[0].state_to_output)
    return states.reshape(*batch, -1, n)[..., :steps, :]


@functools.lru_cache(maxsize=256)
def _unroll(sos_bytes: bytes, depth: int) -> Levels:
    levels = [_sample_level(np.frombuffer(sos_bytes).reshape(-1, 6))]
    for _ in range(depth):
        powers = [np.linalg.matrix_power(levels[-1].state_to_state, k) for k in range(_GROUP + 1)]
        within = [[powers[j - i - 1] if j > i else 0 * powers[0] for j in range(_GROUP)] for i in range(_GROUP)]
        levels.append(_Level(np.block(within), np.vstack(powers[-2::-1]), np.hstack(powers[:-1]), powers[-1]))
    return tuple(levels)


def _sample_level(sos: np.ndarray) -> _Level:
    n = 2 * len(sos)
    # A row is the response to one input sample or one state, through the transposed direct form.
    y, state = np.eye(BLOCK + n, BLOCK), np.eye(BLOCK + n, n, -BLOCK)
    for number, (b0, b1, b2, _, a1, a2) in enumerate(sos):
        first, second = state[:, 2 * number], state[:, 2 * number + 1]
        for x in y.T:
            out = b0 * x + first
            first[:], second[:], x[:] = b1 * x - a1 * out + second, b2 * x - a2 * out, out
    (to_output, from_state), (to_state, transition) = np.split(y, [BLOCK]), np.split(state, [BLOCK])
    # A narrow filter's direct-form states nearly cancel. Changing to states that white noise excites equally and
    # independently avoids that loss in float32.
    reach, power = to_state, transition
    for _ in range(10 if np.abs(np.linalg.eigvals(transition)).max() <= 1 else 0):
        reach, power = _triangle(np.vstack([reach, reach @ power])), power @ power
    scale = np.linalg.norm(reach, axis=0)
    scale[scale == 0] = 1
    basis = _triangle(np.vstack([reach / scale, 1e-6 * np.eye(n)])) * scale
    inverse = np.linalg.inv(basis)
    return _Level(to_output, to_state @ inverse, basis @ from_state, basis @ transition @ inverse)


def _triangle(matrix: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(matrix, mode="r"))
