"""What the measurements share: the sample times of an excerpt, its spectrum, and the peaks of a curve."""

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Complex, Float

from hsjax.signal.normalization import safe_divide

SAMPLE_RATE, SOUND_SAMPLES = 2000, 1024
LOWEST_HZ = 15  # Below it lie movement and the baseline's wander.
_FADE_SECONDS = 0.04  # This much at either end of an excerpt is faded, so that the FFT does not join the two.


def times_of(x: Array, rate: float = SAMPLE_RATE) -> Float[Array, " time"]:
    """Returns the time of each sample."""
    return jnp.arange(x.shape[-1], dtype=x.real.dtype) / rate


def frequencies_of(x: Array) -> Float[Array, " bins"]:
    """Returns the frequency of each bin of `rfft(x)`."""
    return jnp.asarray(np.fft.rfftfreq(x.shape[-1], 1 / SAMPLE_RATE), x.dtype)


def spectrum_of(x: Float[Array, " time"]) -> Complex[Array, " bins"]:
    """Returns the `rfft` of an excerpt, without its mean and with its ends faded."""
    fade = scipy.signal.windows.tukey(len(x), 2 * _FADE_SECONDS * SAMPLE_RATE / len(x))
    return jnp.fft.rfft((x - x.mean()) * jnp.asarray(fade, x.dtype))


def band_gain(hertz: Array, low: float, high: float | Array = SAMPLE_RATE) -> Complex[Array, " bins"]:
    """Returns the gain of a zero-phase band-pass filter with gentle edges, which hardly rings."""
    return as_complex(hertz**4 / (hertz**4 + low**4) / (1 + (hertz / high) ** 6))


def as_complex(x: Array) -> Array:
    """Converts to the matching complex type, which strict type promotion does not do implicitly."""
    return x.astype(np.result_type(x.dtype, np.complex64))


def phasor(angle: Array) -> tuple[Array, Array]:
    """Returns the cosine and the sine to within 2e-4. A CPU vectorises this polynomial, and not its own functions."""

    def cosine(turns: Array) -> Array:
        x = 2 * np.pi * (0.25 - jnp.abs(turns - jnp.floor(turns + 0.5)))
        return x * (1 - x**2 * (1 / 6 - x**2 * (1 / 120 - x**2 / 5040)))

    return cosine(angle / (2 * np.pi)), cosine(angle / (2 * np.pi) - 0.25)


def masked_mean(x: Array, mask: Bool[Array, "... time"]) -> Array:
    """Averages the marked values along the last axis. It is 0 if there are none."""
    return safe_divide(jnp.where(mask, x, 0).sum(axis=-1), mask.sum(axis=-1).astype(x.dtype))


def peak_position(curve: Float[Array, " steps"]) -> Float[Array, ""]:
    """Returns the index of the greatest value, refined by a parabola through it and its neighbours."""
    at = jnp.clip(curve.argmax(), 1, len(curve) - 2)
    before, here, after = curve[at - 1], curve[at], curve[at + 1]
    return at.astype(curve.dtype) + jnp.clip(safe_divide(after - before, 2 * (2 * here - before - after)), -1, 1)


def power_between(x: Float[Array, " time"], start: Array, end: Array) -> Float[Array, " bins"]:
    """Returns the power spectrum of a stretch per second of it. The stretch's first and last 10 ms are faded."""
    time = times_of(x)
    window = jnp.clip(jnp.minimum(time - start, end - time) / 0.01, 0, 1)
    spectrum = jnp.fft.rfft(x * window)
    return safe_divide(spectrum.real**2 + spectrum.imag**2, (window**2).sum() / SAMPLE_RATE)
