"""Where an envelope is loud, and how often it peaks (Han et al. 2023, sections 2.1.2 and 2.1.3)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from hsjax.signal.arguments import Length, SampleRate
from hsjax.signal.checking import checked_finite
from hsjax.signal.framing import frame
from hsjax.signal.normalization import safe_divide, time_mean
from hsjax.signal.padding import as_float, pad_time, valid_mask, zero_padding
from hsjax.signal.plain_calls import bucketed


@checked_finite("envelope")
@bucketed()
def heart_sound_mask(
    envelope: Float[Array, "... time"],
    *,
    margin: float | Array = 0.05,
    min_gap: float | Array = 60,
    length: Length = None,
) -> Bool[Array, "... time"]:
    """Marks S1 and S2: where the envelope of a peak-normalised signal exceeds its mean plus its variance (eq. 4).

    Args:
        envelope: Envelopes.
        margin: Added to the threshold.
        min_gap: Gaps of fewer samples between marked runs are closed.
        length: True lengths, if `envelope` is padded.
    """
    envelope = as_float(envelope)
    loud = (envelope > _threshold(envelope, length) + margin) & valid_mask(envelope, length)
    index, far, axis = jnp.arange(loud.shape[-1]), loud.shape[-1] + min_gap + 1, loud.ndim - 1
    previous = jax.lax.cummax(jnp.where(loud, index, -far), axis)
    following = jax.lax.cummin(jnp.where(loud, index, 2 * far), axis, reverse=True)
    return following - previous <= min_gap


@checked_finite("envelope")
def peak_interval(
    envelope: Float[Array, "... time"], *, sample_rate: SampleRate, min_distance: float = 0.1, length: Length = None
) -> Float[Array, "..."]:
    """Measures the mean time between an envelope's peaks, in seconds and to 10 ms; 0 if there are fewer than two.

    A peak exceeds the threshold of eq. 4 and everything within `min_distance` seconds. A murmur adds peaks. As for
    `heart_sound_mask`, the threshold is made for the envelope of a peak-normalised signal.
    """
    step = max(1, int(sample_rate // 100))
    return _peak_interval(envelope, sample_rate, step, max(1, round(min_distance * sample_rate / step)), length)


@bucketed()
def _peak_interval(
    envelope: Float[Array, "... time"], sample_rate: float, step: int, reach: int, length: Length, time: Length = None
) -> Float[Array, "..."]:
    envelope = as_float(envelope)
    padded = pad_time(zero_padding(envelope, length), 0, -envelope.shape[-1] % step)
    coarse = frame(padded, frame_length=step, hop_length=step).max(axis=-1)
    around = frame(pad_time(coarse, reach, reach), frame_length=2 * reach + 1, hop_length=1)
    peaks = (around.argmax(axis=-1) == reach) & (coarse > _threshold(envelope, length))
    if time is not None:  # Zeros would be a peak of a negative envelope.
        peaks &= valid_mask(peaks, -(-time // step))
    span = peaks.shape[-1] - 1 - peaks[..., ::-1].argmax(axis=-1) - peaks.argmax(axis=-1)
    return safe_divide(span * (step / sample_rate), jnp.maximum(peaks.sum(axis=-1) - 1, 0))


def _threshold(envelope: Array, length: Length) -> Array:
    mean = time_mean(envelope, length)
    return mean + time_mean((envelope - mean) ** 2, length)
