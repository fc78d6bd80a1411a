"""The multilevel discrete wavelet transform, equal to PyWavelets', and denoising with it."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hsjax.errors import InputError
from hsjax.signal.arguments import Length, NonNegativeInt
from hsjax.signal.checking import checked, checked_finite
from hsjax.signal.normalization import safe_divide, safe_sqrt, time_mean
from hsjax.signal.order import order_statistics
from hsjax.signal.padding import as_float, lengths_of, pad_time, place_at, valid_mask, zero_padding
from hsjax.signal.plain_calls import bucketed, cut
from hsjax.signal.wavelet_design import wavelet_filters

# PyWavelets' names for the ways to extend a signal, and NumPy's.
_MODES = {"symmetric": "symmetric", "reflect": "reflect", "periodic": "wrap", "constant": "edge", "zero": "constant"}
_NORMAL_MEDIAN_MAGNITUDE = 0.6744897501960817


@checked
def wavedec(
    x: Float[Array, "... time"], *, wavelet: str, level: NonNegativeInt, mode: str = "symmetric", length: Length = None
) -> list[Array]:
    """Decomposes signals into `[approximation, coarsest detail, ..., finest detail]`, as `pywt.wavedec`.

    Args:
        x: Waveforms.
        wavelet: `haar`, `db1`-`db38`, `sym2`-`sym20`, or a `bior` or `rbio` pair.
        level: Number of detail bands.
        mode: How the ends are extended: "symmetric", "reflect", "periodic", "constant" or "zero".
        length: True lengths, if `x` is padded. Each band then holds the unpadded signal's coefficients, and zeros.

    Examples:
        >>> [band.shape for band in wavedec(jnp.ones(16), wavelet="haar", level=2)]
        [(4,), (4,), (8,)]
    """
    if mode not in _MODES or level < 0:
        raise InputError(f"need a level of at least 0 and a mode among {tuple(_MODES)}, got {level} and {mode!r}")
    wavelet_filters(wavelet)  # An unknown name is refused at any level.
    if not level:
        return [_as_band(x, length)]
    approximation, details = x, []
    for _ in range(level):
        approximation, detail = _split(approximation, wavelet, mode, length)
        length = None if length is None else _band_length(length, wavelet)
        details.append(detail)
    return [approximation, *details[::-1]]


@checked
def waverec(coefficients: Sequence[Array], *, wavelet: str) -> Float[Array, "... time"]:
    """Inverts `wavedec`, as `pywt.waverec`. A signal of odd length comes back with one more sample."""
    wavelet_filters(wavelet)
    x, *details = (band if hasattr(band, "shape") else jnp.asarray(band) for band in coefficients)
    for detail in details:
        if x.shape[-1] - detail.shape[-1] not in (0, 1):
            raise InputError(
                f"an approximation of {x.shape[-1]} coefficients does not match a detail of {detail.shape[-1]}"
            )
        x = _merge(cut(x, detail.shape[-1]), detail, wavelet)
    return x if details else _as_band(x)


@checked_finite()
@bucketed()
def bayes_shrink(
    x: Float[Array, "... time"],
    *,
    wavelet: str = "db8",
    level: NonNegativeInt = 10,
    noise_level: int = 1,
    length: Length = None,
) -> Float[Array, "... time"]:
    """Denoises by soft thresholds of `σ²_noise / σ_signal` in each detail band (Chang, Yu and Vetterli 2000).

    A band no stronger than the noise is removed.

    Args:
        x: Waveforms.
        wavelet: As for `wavedec`.
        level: Number of detail bands.
        noise_level: The band whose median magnitude gives the noise. Level n starts at the sample rate over 2ⁿ⁺¹.
            The finest one is empty if the recording was low-pass filtered, and then nothing is removed.
        length: True lengths, if `x` is padded.
    """
    if not 1 <= noise_level <= level:
        raise InputError(f"need 1 <= noise_level <= level, got {noise_level} and {level}")
    approximation, *details = wavedec(x, wavelet=wavelet, level=level, length=length)
    lengths = [length]
    for _ in range(level):
        lengths.insert(0, None if length is None else _band_length(lengths[0], wavelet))
    noise_power = (_median(jnp.abs(details[-noise_level]), lengths[-1 - noise_level]) / _NORMAL_MEDIAN_MAGNITUDE) ** 2

    def shrink(band: Array, length: Length) -> Array:
        power = (band**2).mean(axis=-1, keepdims=True) if length is None else time_mean(band**2, length)
        deviation = safe_sqrt(power - noise_power)
        threshold = safe_divide(noise_power, deviation)
        return jnp.where(deviation > 0, band - jnp.clip(band, -threshold, threshold), 0)

    denoised = waverec([approximation, *map(shrink, details, lengths)], wavelet=wavelet)
    return zero_padding(denoised[..., : x.shape[-1]], length)


def _taps(wavelet: str) -> int:
    return len(wavelet_filters(wavelet).dec_lo)


def _band_length(length: Any, wavelet: str) -> Any:
    return (length + _taps(wavelet) - 1) // 2


@bucketed()
def _as_band(x: Float[Array, "... time"], length: Length = None) -> Float[Array, "... time"]:
    return zero_padding(as_float(x), length)


@bucketed(sizes=lambda call: {"band": _band_length(call.time, call.wavelet)})
def _split(
    x: Float[Array, "... time"], wavelet: str, mode: str, length: Length
) -> tuple[Float[Array, "... band"], Float[Array, "... band"]]:
    bank = wavelet_filters(wavelet)
    kernel = np.stack([bank.dec_lo, bank.dec_hi], axis=-1)[::-1, None]
    extended = _extend(as_float(x), len(kernel) - 2, len(kernel) - 1, _MODES[mode], length)
    low, high = jnp.unstack(_correlate(extended[..., None], kernel, stride=2), axis=-1)
    kept = None if length is None else _band_length(length, wavelet)
    return zero_padding(low, kept), zero_padding(high, kept)


@bucketed(
    "band",
    sizes=lambda call: {"time": 2 * call.band - _taps(call.wavelet) + 2},
    shortest=lambda call: _taps(call.wavelet) // 2,
)
def _merge(low: Float[Array, "... band"], high: Float[Array, "... band"], wavelet: str) -> Float[Array, "... time"]:
    bank = wavelet_filters(wavelet)
    # Even and odd output samples are the two channels of one convolution.
    kernel = np.stack([bank.rec_lo, bank.rec_hi]).reshape(2, -1, 2).swapaxes(0, 1)[::-1]
    x = _correlate(jnp.stack([as_float(low), as_float(high)], axis=-1), kernel, stride=1)
    return x.reshape(*x.shape[:-2], 2 * x.shape[-2])


def _median(x: Float[Array, "... time"], length: Length) -> Float[Array, "... 1"]:
    if length is None:
        return jnp.median(x, axis=-1, keepdims=True)
    x, n = jnp.where(valid_mask(x, length), x, jnp.inf), jnp.maximum(lengths_of(x, length), 1)
    # Taking the middle two from `x` itself gives them a gradient.
    is_middle = x[..., None, :] == order_statistics(x, (n - np.array([1, 0])) // 2)[..., None]
    return (jnp.where(is_middle, x[..., None, :], 0).sum(axis=-1) / is_middle.sum(axis=-1)).mean(axis=-1, keepdims=True)


def _extend(x: Array, before: int, after: int, mode: str, length: Length) -> Array:
    time = x.shape[-1]
    if length is None:
        index = np.pad(np.arange(1, time + 1), (before, after), mode)  # type: ignore[call-overload]
        head, tail = (jnp.where(part > 0, x[..., part - 1], 0) for part in (index[:before], index[before + time :]))
        return jnp.concatenate([head, x, tail], axis=-1)
    x, n = zero_padding(x, length), jnp.maximum(lengths_of(x, length), 1)
    if mode == "constant":
        return pad_time(x, before, after)
    outside = jnp.concatenate([0 * n + np.arange(-before, 0), n + np.arange(after)], axis=-1)
    period = {"symmetric": 2 * n, "reflect": jnp.maximum(2 * n - 2, 1)}.get(mode, n)
    index = jnp.clip(outside, 0, n - 1) if mode == "edge" else outside % period
    index = jnp.where(index < n, index, period - index - (mode == "symmetric"))
    head, tail = jnp.split(jnp.take_along_axis(x, index, axis=-1), [before], axis=-1)
    return place_at(jnp.concatenate([head, x, tail], axis=-1), tail, before + n[..., 0])


def _correlate(x: Array, kernel: np.ndarray, *, stride: int) -> Array:
    y = jax.lax.conv_general_dilated(
        x.reshape(math.prod(x.shape[:-2]), *x.shape[-2:]),
        jnp.asarray(kernel, x.dtype),
        (stride,),
        "VALID",
        dimension_numbers=("NWC", "WIO", "NWC"),
        precision=jax.lax.Precision.HIGHEST,
    )
    return y.reshape(*x.shape[:-2], *y.shape[1:])
