"""The typical cardiac cycle of a recording, as an image of frequency bands by phases."""

import functools
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Real

from hsjax import signal
from hsjax.errors import InputError
from hsjax.signal.checking import checked_finite, is_traced
from hsjax.signal.padding import Length, as_float, lengths_of, pad_time
from hsjax.signal.plain_calls import bucketed, power_of_two
from hsjax.signal.resampling import resampled_length
from hsjax.transforms.contrast import FRAME_LENGTH, FREQUENCIES, HOP_LENGTH, SAMPLE_RATE

CYCLE_BAND_EDGES = (25, 50, 80, 120, 160, 210, 270, 340, 420, 520, 650, 800)
"""The edges in Hz of the bands of `cycle_average`."""
CYCLE_PHASES = (3, 7, 3, 7)
"""The columns that `cycle_average` gives to S1, systole, S2 and diastole."""

_FRAME_RATE = SAMPLE_RATE // HOP_LENGTH  # Times are counted in these frames.
_SPECTRA_PER_FRAME, _STEPS_PER_FRAME, _POINTS_PER_PHASE = 2, 8, 3
_SHORTEST_CYCLE, _LONGEST_GAP, _SPARE_FRAMES = 10, 5, 4
_FLOOR = 1e-7  # Of the recording's power. It flattens digital silence and dead bands.


@checked_finite()
def cycle_average(
    x: Float[Array, "... time"],
    states: Real[Array, "... frames"],
    *,
    sample_rate: int,
    length: Length = None,
    statistic: Literal["median", "spread"] = "median",
    band_edges: Sequence[float] = CYCLE_BAND_EDGES,
    phases: Sequence[int] = CYCLE_PHASES,
) -> Float[Array, "... bands phases"]:
    """Computes each band's power in dB at fixed phases of the cardiac cycle, as the median over beats.

    Each band is centred on its mean over the phases, so the gain and the device's frequency response drop out.
    A state that is cut short, by either end or by an unlabelled stretch, counts only if none of its kind is whole.
    The result is zeros if one of the four states never occurs, and in bands above half the sample rate.

    Args:
        x: Waveforms.
        states: 1 for S1, 2 for systole, 3 for S2, 4 for diastole and 0 for unlabelled. Give one for every 20 ms, as
            `segmentation.segment` does, or one for every sample. Rows of start, end and state also serve, in order
            and in seconds, such as `Analysis.segments`; pad a batch of those with rows of zeros.
        sample_rate: The waveforms' rate in Hz.
        length: True lengths, if `x` is padded.
        statistic: With `spread`, the result is the interquartile range over beats, in dB and not centred.
        band_edges: In Hz, rising, up to 1000. The lowest band is the first row. The resolution is about 30 Hz.
        phases: Into how many equal parts S1, systole, S2 and diastole are each cut. Each part is a column.

    Examples:
        >>> states = jnp.tile(jnp.repeat(jnp.arange(1, 5), 10), 5)
        >>> cycle_average(jnp.zeros(8000), states, sample_rate=2000).shape
        (11, 20)
    """
    if statistic not in ("median", "spread"):
        raise InputError(f"cycle_average: statistic must be 'median' or 'spread', got {statistic!r}")
    edges, counts = np.asarray(band_edges, float), np.asarray(phases)
    if edges.ndim != 1 or len(edges) < 2 or not (edges[0] >= 0 and (np.diff(edges) > 0).all() and edges[-1] <= 1000):
        raise InputError(f"cycle_average: band_edges must rise from at least 0 to at most 1000 Hz, got {band_edges}")
    if counts.shape != (4,) or counts.dtype.kind not in "iu" or counts.min() < 1:
        raise InputError(f"cycle_average: phases must be four positive integers, one for each state, got {phases}")
    rows, grid = _as_rows(states, x.shape, sample_rate), (tuple(edges.tolist()), tuple(counts.tolist()))
    return _average(x, rows, length, sample_rate, grid, statistic == "spread")


def _room_for_rows(call: SimpleNamespace) -> dict[str, int]:
    """There is a row per frame or per step, or fewer."""
    frames = call.bucket * _FRAME_RATE // call.sample_rate + _SPARE_FRAMES + 1
    return {"rows": frames if call.rows <= frames else power_of_two(max(call.rows, _STEPS_PER_FRAME * frames))}


@bucketed("time", "rows", buckets=_room_for_rows)
def _average(
    x: Float[Array, "... time"],
    rows: Float[Array, "... rows 3"],
    length: Length,
    sample_rate: int,
    grid: tuple[tuple[float, ...], tuple[int, ...]],
    is_spread: bool,
    time: Length = None,
) -> Float[Array, "... bands phases"]:
    def one(*arrays: Array) -> Array:
        return _statistics(*arrays, sample_rate, *grid, time)[is_spread]

    for _ in x.shape[:-1]:
        one = jax.vmap(one)
    return one(x, jnp.broadcast_to(rows, (*x.shape[:-1], *rows.shape[-2:])), lengths_of(x, length)[..., 0])


def cycle_statistics(x: Float[Array, " time"], states: Array, length: int | Array) -> tuple[Array, Array]:
    """Returns both the median and the spread of `cycle_average`, for one recording at 2 kHz."""
    return _statistics(x, _runs(states, 1), length, SAMPLE_RATE, CYCLE_BAND_EDGES, CYCLE_PHASES)


def _as_rows(states: Array, shape: tuple[int, ...], sample_rate: int) -> Array:
    """Turns any form of `states` into rows of start, end and state, with times in frames."""
    size, n_frames = states.shape[-1], shape[-1] * _FRAME_RATE / sample_rate
    fits_frames = size > 0 and abs(size - n_frames) <= _SPARE_FRAMES
    is_rows = size == 3 and states.ndim > (len(shape) if fits_frames or size == shape[-1] else 1)
    batch = states.shape[: -2 if is_rows else -1]
    fits_batch = len(batch) < len(shape) and all(n in (1, b) for n, b in zip(batch[::-1], shape[-2::-1], strict=False))
    if not (fits_batch and (is_rows or fits_frames or size == shape[-1])):
        raise InputError(
            f"cycle_average: for x of shape {shape} at {sample_rate} Hz, states must hold a state for every 20 ms "
            f"({int(n_frames)}), a state for every sample, or rows of start, end and state; got shape {states.shape}"
        )
    xp: Any = jnp if is_traced(states) else np  # On a device, each shape would compile.
    if xp is np:
        _check_values(states := xp.asarray(states), is_rows, n_frames / _FRAME_RATE)
    if is_rows:
        rows = xp.asarray(states, xp.float32)
        rows = xp.concatenate([rows[..., :2] * _FRAME_RATE, rows[..., 2:]], axis=-1)
        return xp.pad(rows, [*[(0, 0)] * len(batch), (0, 1), (0, 0)])  # There may be no row.
    if size != shape[-1]:
        return _runs(states, 1)
    middles = (np.arange(max(int(n_frames * _STEPS_PER_FRAME), 1)) + 0.5) / (_STEPS_PER_FRAME * _FRAME_RATE)
    return _runs(states[..., np.minimum((middles * sample_rate).astype(int), size - 1)], _STEPS_PER_FRAME)


def _check_values(states: np.ndarray, is_rows: bool, seconds: float) -> None:
    labels = states[..., 2] if is_rows else states
    if len(wrong := labels[~np.isin(labels, range(5))]):
        raise InputError(f"cycle_average: a state must be 0, 1, 2, 3 or 4, got {wrong[0]}")
    if is_rows:
        starts, ends = states[labels > 0][:, :2].T
        if (is_wrong := ~((starts <= ends) & (ends <= seconds + 1))).any():
            raise InputError(
                f"cycle_average: states has a row from {starts[is_wrong][0]:g} to {ends[is_wrong][0]:g}, "
                f"but its times must be seconds of a recording of {seconds:g} s"
            )


@bucketed()
@functools.partial(jax.jit, static_argnums=1)
def _runs(states: Real[Array, "... frames"], steps_per_frame: int) -> Float[Array, "... frames 3"]:
    """Gives each run of one state a row. The spare rows are empty."""

    def one(states: Array) -> Array:
        is_first = jnp.append(True, states[1:] != states[:-1])
        (edges,) = jnp.nonzero(is_first, size=len(states) + 1, fill_value=len(states))
        times = edges.astype(jnp.float32) / steps_per_frame
        return jnp.column_stack([times[:-1], times[1:], states.at[edges[:-1]].get(mode="clip").astype(jnp.float32)])

    return jnp.vectorize(one, signature="(n)->(n,3)")(states)


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _statistics(
    x: Array,
    rows: Array,
    length: Array,
    sample_rate: int,
    edges: tuple[float, ...],
    phases: tuple[int, ...],
    time: Length = None,
) -> tuple[Array, Array]:
    rates = {"from_rate": sample_rate, "to_rate": SAMPLE_RATE}
    x = signal.resample(signal.standardize(as_float(x), length=length), length=length, **rates)
    n_frames = (resampled_length(length, **rates) // HOP_LENGTH).astype(x.dtype)
    capacity = 1 + len(x) // (HOP_LENGTH * _SHORTEST_CYCLE)
    starts, ends, counts = _spans(rows.astype(x.dtype), n_frames, capacity)
    if time is not None:
        counts = jnp.minimum(counts, 1 + resampled_length(time, **rates) // (HOP_LENGTH * _SHORTEST_CYCLE))

    state = np.repeat(np.arange(4), phases)
    points = np.concatenate([(np.arange(n * _POINTS_PER_PHASE) + 0.5) / (n * _POINTS_PER_PHASE) for n in phases])
    shares = points.reshape(len(state), 1, -1).astype(x.dtype)
    times = starts[state, :, None] + (ends - starts)[state, :, None] * shares
    power = _interpolate(_band_power(x, edges), times * _SPECTRA_PER_FRAME).mean(axis=2)
    low, median, high = _quartiles(10 * jnp.log10(power + _FLOOR), counts[state])
    is_known = (counts > 0).all() & (np.array(edges[:-1])[:, None] < sample_rate / 2)
    median = median - median[:1]  # Keeps a constant exactly zero.
    return jnp.where(is_known, (median - median.mean(axis=0, keepdims=True)).T, 0), jnp.where(
        is_known, (high - low).T, 0
    )


def _spans(rows: Array, n_frames: Array, capacity: int) -> tuple[Array, Array, Array]:
    """Returns the starts and ends of the runs that count, each of shape `(4, capacity)`, and each state's number."""
    starts, ends = jnp.clip(rows[:, :2], 0, n_frames).T
    states = jnp.where(ends > starts, rows[:, 2], 0)
    follows = (states[:-1] > 0) & (states[1:] == states[:-1] % 4 + 1) & (starts[1:] - ends[:-1] < _LONGEST_GAP)
    is_whole = jnp.append(False, follows) & jnp.append(follows, False)

    def of_state(state: Array) -> tuple[Array, Array, Array]:
        counted = (states == state) & (is_whole | ~(is_whole & (states == state)).any())
        (at,) = jnp.nonzero(counted, size=capacity)
        return starts[at], ends[at], jnp.minimum(counted.sum(), capacity)

    return jax.vmap(of_state)(jnp.arange(1, 5, dtype=states.dtype))


def _band_power(x: Float[Array, " time"], edges: tuple[float, ...]) -> Float[Array, "spectra bands"]:
    """Spectrum `t` is 50 ms long and centred at `t / 100` s."""
    hop, window = HOP_LENGTH // _SPECTRA_PER_FRAME, scipy.signal.get_window("hann", FRAME_LENGTH)
    frames = signal.frame(pad_time(x, FRAME_LENGTH // 2, FRAME_LENGTH), frame_length=FRAME_LENGTH, hop_length=hop)
    # Each frame loses its straight trend, through which a rumble below the bands would leak into them.
    trend = np.vander(np.linspace(-1, 1, FRAME_LENGTH), 2)
    detrend = np.eye(FRAME_LENGTH) - trend @ np.linalg.solve(trend.T * window @ trend, trend.T * window)
    basis = np.fft.rfft(detrend.T * window / np.linalg.norm(window))
    below = np.clip((np.array(edges) - FREQUENCIES[:, None]) / FREQUENCIES[1] + 0.5, 0, 1)
    bank = np.tile(np.diff(below) * 2 / FRAME_LENGTH, (2, 1))
    parts = jnp.matmul(frames, np.hstack([basis.real, basis.imag]).astype(x.dtype), precision="highest")
    return jnp.matmul(parts**2, bank.astype(x.dtype), precision="highest")


def _interpolate(rows: Array, positions: Array) -> Array:
    left = jnp.floor(positions)
    share, at = (positions - left)[..., None], left.astype(jnp.int32)
    return (1 - share) * rows[at] + share * rows[at + 1]


def _quartiles(levels: Float[Array, "phases beats bands"], counts: Array) -> Float[Array, "3 phases bands"]:
    """Takes the quartiles of each phase's first `counts` beats."""
    is_beat = jnp.arange(levels.shape[1], dtype=counts.dtype)[None, :, None] < counts[:, None, None]
    ordered = jnp.sort(jnp.where(is_beat, levels, 1000), axis=1)  # No level comes near 1000 dB.
    ranks = jnp.maximum(counts - 1, 0).astype(levels.dtype)[:, None] * np.array([[0.25, 0.5, 0.75]], levels.dtype)
    return jax.vmap(_interpolate, out_axes=1)(ordered, ranks)
