"""IIR filtering by second-order sections."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from hsjax.errors import InputError
from hsjax.signal import rounded_filter
from hsjax.signal.arguments import Length, SampleRate, is_traced
from hsjax.signal.block_filter import BLOCK, filter_both_ways, filter_forwards, unroll
from hsjax.signal.checking import checked
from hsjax.signal.padding import as_float, lengths_of, pad_time, place_at, slices_at, zero_padding
from hsjax.signal.plain_calls import bucketed
from hsjax.signal.platforms import map_signals

Sections = np.ndarray | Array


@checked
def butter(order: int, *, sample_rate: SampleRate, low: float | None = None, high: float | None = None) -> np.ndarray:
    """Designs a Butterworth filter that passes `low` to `high` Hz, as sections of shape `(n, 6)`.

    Leave out `low` for a low-pass filter and `high` for a high-pass one.
    """
    edges = [edge for edge in (low, high) if edge is not None]
    if not edges or not np.all(np.diff([0, *edges, sample_rate / 2]) > 0):
        raise InputError(f"the pass band must lie within 0 < low < high < {sample_rate / 2} Hz, got {low} and {high}")
    if order == 2 and len(edges) == 1:  # This spares `analyze` the slow import of `scipy.signal`.
        k = np.tan(np.pi * float(edges[0]) / sample_rate)
        numerator = np.array([1, 2, 1]) * k**2 if low is None else [1, -2, 1]
        sos = np.array([[*numerator, k**2 + 2**0.5 * k + 1, 2 * (k**2 - 1), k**2 - 2**0.5 * k + 1]])
        return sos / sos[0, 3]
    kind = "lowpass" if low is None else "highpass" if high is None else "bandpass"
    return scipy.signal.butter(order, np.squeeze(edges), kind, fs=sample_rate, output="sos")


@checked
@bucketed()
def sosfilt(sos: Sections, x: Float[Array, "... time"]) -> Float[Array, "... time"]:
    """Filters causally from rest, as `scipy.signal.sosfilt`.

    Args:
        sos: Sections of shape `(n, 6)`. Traced sections work, and are differentiable, through a slower recursion.
            They are float32, which cannot hold a low-pass edge below about 1/2500 of the rate: that gives NaN,
            and a message under `jax.experimental.checkify`. A Butterworth high-pass filter stays accurate far below the
            rate, but another design is off below a few Hz. Constant sections are float64, and have no such limits.
        x: Waveforms.
    """
    sos, x = _checked(sos), as_float(x)
    if not isinstance(sos, np.ndarray):
        return rounded_filter.filter_by_sample(sos, x)
    return _forwards(sos.tobytes(), x)


@checked
@bucketed(shortest=lambda call: shortest_to_filter(np.size(call.sos) // 6))
def sosfiltfilt(sos: Sections, x: Float[Array, "... time"], *, length: Length = None) -> Float[Array, "... time"]:
    """Filters forwards and backwards, for zero phase, as `scipy.signal.sosfiltfilt` with its default edges.

    Args:
        sos: Sections of shape `(n, 6)`.
        x: Waveforms.
        length: True lengths, if `x` is padded.
    """
    sos, x = _checked(sos), as_float(x)
    room = shortest_to_filter(len(sos)) - 1
    zeros = (sos[:, 2] == 0).sum(), (sos[:, 5] == 0).sum()
    if isinstance(sos, np.ndarray):
        reach = int(room - 3 * min(zeros))
        if x.shape[-1] <= reach:
            raise InputError(f"this filter needs more than {reach} samples, got {x.shape[-1]}")
        return _both_ways(sos.tobytes(), reach, x, length)
    edge, dc_gain = room - 3 * jnp.minimum(*zeros), rounded_filter.dc_gain(sos)

    def from_steady_state(signal: Array) -> Array:
        return sosfilt(sos, signal - signal[..., :1]) + signal[..., :1] * dc_gain

    forward = from_steady_state(_extend_oddly(x, length, edge, room))
    # Holding the last value keeps the backward pass in its steady state until the signal begins.
    last = lengths_of(x, length) + room + edge - 1
    forward = jnp.where(jnp.arange(forward.shape[-1]) > last, jnp.take_along_axis(forward, last, axis=-1), forward)
    return zero_padding(from_steady_state(forward[..., ::-1])[..., ::-1][..., room:-room], length)


def shortest_to_filter(sections: int) -> int:
    """Returns a number of samples that is enough for `sosfiltfilt` to mirror at each end."""
    return 3 * (2 * sections + 1) + 1


def map_filters(function: Callable[[Array], Array], bank: Sequence[np.ndarray], x: Float[Array, "... time"]) -> Array:
    """Stacks `function(sosfilt(sos, x))` for filters of one order, holding only a few of their outputs at a time."""
    matrices = jax.tree.map(
        lambda *parts: np.stack(parts), *(unroll(np.asarray(_checked(sos)), x.shape[-1]) for sos in bank)
    )
    return jax.lax.map(lambda one: function(filter_forwards(one, x)), matrices, batch_size=6)


@checked
@bucketed(shortest=lambda call: shortest_to_filter(call.order))
def bandpass(
    x: Float[Array, "... time"],
    *,
    sample_rate: SampleRate,
    low: float | None = 25.0,
    high: float | None = 400.0,
    order: int = 5,
    length: Length = None,
) -> Float[Array, "... time"]:
    """Applies a zero-phase Butterworth filter. The default is the usual heart sound band (Deng et al. 2024, eq. 1)."""
    return sosfiltfilt(butter(order, sample_rate=sample_rate, low=low, high=high), x, length=length)


def _checked(sos: Sections) -> Sections:
    """Returns float64 constants, or a JAX array for the recursion that suits traced or badly rounded coefficients."""
    given = jnp.atleast_2d(sos) if is_traced(sos) else np.atleast_2d(sos)
    if given.ndim != 2 or given.shape[1] != 6 or not len(given):
        raise InputError(f"sos must have shape (sections, 6), got {given.shape}")
    if is_traced(given):
        return given / given[:, 3:4]
    if not np.isfinite(given).all() or not given[:, 3].all():
        raise InputError(f"sos must be finite, with a0 other than 0, got {given.tolist()}")
    if given.dtype == np.float32 and rounded_filter.has_pole_near_zero_hz(rounded := given / given[:, 3:4]).any():
        if rounded_filter.has_uncertain_gain(rounded):
            raise InputError(rounded_filter.UNCERTAIN_GAIN)
        return jnp.asarray(rounded)
    return given.astype(np.float64) / given[:, 3:4]


def _dc_gain(sos: np.ndarray) -> float:
    return float((sos[:, :3].sum(axis=1) / sos[:, 3:].sum(axis=1)).prod())


@functools.partial(jax.jit, static_argnums=0)
def _forwards(sos_bytes: bytes, x: Array) -> Array:
    return map_signals(functools.partial(filter_forwards, unroll(np.frombuffer(sos_bytes), x.shape[-1])), x)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _both_ways(sos_bytes: bytes, edge: int, x: Array, length: Length) -> Array:
    """Ends each extended signal at a block's end. Less its first value, it can start with any number of zeros."""
    sos, time = np.frombuffer(sos_bytes).reshape(-1, 6), x.shape[-1]
    lead = -(time + 2 * edge) % BLOCK
    levels = unroll(sos, lead + time + 2 * edge + BLOCK)

    def run(x: Array, lengths: Array | None = None) -> Array:
        length = None if lengths is None else lengths[..., 0]
        first = 2 * x[..., :1] - jnp.take_along_axis(x, jnp.clip(lengths_of(x, length) - 1, 0, edge), axis=-1)
        extended = _extend_oddly(x - first, length, edge, edge, lead)
        if length is None:
            y = filter_both_ways(levels, extended)
        else:
            y = _advance(filter_both_ways(levels, _advance(extended, length - time)), time - length)
        return zero_padding(y[..., lead + edge : -edge] + first * _dc_gain(sos) ** 2, length)

    return map_signals(run, x) if length is None else map_signals(run, x, lengths_of(x, length))


def _advance(x: Array, steps: Array) -> Array:
    """Moves each signal earlier by its own number of samples, or later if that is negative, bringing in zeros."""
    time = x.shape[-1]
    return slices_at(pad_time(x, time, time), time + steps, time)


def _extend_oddly(x: Array, length: Length, edge: int | Array, room: int, lead: int = 0) -> Array:
    """Adds `room` samples at each end, whose `edge` nearest mirror the signal through its end; and `lead` zeros."""
    last = lengths_of(x, length) - 1
    steps = jnp.minimum(jnp.arange(1, room + 1), edge)

    def mirror(pivot: Array, index: Array) -> Array:
        return 2 * jnp.take_along_axis(x, pivot, axis=-1) - jnp.take_along_axis(x, jnp.clip(index, 0, last), axis=-1)

    head, tail = mirror(0 * last, steps[::-1]), mirror(last, last - steps)
    extended = jnp.concatenate([jnp.zeros((*x.shape[:-1], lead), x.dtype), head, x, tail], axis=-1)
    return extended if length is None else place_at(extended, tail, lead + room + last[..., 0] + 1)
