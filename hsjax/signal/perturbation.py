"""Changes to a waveform that a different patient or stethoscope could cause, for augmentation."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from hsjax.signal.arguments import Length, SampleRate
from hsjax.signal.checking import checked
from hsjax.signal.circular import bin_numbers, filter_circularly
from hsjax.signal.padding import as_float, lengths_of, zero_padding
from hsjax.signal.plain_calls import bucketed


@checked
@bucketed()
def stretch(
    x: Float[Array, "... time"], *, speed: float | Array, offset: float | Array = 0.0, length: Length = None
) -> Float[Array, "... time"]:
    """Plays each signal as a loop at `speed`, from sample `offset`, by linear interpolation. Pitch changes too.

    `speed` and `offset` are scalars or have the batch shape. `length` holds the true lengths, if `x` is padded.

    Examples:
        >>> stretch(jnp.arange(4.0), speed=0.5, offset=1).tolist()
        [1.0, 1.5, 2.0, 2.5]
    """
    x, time = as_float(x), x.shape[-1]
    position = jnp.broadcast_to(
        jnp.asarray(offset)[..., None] + jnp.asarray(speed)[..., None] * jnp.arange(time), x.shape
    )
    left = jnp.floor(position).astype(int)
    loop = time if length is None else jnp.maximum(lengths_of(x, length), 1)
    before, after = (jnp.take_along_axis(x, index % loop, axis=-1, mode="clip") for index in (left, left + 1))
    return zero_padding(before + (position - left) * (after - before), length)


@checked
@bucketed()
def random_stretch(
    key: PRNGKeyArray,
    x: Float[Array, "... time"],
    *,
    max_factor: float | Array,
    max_offset: float | Array = 0.0,
    length: Length = None,
) -> Float[Array, "... time"]:
    """Applies `stretch` at a speed from `1 / max_factor` to `max_factor`, shifted by up to ±`max_offset` samples."""
    exponent, share = jax.random.uniform(key, (2, *x.shape[:-1]), minval=-1)
    return stretch(x, speed=max_factor**exponent, offset=max_offset * share, length=length)


@checked
@bucketed()
def equalize(
    x: Float[Array, "... time"],
    gains_db: Float[Array, "... bands"],
    *,
    sample_rate: SampleRate,
    lowest: float = 20.0,
    length: Length = None,
) -> Float[Array, "... time"]:
    """Applies a zero-phase, circular equaliser, whose gains lie evenly in log frequency from `lowest` Hz to Nyquist."""
    centres = np.linspace(np.log2(lowest), np.log2(sample_rate / 2), gains_db.shape[-1])
    if length is not None:
        hertz = bin_numbers(x, length) * (sample_rate / jnp.maximum(lengths_of(x, length), 1))
        place = jnp.interp(jnp.log2(jnp.maximum(hertz, lowest)), centres, np.arange(len(centres), dtype=np.float32))
        shares = jnp.maximum(1 - abs(place[..., None] - np.arange(len(centres))), 0)
        return filter_circularly(x, 10 ** ((shares * gains_db[..., None, :]).sum(axis=-1) / 20), length)
    octaves = np.log2(np.maximum(np.fft.rfftfreq(x.shape[-1], 1 / sample_rate), lowest))
    blend = np.stack([np.interp(octaves, centres, row) for row in np.eye(len(centres))]).astype(np.float32)
    response = 10 ** (jnp.matmul(gains_db, blend, precision=jax.lax.Precision.HIGHEST) / 20)
    return jnp.fft.irfft(jnp.fft.rfft(x) * response, x.shape[-1])


@checked
@bucketed()
def random_equalize(
    key: PRNGKeyArray,
    x: Float[Array, "... time"],
    *,
    sample_rate: SampleRate,
    max_db: float | Array,
    n_bands: int = 6,
    length: Length = None,
) -> Float[Array, "... time"]:
    """Applies `equalize` with gains drawn evenly from ±`max_db`."""
    gains = jax.random.uniform(key, (*x.shape[:-1], n_bands), minval=-max_db, maxval=max_db)
    return equalize(x, gains, sample_rate=sample_rate, length=length)
