"""An IIR filter whose coefficients are traced, and so have been rounded to float32.

Rounding barely moves most poles. One near 0 Hz depends on `1 + a1 + a2`, of which only rounding error may be left.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from hsjax.signal.normalization import safe_divide

UNCERTAIN_GAIN = (
    "float32 cannot hold these coefficients: the filter passes frequencies so far below the sample rate that rounding "
    "changes its gain; pass sos as a float64 NumPy constant, outside jit's arguments, or resample to a lower rate"
)
_ROUNDINGS_PER_GAIN = 50  # Leaves the gain within 2%.


def has_pole_near_zero_hz(sos: Float[Array, "sections 6"]) -> Bool[Array, " sections"]:
    """Marks the sections whose gain at 0 Hz rounding has changed."""
    return abs(1 + sos[:, 4] + sos[:, 5]) < _ROUNDINGS_PER_GAIN * jnp.finfo(sos.dtype).eps


def has_uncertain_gain(sos: Float[Array, "sections 6"]) -> Bool[Array, ""]:
    """Tells whether that matters. It does not if a zero at 0 Hz blocks whatever such a pole would get wrong."""
    return (has_pole_near_zero_hz(sos) & (_count_zeros_at_zero_hz(sos) == 0)).any()


def dc_gain(sos: Float[Array, "sections 6"]) -> Float[Array, ""]:
    """Returns the gain at 0 Hz, which is 0 where a pole has been rounded onto a zero."""
    return safe_divide(sos[:, 0] + sos[:, 1] + sos[:, 2], 1 + sos[:, 4] + sos[:, 5]).prod()


def filter_by_sample(sos: Float[Array, "sections 6"], x: Float[Array, "... time"]) -> Float[Array, "... time"]:
    """Filters causally from rest. An uncertain gain gives NaN, and a message under `checkify`."""
    from jax.experimental import checkify  # Few programs need it.

    def through_section(signal: Array, section: tuple[Array, Array]) -> tuple[Array, None]:
        # Written in powers of z - centre, with the centre near the poles, the recursion adds small terms, not large
        # ones that nearly cancel.
        (b0, b1, b2, _, a1, a2), correction = section
        centre = jax.lax.stop_gradient(jnp.clip(jnp.round(-a1 / 2), -1, 1))
        p1, p2 = 2 * centre * b0 + b1, centre**2 * b0 + centre * b1 + b2
        q1, q2 = 2 * centre + a1, centre**2 + centre * a1 + a2
        q2 += correction

        def step(state: tuple[Array, Array], sample: Array) -> tuple[tuple[Array, Array], Array]:
            y = b0 * sample + state[0]
            first = centre * state[0] + (p1 * sample - q1 * y + state[1])
            return (first, centre * state[1] + (p2 * sample - q2 * y)), y

        rest = jnp.zeros_like(signal[0])
        return jax.lax.scan(step, (rest, rest), signal)[1], None

    sos = sos.astype(x.dtype)
    is_uncertain = has_uncertain_gain(jax.lax.stop_gradient(sos))
    checkify.debug_check(~is_uncertain, UNCERTAIN_GAIN)
    y = jax.lax.scan(through_section, jnp.moveaxis(x, -1, 0), (sos, _unround(jax.lax.stop_gradient(sos))))[0]
    return jnp.where(is_uncertain, jnp.nan, jnp.moveaxis(y, 0, -1))


def _count_zeros_at_zero_hz(sos: Array) -> Array:
    rounding = 4 * jnp.finfo(sos.dtype).eps * abs(sos[:, :3]).max(axis=1)
    return (abs(sos[:, :3].sum(axis=1)) <= rounding) * (1 + (abs(2 * sos[:, 0] + sos[:, 1]) <= rounding))


def _unround(sos: Array) -> Array:
    """Returns what to add to each `1 + a1 + a2`, within its rounding error.

    Many filters round to the same coefficients. This takes the Butterworth high-pass if it is among them, and otherwise
    a stable one. Over such a filter's pairs of poles, `(1 - a2)²` sums to the squared corner times its order, or times
    two less if that is odd.
    """
    is_near, given, rounding = has_pole_near_zero_hz(sos), 1 + sos[:, 4] + sos[:, 5], jnp.finfo(sos.dtype).eps
    order = _count_zeros_at_zero_hz(sos).sum()
    flat = jnp.where(is_near, (1 - sos[:, 5]) ** 2, 0).sum() / jnp.maximum(order - 2 * (order % 2), 1)
    stable = jnp.clip(-given, 0, rounding)
    return jnp.where(is_near, jnp.where(abs(flat - given) <= rounding, flat - given, stable), 0)
