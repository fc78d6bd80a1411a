"""Amplitude normalisation. Silence stays silence, with finite gradients."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from hsjax.signal.arguments import Length
from hsjax.signal.checking import checked
from hsjax.signal.order import order_statistics
from hsjax.signal.padding import as_float, lengths_of, valid_mask, zero_padding
from hsjax.signal.plain_calls import bucketed


def safe_sqrt(x: Array) -> Array:
    """A square root that is 0, with gradient 0, wherever `x <= 0`. NaN stays NaN."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def safe_divide(numerator: Array, denominator: Array) -> Array:
    """A quotient that is 0, with gradient 0, wherever the denominator is 0."""
    nonzero = denominator != 0
    return jnp.where(nonzero, numerator / jnp.where(nonzero, denominator, 1), 0)


def time_mean(x: Float[Array, "... time"], length: Length = None) -> Float[Array, "... 1"]:
    """Averages over the samples that are not padding."""
    return zero_padding(x, length).sum(axis=-1, keepdims=True) / jnp.maximum(lengths_of(x, length), 1)


def offset_of(x: Float[Array, " time"], length: Length = None) -> Float[Array, ""]:
    """Returns the level that a waveform swings about: its median, or 0 if 0 lies in the middle fifth of its values.

    A waveform without an offset thus gets exactly 0, whatever its noise and spikes.
    """
    ranks = (lengths_of(x, length) - 1) * jnp.array([4, 5, 6]) // 10
    low, median, high = order_statistics(jnp.where(valid_mask(x, length), x, jnp.inf), ranks)
    return jnp.where(((low > 0) | (high < 0)) & jnp.isfinite(median), median, 0)


@checked
@bucketed()
def peak_normalize(
    x: Float[Array, "... time"], *, length: Length = None, floor: float = 1e-8
) -> Float[Array, "... time"]:
    """Scales each signal so that its largest magnitude is 1 (Han et al. 2023, eq. 3).

    Args:
        x: Waveforms.
        length: True lengths, if `x` is padded.
        floor: Smallest divisor, so that silence stays silence.

    Examples:
        >>> peak_normalize(jnp.array([1.0, -4.0])).tolist()
        [0.25, -1.0]
    """
    x = zero_padding(as_float(x), length)
    return x / jnp.maximum(jnp.abs(x).max(axis=-1, keepdims=True), floor)


@checked
@bucketed()
def minmax_normalize(
    x: Float[Array, "... time"], *, length: Length = None, floor: float = 1e-8
) -> Float[Array, "... time"]:
    """Maps each signal's range onto [-1, 1] (Deng et al. 2024, eq. 2). A constant signal becomes zeros.

    Args:
        x: Waveforms.
        length: True lengths, if `x` is padded.
        floor: Smallest divisor.
    """
    x = as_float(x)
    filled = jnp.where(valid_mask(x, length), x, x[..., :1])
    low, high = filled.min(axis=-1, keepdims=True), filled.max(axis=-1, keepdims=True)
    return zero_padding(((filled - low) - (high - filled)) / jnp.maximum(high - low, floor), length)


@checked
@bucketed()
def standardize(x: Float[Array, "... time"], *, length: Length = None, floor: float = 1e-8) -> Float[Array, "... time"]:
    """Gives each signal zero mean and unit standard deviation. A constant signal becomes zeros.

    Args:
        x: Waveforms.
        length: True lengths, if `x` is padded.
        floor: Smallest divisor.
    """
    x = as_float(x)
    # Without the shift, the rounding error in a constant's mean would be scaled up to 1.
    shifted = x - x[..., :1]
    centered = zero_padding(shifted - time_mean(shifted, length), length)
    deviation = safe_sqrt(time_mean(centered**2, length))
    # Squares that overflow must not pass for silence.
    return centered / jnp.where(deviation == jnp.inf, jnp.nan, jnp.maximum(deviation, floor))
