"""The multilevel discrete wavelet transform, equal to PyWavelets', and denoising with it."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hsjax.errors import InputError
from hsjax.signal.arguments import NonNegativeInt
from hsjax.signal.checking import checked, checked_finite
from hsjax.signal.normalization import safe_divide, safe_sqrt
from hsjax.signal.padding import as_float
from hsjax.signal.wavelet_design import wavelet_filters

# PyWavelets' names for the ways to extend a signal, and NumPy's.
_MODES = {"symmetric": "symmetric", "reflect": "reflect", "periodic": "wrap", "constant": "edge", "zero": "constant"}
_NORMAL_MEDIAN_MAGNITUDE = 0.6744897501960817


@checked
def wavedec(
    x: Float[Array, "... time"], *, wavelet: str, level: NonNegativeInt, mode: str = "symmetric"
) -> list[Array]:
    """Decomposes signals into `[approximation, coarsest detail, ..., finest detail]`, as `pywt.wavedec`.

    Args:
        x: Waveforms.
        wavelet: `haar`, `db1`-`db38`, `sym2`-`sym20`, or a `bior` or `rbio` pair.
        level: Number of detail bands.
        mode: How the ends are extended: "symmetric", "reflect", "periodic", "constant" or "zero".

    Examples:
        >>> [band.shape for band in wavedec(jnp.ones(16), wavelet="haar", level=2)]
        [(4,), (4,), (8,)]
    """
    if mode not in _MODES or level < 0:
        raise InputError(f"need a level of at least 0 and a mode among {tuple(_MODES)}, got {level} and {mode!r}")
    bank = wavelet_filters(wavelet)
    kernel = np.stack([bank.dec_lo, bank.dec_hi], axis=-1)[::-1, None]
    approximation, details = as_float(x), []
    for _ in range(level):
        extended = _extend(approximation, len(kernel) - 2, len(kernel) - 1, _MODES[mode])
        approximation, detail = jnp.unstack(_correlate(extended[..., None], kernel, stride=2), axis=-1)
        details.append(detail)
    return [approximation, *details[::-1]]


@checked
def waverec(coefficients: Sequence[Array], *, wavelet: str) -> Float[Array, "... time"]:
    """Inverts `wavedec`, as `pywt.waverec`. A signal of odd length comes back with one more sample."""
    bank = wavelet_filters(wavelet)
    # Even and odd output samples are the two channels of one convolution.
    kernel = np.stack([bank.rec_lo, bank.rec_hi]).reshape(2, -1, 2).swapaxes(0, 1)[::-1]
    x, *details = map(as_float, coefficients)
    for detail in details:
        if x.shape[-1] - detail.shape[-1] not in (0, 1):
            raise InputError(
                f"an approximation of {x.shape[-1]} coefficients does not match a detail of {detail.shape[-1]}"
            )
        bands = jnp.stack([x[..., : detail.shape[-1]], detail], axis=-1)
        x = _correlate(bands, kernel, stride=1)
        x = x.reshape(*x.shape[:-2], 2 * x.shape[-2])
    return x


@checked_finite()
def bayes_shrink(
    x: Float[Array, "... time"], *, wavelet: str = "db8", level: NonNegativeInt = 10, noise_level: int = 1
) -> Float[Array, "... time"]:
    """Denoises by soft thresholds of `σ²_noise / σ_signal` in each detail band (Chang, Yu and Vetterli 2000).

    A band no stronger than the noise is removed.

    Args:
        x: Waveforms.
        wavelet: As for `wavedec`.
        level: Number of detail bands.
        noise_level: The band whose median magnitude gives the noise. Level n starts at the sample rate over 2ⁿ⁺¹.
            The finest one is empty if the recording was low-pass filtered, and then nothing is removed.
    """
    if not 1 <= noise_level <= level:
        raise InputError(f"need 1 <= noise_level <= level, got {noise_level} and {level}")
    approximation, *details = wavedec(x, wavelet=wavelet, level=level)
    noise_power = (jnp.median(jnp.abs(details[-noise_level]), axis=-1, keepdims=True) / _NORMAL_MEDIAN_MAGNITUDE) ** 2

    def shrink(band: Array) -> Array:
        deviation = safe_sqrt((band**2).mean(axis=-1, keepdims=True) - noise_power)
        threshold = safe_divide(noise_power, deviation)
        return jnp.where(deviation > 0, band - jnp.clip(band, -threshold, threshold), 0)

    return waverec([approximation, *map(shrink, details)], wavelet=wavelet)[..., : x.shape[-1]]


def _extend(x: Array, before: int, after: int, mode: str) -> Array:
    time = x.shape[-1]
    index = np.pad(np.arange(1, time + 1), (before, after), mode)  # type: ignore[call-overload]
    head, tail = (jnp.where(part > 0, x[..., part - 1], 0) for part in (index[:before], index[before + time :]))
    return jnp.concatenate([head, x, tail], axis=-1)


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
