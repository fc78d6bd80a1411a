"""Removing steady tones, such as the hum and buzz of the mains."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hsjax.signal.arguments import Length, SampleRate
from hsjax.signal.checking import checked_finite
from hsjax.signal.normalization import safe_divide
from hsjax.signal.padding import as_float, lengths_of, pad_time, zero_padding
from hsjax.signal.plain_calls import bucketed

# A tone must stand above all that lies this many hertz away. A periodic heart has a line at least every 3.5 Hz.
_NEAREST, _FARTHEST = 3, 8
_PROMINENCE = 2.5, 5.0  # Ratios of power, between which a peak goes from kept to removed.
_BLOCK_SECONDS, _ROUGH_BLOCKS, _FINE_BLOCKS = 0.1, 21, 13


@checked_finite()
@bucketed(buckets=lambda call: {"time": int(_bins_per_hertz(call.time, call.sample_rate) * call.sample_rate)})
def remove_hum(
    x: Float[Array, "... time"], *, sample_rate: SampleRate, max_tones: int = 20, length: Length = None
) -> Float[Array, "... time"]:
    """Finds the steady tones above 20 Hz, and subtracts each. A signal without any is unchanged.

    A tone's strength and phase may wander over a second, and its frequency by about 0.3 Hz. Under `jit`, more padding
    gives a finer spectrum to search, and so can change the result.

    Args:
        x: Waveforms of a second or more.
        sample_rate: In Hz.
        max_tones: The most to remove. 20 covers every harmonic of 50 Hz at a rate of 2 kHz.
        length: True lengths, if `x` is padded.

    Examples:
        >>> hum = jnp.sin(2 * jnp.pi * 50.1 * jnp.arange(8000) / 2000)
        >>> bool(jax.jit(lambda x: remove_hum(x, sample_rate=2000))(hum).std() < 0.01)
        True
    """
    x = zero_padding(as_float(x), length)
    one = functools.partial(_remove, sample_rate=sample_rate, max_tones=max_tones)
    return jnp.vectorize(one, signature="(t),()->(t)")(x, lengths_of(x, length)[..., 0])


def _remove(x: Array, length: Array, *, sample_rate: float, max_tones: int) -> Array:
    cycles, shares = _find_tones(jax.lax.stop_gradient(x), length, sample_rate, max_tones)
    size = max(round(_BLOCK_SECONDS * sample_rate), 1)
    blocks, valid = (pad_time(y, 0, -len(x) % size).reshape(-1, size) for y in (x, jnp.arange(len(x)) < length))
    within, between = _phasors(cycles, size), _phasors(cycles * size % 1, len(blocks))
    product = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)

    def subtract(blocks: Array, weights: Array, span: int) -> Array:
        sums = jax.lax.complex(product(blocks, within.real), -product(blocks, within.imag)) * between.conj()
        amplitudes = 2 * shares * between * _smooth(weights * sums, span) / (_smooth(weights * counts, span) + 1e-6)
        return valid * (blocks - product(amplitudes.real, within.real.T) + product(amplitudes.imag, within.imag.T))

    # What is left is measured again between the beats, whose own power at a tone's frequency would else be smeared.
    counts = valid.sum(axis=1, keepdims=True)
    rough = subtract(blocks, jnp.ones(counts.shape), _ROUGH_BLOCKS)
    power = jax.lax.stop_gradient(rough**2).sum(axis=1, keepdims=True)
    quietness = 1 / (0.05 + safe_divide(power * length, power.sum() * counts))
    return subtract(rough, quietness, _FINE_BLOCKS).ravel()[: len(x)]


def _find_tones(x: Array, length: Array, sample_rate: float, count: int) -> tuple[Array, Array]:
    """Returns the most prominent peaks in cycles per sample, and the share of each that is to go."""
    per_hertz = _bins_per_hertz(len(x), sample_rate)
    n_fft, n_cells = round(per_hertz * sample_rate), max(int(sample_rate // 2), 1)
    spectrum = jnp.fft.rfft(x * jnp.sin(jnp.pi * (jnp.arange(len(x)) + 0.5) / jnp.maximum(length, 1)) ** 2, n_fft)
    power = pad_time(spectrum.real**2 + spectrum.imag**2, 0, per_hertz)
    cells = power[: n_cells * per_hertz].reshape(n_cells, per_hertz)
    peaks = cells.max(axis=1)
    padded = pad_time(peaks, _FARTHEST, _FARTHEST)
    around = {offset: padded[_FARTHEST + offset :][:n_cells] for offset in range(-_FARTHEST, _FARTHEST + 1)}
    ring = jnp.stack([peaks for offset, peaks in around.items() if abs(offset) >= _NEAREST]).max(axis=0)
    is_top = (peaks > jnp.maximum(around[-1], around[-2])) & (peaks >= jnp.maximum(around[1], around[2]))
    prominence = jnp.where(is_top & (np.arange(n_cells) >= 20), peaks / (ring + 1e-9 * peaks.max() + 1e-30), 0)
    prominence, chosen = jax.lax.top_k(prominence, min(count, n_cells))
    bins = chosen * per_hertz + cells[chosen].argmax(axis=1)
    before, here, after = (jnp.log(power[bins + step] + 1e-30) for step in (-1, 0, 1))
    between_bins = jnp.clip((before - after) / (2 * jnp.minimum(before - 2 * here + after, -1e-6)), -0.5, 0.5)
    return (bins + between_bins) / n_fft, jnp.clip((prominence - _PROMINENCE[0]) / np.ptp(_PROMINENCE), 0, 1)


def _bins_per_hertz(time: int, sample_rate: float) -> int:
    """The tones found depend on this, so a plain call pads no further than it stays the same."""
    return 1 << int(np.ceil(np.log2(max(time / sample_rate, 4))))


def _phasors(cycles: Array, steps: int) -> Array:
    angles = 2 * np.pi * (jnp.arange(steps)[:, None] * cycles % 1)
    return jax.lax.complex(jnp.cos(angles), jnp.sin(angles))


def _smooth(x: Array, span: int) -> Array:
    padded, weights = jnp.pad(x, ((span // 2,) * 2, (0, 0))), np.hanning(span + 2)[1:-1].tolist()
    return jnp.stack([weight * padded[at : at + len(x)] for at, weight in enumerate(weights)]).sum(axis=0)
