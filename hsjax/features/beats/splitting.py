"""The two components of a split sound, by fitting two chirps to its analytic signal."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hsjax.features.beats import excerpts
from hsjax.features.beats.excerpts import SAMPLE_RATE, as_complex, masked_mean
from hsjax.signal.checking import checked
from hsjax.signal.normalization import safe_divide
from hsjax.signal.numerics import standard_numerics

_RATE, _SIZE, _BAND = 500, 80, (30, 400)
_UNIT = 0.01  # Seconds. The fit counts time in these, so that all its parameters are of the order of 1.
_STEPS = 8
_SHORTEST, _LONGEST = 0.025, 0.1
# The peaks' least distance, in the sum of the bells' standard deviations. The shortest splits must be sharper.
_WIDTHS_APART, _SHARP_WIDTHS_APART, _SHARP_BELOW = 1.15, 1.4, 0.0285
_WEAKEST, _ABOVE_RESIDUAL, _LEAST_EXPLAINED = 0.2, 2.7, 0.65
_DIP, _PHASE_GAP = 0.7, 0.6  # A share of the weaker component's height, and radians.
_product = functools.partial(jnp.matmul, precision="highest")


@checked
@standard_numerics()
@jax.jit
def find_split(x: Float[Array, "... time"], bounds: Float[Array, "... 2"]) -> Float[Array, "... 2"]:
    """Returns the times at which the two components of a sound peak, or NaN if it has no two distinct ones.

    A component is a linear chirp under a bell that may be skewed. Fitting both at once keeps their interference from
    moving the peaks. They must lie 25 to 100 ms apart, stand clear of the noise, and explain 65% of the energy.

    Args:
        x: Excerpts of about half a second, with the sound in the middle.
        bounds: The rough times at which the sound starts and ends.
    """
    return jnp.vectorize(_find, signature="(t),(2)->(2)")(x, bounds)


def _find(x: Array, bounds: Array) -> Array:
    size = len(x) * _RATE // SAMPLE_RATE
    spectrum = excerpts.spectrum_of(x) * excerpts.band_gain(excerpts.frequencies_of(x), *_BAND)
    z = jnp.fft.ifft(spectrum[:size])[(size - _SIZE) // 2 :][:_SIZE]
    time = (excerpts.times_of(z, _RATE) + (size - _SIZE) // 2 / _RATE) / _UNIT
    is_near = (time >= bounds[0] / _UNIT - 2) & (time <= bounds[1] / _UNIT + 2)
    z = jnp.where(is_near, z, 0)
    z = safe_divide(z, as_complex(jnp.abs(z).max()))

    parameters = _fit(_first_guess(z, time), z, time)
    chirps = jnp.stack([jax.lax.complex(*_chirp(parameters, which, time)[0]) for which in (0, 1)])
    (peaks, log_widths), magnitudes = parameters[:4].reshape(2, 2), jnp.abs(chirps)
    heights, apart = magnitudes.max(axis=1), jnp.abs(peaks[1] - peaks[0])
    residual, power = (masked_mean(jnp.abs(y) ** 2, is_near) for y in (z - chirps.sum(axis=0), z))

    # Two bells also fit one long sound with a flat top. It has no dip, and its phase runs on where they meet.
    between = (time > peaks.min()) & (time < peaks.max())
    meeting = jnp.where(between, magnitudes.min(axis=0), -1).argmax()
    has_dip = jnp.where(between, jnp.abs(z), 1).min() < _DIP * heights.min()
    phase_gaps = jnp.angle(chirps[0] * chirps[1].conj())[meeting + jnp.arange(-2, 3)]
    widths_apart = apart / jnp.exp(log_widths).sum()
    is_split = (
        (apart * _UNIT >= _SHORTEST)
        & (apart * _UNIT <= _LONGEST)
        & (widths_apart >= _WIDTHS_APART)
        & ((widths_apart >= _SHARP_WIDTHS_APART) | (apart * _UNIT >= _SHARP_BELOW))
        & (heights.min() >= jnp.maximum(_WEAKEST * heights.max(), _ABOVE_RESIDUAL * jnp.sqrt(residual)))
        & (residual < (1 - _LEAST_EXPLAINED) * power)
        & (has_dip | (jnp.abs(phase_gaps).max() > _PHASE_GAP))
    )
    return jnp.where(is_split, jnp.sort(peaks) * _UNIT, jnp.nan)


def _first_guess(z: Array, time: Array) -> Array:
    """Puts a chirp at the envelope's peak, and another at the greatest value away from it."""
    envelope = jnp.abs(z)
    first = envelope.argmax()
    second = (envelope * (1 - jnp.exp(-0.5 * ((time - time[first]) / 1.6) ** 2))).argmax()
    at = jnp.stack([first, second])
    bells = as_complex(jnp.exp(-0.5 * ((time[None, 1:] - time[at, None]) / 0.4) ** 2))
    turns = jnp.angle(_product(bells, z[1:] * z[:-1].conj()))
    pitches = jnp.where(turns < 0, turns + 2 * np.pi, turns) * _RATE * _UNIT
    log_widths, shared = jnp.full(2, -0.3, time.dtype), jnp.zeros(2, time.dtype)
    return jnp.concatenate([time[at], log_widths, pitches, jnp.log(envelope[at] + 1e-3), jnp.angle(z[at]), shared])


def _chirp(parameters: Array, which: int, time: Array) -> tuple[Array, list[Array]]:
    """Returns the real and imaginary parts of one chirp, and their derivatives by each of its parameters.

    Those are its peak time, log width, angular frequency, log height and phase, and the shared skew and sweep.
    """
    (peak, log_width, pitch, log_height, phase), (skew, sweep) = parameters[which:10:2], parameters[10:]
    lag = (time - peak)[None]
    sharpness = jnp.where(lag > 0, jnp.exp(-2 * (log_width + skew)), jnp.exp(-2 * (log_width - skew)))
    fall = sharpness * lag**2
    real, imaginary = excerpts.phasor(phase + pitch * lag + sweep * lag**2)
    magnitude = jnp.exp(jnp.maximum(log_height - fall / 2, -20))
    chirp, turned = (magnitude * jnp.concatenate(parts) for parts in ((real, imaginary), (-imaginary, real)))
    by_peak = sharpness * lag * chirp - (pitch + 2 * sweep * lag) * turned
    return chirp, [by_peak, fall * chirp, lag * turned, chirp, turned, fall * jnp.sign(lag) * chirp, lag**2 * turned]


def _fit(guess: Array, z: Array, time: Array) -> Array:
    """Minimises the squared error by Levenberg-Marquardt steps."""

    def step(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        trial, best, best_products, damping = state
        (first, by_first), (second, by_second) = (_chirp(trial, which, time) for which in (0, 1))
        pairs = list(zip(by_first, by_second, strict=True))
        slopes = [*(slope for pair in pairs[:5] for slope in pair), *(a + b for a, b in pairs[5:])]
        rows = jnp.stack([*slopes, jnp.stack([z.real, z.imag]) - first - second]).reshape(len(slopes) + 1, -1)
        products = _product(rows, rows.T)  # The normal equations, bordered by the squared error.
        is_better = products[-1, -1] < best_products[-1, -1]
        best, products = jnp.where(is_better, trial, best), jnp.where(is_better, products, best_products)
        damping *= jnp.where(is_better, 0.3, 6).astype(damping.dtype)
        normal = products[:-1, :-1] + jnp.diag(damping * (jnp.diag(products)[:-1] + 0.5))
        change = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(normal), True), products[:-1, -1])
        return best + change, best, products, damping

    start = guess, guess, jnp.full((len(guess) + 1,) * 2, jnp.inf, guess.dtype), jnp.asarray(0.3, guess.dtype)
    return jax.lax.fori_loop(0, _STEPS, step, start)[1]
