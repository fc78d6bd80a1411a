"""IIR filtering by second-order sections.

A sample-by-sample recursion is slow on every device and loses precision in float32. With constant coefficients, the
cascade is instead unrolled in float64 at trace time into matrices that filter a block of samples at once, and only
the state passes from block to block.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal
from jaxtyping import Array, Float

from hsjax.errors import InputError
from hsjax.signal.padding import Length, as_float, lengths_of, pad_time, zero_padding

Sections = np.ndarray | Array

_BLOCK = 64
_matmul = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)


def butter(order: int, *, sample_rate: float, low: float | None = None, high: float | None = None) -> np.ndarray:
    """Designs a Butterworth filter that passes `low` to `high` Hz, as sections of shape `(n, 6)`.

    Leave out `low` for a low-pass filter and `high` for a high-pass one.
    """
    edges = [edge for edge in (low, high) if edge is not None]
    if not edges or not np.all(np.diff([0, *edges, sample_rate / 2]) > 0):
        raise InputError(f"the pass band must lie within 0 < low < high < {sample_rate / 2} Hz, got {low} and {high}")
    kind = "lowpass" if low is None else "highpass" if high is None else "bandpass"
    return scipy.signal.butter(order, np.squeeze(edges), kind, fs=sample_rate, output="sos")


def sosfilt(sos: Sections, x: Float[Array, "... time"]) -> Float[Array, "... time"]:
    """Filters causally from rest, as `scipy.signal.sosfilt`.

    Args:
        sos: Sections of shape `(n, 6)`. Traced sections work, and are differentiable, through a slower recursion.
        x: Waveforms.
    """
    sos, x = _checked(sos), as_float(x)
    if not isinstance(sos, np.ndarray):
        return _filter_by_sample(sos, x)
    return _filter_by_block(_unroll(sos.tobytes()), x)


def sosfiltfilt(sos: Sections, x: Float[Array, "... time"], *, length: Length = None) -> Float[Array, "... time"]:
    """Filters forwards and backwards, for zero phase, as `scipy.signal.sosfiltfilt` with its default edges.

    Args:
        sos: Sections of shape `(n, 6)`.
        x: Waveforms.
        length: True lengths, if `x` is padded.
    """
    sos, x = _checked(sos), as_float(x)
    xp = np if isinstance(sos, np.ndarray) else jnp
    room = 3 * (2 * len(sos) + 1)
    edge = room - 3 * xp.minimum((sos[:, 2] == 0).sum(), (sos[:, 5] == 0).sum())
    if xp is np and x.shape[-1] <= edge:
        raise InputError(f"this filter needs more than {edge} samples, got {x.shape[-1]}")
    dc_gain = xp.prod(sos[:, :3].sum(axis=1) / sos[:, 3:].sum(axis=1))

    def from_steady_state(signal: Array) -> Array:
        return sosfilt(sos, signal - signal[..., :1]) + signal[..., :1] * jnp.asarray(dc_gain, signal.dtype)

    forward = from_steady_state(_extend_oddly(x, length, edge, room))
    # Holding the last value keeps the backward pass in its steady state until the signal begins.
    last = lengths_of(x, length) + room + edge - 1
    forward = jnp.where(jnp.arange(forward.shape[-1]) > last, jnp.take_along_axis(forward, last, axis=-1), forward)
    return zero_padding(from_steady_state(forward[..., ::-1])[..., ::-1][..., room:-room], length)


def map_filters(function: Callable[[Array], Array], bank: Sequence[np.ndarray], x: Float[Array, "... time"]) -> Array:
    """Stacks `function(sosfilt(sos, x))` for filters of one order, holding only a few of their outputs at a time."""
    matrices = jax.tree.map(lambda *parts: np.stack(parts), *(_unroll(_checked(sos).tobytes()) for sos in bank))
    return jax.lax.map(lambda one: function(_filter_by_block(one, x)), matrices, batch_size=6)


def bandpass(
    x: Float[Array, "... time"],
    *,
    sample_rate: float,
    low: float | None = 25.0,
    high: float | None = 400.0,
    order: int = 5,
    length: Length = None,
) -> Float[Array, "... time"]:
    """Applies a zero-phase Butterworth filter. The default is the usual heart sound band (Deng et al. 2024, eq. 1)."""
    return sosfiltfilt(butter(order, sample_rate=sample_rate, low=low, high=high), x, length=length)


def _checked(sos: Sections) -> Sections:
    if not isinstance(sos, jax.core.Tracer):
        sos = np.atleast_2d(np.asarray(sos, np.float64))
    if sos.ndim != 2 or sos.shape[1] != 6:
        raise InputError(f"sos must have shape (sections, 6), got {sos.shape}")
    return sos / sos[:, 3:4]


def _extend_oddly(x: Array, length: Length, edge: int | Array, room: int) -> Array:
    """Adds `room` samples at each end, of which the `edge` nearest mirror the signal through its end point."""
    last = lengths_of(x, length) - 1
    steps = jnp.minimum(jnp.arange(1, room + 1), edge)

    def mirror(pivot: Array, index: Array) -> Array:
        return 2 * jnp.take_along_axis(x, pivot, axis=-1) - jnp.take_along_axis(x, jnp.clip(index, 0, last), axis=-1)

    head, tail = mirror(0 * last, steps[::-1]), mirror(last, last - steps)
    extended = jnp.concatenate([head, x, tail], axis=-1)
    if length is None:
        return extended
    place = jnp.vectorize(lambda y, part, at: jax.lax.dynamic_update_slice(y, part, (at,)), signature="(t),(r),()->(t)")
    return place(extended, tail, room + last[..., 0] + 1)


class _BlockFilter(NamedTuple):
    input_to_output: np.ndarray
    input_to_state: np.ndarray
    state_to_output: np.ndarray
    state_to_state: np.ndarray


@functools.lru_cache(maxsize=256)
def _unroll(sos_bytes: bytes) -> _BlockFilter:
    sos = np.frombuffer(sos_bytes).reshape(-1, 6).copy()
    n = 2 * len(sos)

    def respond(x: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        y, final = scipy.signal.sosfilt(sos, x, zi=state.reshape(len(x), -1, 2).swapaxes(0, 1))
        return y, final.swapaxes(0, 1).reshape(len(x), n)

    to_output, to_state = respond(np.eye(_BLOCK), np.zeros((_BLOCK, n)))
    from_state, transition = respond(np.zeros((n, _BLOCK)), np.eye(n))
    # A narrow filter's direct-form states nearly cancel. Changing to states that white noise excites equally and
    # independently avoids that loss in float32.
    reach, power = to_state, transition
    for _ in range(10 if np.abs(np.linalg.eigvals(transition)).max() <= 1 else 0):
        reach, power = _triangle(np.vstack([reach, reach @ power])), power @ power
    scale = np.linalg.norm(reach, axis=0)
    scale[scale == 0] = 1
    basis = _triangle(np.vstack([reach / scale, 1e-6 * np.eye(n)])) * scale
    inverse = np.linalg.inv(basis)
    return _BlockFilter(to_output, to_state @ inverse, basis @ from_state, basis @ transition @ inverse)


def _triangle(matrix: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


@jax.jit
def _filter_by_block(matrices: _BlockFilter, x: Array) -> Array:
    time = x.shape[-1]
    blocks = pad_time(x, 0, -time % _BLOCK).reshape(*x.shape[:-1], -1, _BLOCK)
    pushes = jnp.moveaxis(_matmul(blocks, matrices.input_to_state), -2, 0)
    _, states = jax.lax.scan(
        lambda state, push: (_matmul(state, matrices.state_to_state) + push, state), jnp.zeros_like(pushes[0]), pushes
    )
    y = _matmul(blocks, matrices.input_to_output) + _matmul(jnp.moveaxis(states, 0, -2), matrices.state_to_output)
    return y.reshape(*x.shape[:-1], -1)[..., :time]


def _filter_by_sample(sos: Array, x: Array) -> Array:
    def through_section(signal: Array, section: Array) -> tuple[Array, None]:
        b0, b1, b2, _, a1, a2 = section

        def step(state: tuple[Array, Array], sample: Array) -> tuple[tuple[Array, Array], Array]:
            y = b0 * sample + state[0]
            return (b1 * sample - a1 * y + state[1], b2 * sample - a2 * y), y

        rest = jnp.zeros_like(signal[0])
        return jax.lax.scan(step, (rest, rest), signal)[1], None

    return jnp.moveaxis(jax.lax.scan(through_section, jnp.moveaxis(x, -1, 0), sos.astype(x.dtype))[0], 0, -1)
