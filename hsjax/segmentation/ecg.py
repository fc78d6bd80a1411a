"""State labels from a synchronous ECG (Wang et al. 2023, section 2.3; Springer et al. 2016)."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hsjax import signal
from hsjax.segmentation.decoding import DIASTOLE, NONE, S1, S2, SYSTOLE
from hsjax.segmentation.durations import S1_SECONDS, S2_SECONDS
from hsjax.segmentation.envelopes import FRAME_RATE
from hsjax.signal.arguments import Length
from hsjax.signal.checking import checked, checked_finite
from hsjax.signal.filters import shortest_to_filter
from hsjax.signal.padding import pad_time, valid_mask, zero_padding
from hsjax.signal.plain_calls import bucketed
from hsjax.signal.resampling import resampled_length

_RATE = 250
_REACH = round(0.28 * _RATE)  # The refractory period.
_T_WAVE_SEARCH = 0.7
_AREA_WINDOW = 32  # 128 ms: a little shorter than a T wave.


@checked
@bucketed(
    sizes=lambda call: {"beats": -(-call.time * _RATE // call.sample_rate) // _REACH + 1},
    shortest=lambda call: shortest_to_filter(2) * call.sample_rate / _RATE,
)
@functools.partial(jax.jit, static_argnames="sample_rate")
def ecg_landmarks(
    ecg: Float[Array, " time"], *, sample_rate: int, length: Length = None
) -> tuple[Float[Array, " beats"], Float[Array, " beats"]]:
    """Finds the times in seconds of the R peaks and the T-wave ends, in a lead of either polarity.

    An R peak is a local maximum of 8-30 Hz energy. A T wave ends where the area between the preceding 128 ms and the
    current level is greatest (Zhang et al. 2006). Both arrays are padded with infinity. Invalid samples count as zeros.
    """
    samples = resampled_length(len(ecg) if length is None else length, from_rate=sample_rate, to_rate=_RATE)
    x = signal.resample(
        signal.standardize(jnp.where(jnp.isfinite(ecg), ecg, 0), length=length),
        from_rate=sample_rate,
        to_rate=_RATE,
        length=length,
    )
    energy = jnp.abs(signal.bandpass(x, sample_rate=_RATE, low=8, high=30, order=2, length=samples))
    slow = signal.bandpass(x, sample_rate=_RATE, low=0.5, high=20, order=2, length=samples)

    around = signal.frame(pad_time(energy, _REACH, _REACH), frame_length=2 * _REACH + 1, hop_length=1)
    is_top = energy == around.max(axis=1)
    spans = pad_time(energy, 0, -len(x) % (2 * _RATE)).reshape(-1, 2 * _RATE).max(axis=1)
    typical = jnp.nanmedian(jnp.where(spans > 0, spans, jnp.nan))
    is_peak = is_top & (energy > 0.45 * typical) & valid_mask(x, samples)
    (peaks,) = jnp.nonzero(is_peak, size=len(x) // _REACH + 1, fill_value=0)
    found = jnp.arange(len(peaks)) < is_peak.sum()

    # The end of T is sought around the QT interval that Bazett's rule expects.
    rr = jnp.nanmedian(jnp.where(found[1:], jnp.diff(peaks), jnp.nan)) / _RATE
    expected, delays = 0.36 * jnp.sqrt(jnp.nan_to_num(rr, nan=1.0)), np.arange(round(_T_WAVE_SEARCH * _RATE))
    plausible = (delays > 0.75 * expected * _RATE) & (delays < 1.3 * expected * _RATE)
    area = (signal.moving_average(slow, size=_AREA_WINDOW) - slow)[jnp.minimum(peaks[:, None] + delays, samples - 1)]
    mean_beat = jnp.where(found[:, None] & plausible, area, 0).sum(axis=0)
    polarity = jnp.where(mean_beat.max() >= -mean_beat.min(), 1, -1)
    ends = peaks + jnp.where(plausible, polarity * area, -jnp.inf).argmax(axis=1)
    return jnp.where(found, peaks / _RATE, jnp.inf), jnp.where(found, ends / _RATE, jnp.inf)


@checked_finite("envelope")
@bucketed("frames", "beats", fill={"beats": np.inf})
@jax.jit
def states_from_ecg(
    r_peaks: Float[Array, " beats"],
    t_ends: Float[Array, " beats"],
    envelope: Float[Array, " frames"],
    *,
    length: Length = None,
) -> Int[Array, " frames"]:
    """Labels frames: S1 starts at each R peak, and S2 is centred on the envelope's peak near each T-wave end.

    Frames outside the R peaks get 0, as do those in a cycle of 1.5 times the median, which may hide a missed beat.
    `length` is the number of frames that are not padding.
    """
    time = (jnp.arange(len(envelope)) + 0.5) / FRAME_RATE
    reach = round(0.1 * FRAME_RATE)
    around = (jnp.where(jnp.isfinite(t_ends), t_ends, 0) * FRAME_RATE).astype(int)[:, None] + jnp.arange(
        -reach, reach + 1
    )
    around = jnp.clip(around, 0, (len(envelope) if length is None else length) - 1)
    s2_centres = time[jnp.take_along_axis(around, envelope[around].argmax(axis=1, keepdims=True), axis=1)[:, 0]]

    cycles = jnp.diff(r_peaks, append=jnp.inf)
    regular = cycles < 1.5 * jnp.nanmedian(jnp.where(jnp.isfinite(cycles), cycles, jnp.nan))
    beat = jnp.searchsorted(r_peaks, time, side="right") - 1
    from_s2 = time - s2_centres[beat]
    conditions = [
        (beat < 0) | ~regular[beat],
        time - r_peaks[beat] < S1_SECONDS,
        from_s2 < -S2_SECONDS / 2,
        from_s2 < S2_SECONDS / 2,
    ]
    return zero_padding(jnp.select(conditions, [NONE, S1, SYSTOLE, S2], DIASTOLE), length)
