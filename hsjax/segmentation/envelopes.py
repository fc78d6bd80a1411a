"""The four envelopes that the segmenter observes (Springer et al. 2016)."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hsjax import signal
from hsjax.signal.arguments import Length
from hsjax.signal.checking import checked_finite
from hsjax.signal.padding import as_float, pad_time
from hsjax.signal.plain_calls import bucketed
from hsjax.signal.resampling import resampled_length

HIGHEST_FREQUENCY = 200  # S1 and S2 lie below it.
SAMPLE_RATE = 1000
FRAME_RATE = 50
_FRAME = SAMPLE_RATE // FRAME_RATE
_FEWEST_FRAMES = 4
_SPECTRAL_WINDOW = 50
_WAVELET_DELAY = 63  # Of three levels of rbio3.9, in samples.


def clean(x: Float[Array, " time"], *, sample_rate: int, length: int | Array | None = None) -> tuple[Array, Array]:
    """Resamples one recording to 1 kHz, filters it to 25-400 Hz and removes spikes. Returns it and its new length."""
    samples = resampled_length(len(x) if length is None else length, from_rate=sample_rate, to_rate=SAMPLE_RATE)
    x = signal.resample(
        signal.standardize(as_float(x), length=length), from_rate=sample_rate, to_rate=SAMPLE_RATE, length=length
    )
    x = pad_time(x, 0, max(0, _FEWEST_FRAMES * _FRAME - len(x)))
    x = signal.bandpass(x, sample_rate=SAMPLE_RATE, order=2, length=samples)
    return signal.remove_spikes(x, sample_rate=SAMPLE_RATE, length=samples, centered=True), samples


def frame_count(call: SimpleNamespace) -> dict[str, int]:
    """Tells `bucketed` how many frames the `envelopes` of a call have."""
    return {"frames": max(-(-call.time * SAMPLE_RATE // call.sample_rate) // _FRAME, _FEWEST_FRAMES)}


@checked_finite()
@bucketed(sizes=frame_count)
def envelopes(
    x: Float[Array, " time"], *, sample_rate: int, length: Length = None
) -> tuple[Float[Array, "4 frames"], Array]:
    """Computes one recording's homomorphic, Hilbert, 40-60 Hz and wavelet envelopes at `FRAME_RATE`.

    Returns:
        The envelopes, and the number of frames that are not padding. Frame `t` starts at `t / FRAME_RATE` s.
    """
    x, samples = clean(x, sample_rate=sample_rate, length=length)
    count = len(x) // _FRAME

    def per_frame(values: Array) -> Array:
        return values[: count * _FRAME].reshape(count, _FRAME).mean(axis=1)

    margin = (_SPECTRAL_WINDOW - _FRAME) // 2
    frames = signal.frame(pad_time(x, margin, margin), frame_length=_SPECTRAL_WINDOW, hop_length=_FRAME)
    phases = 2 * np.pi * np.outer(np.arange(_SPECTRAL_WINDOW), np.arange(40, 61, 5)) / SAMPLE_RATE
    tones = np.hamming(_SPECTRAL_WINDOW)[:, None] * np.hstack([np.cos(phases), np.sin(phases)])
    detail = signal.wavedec(x, wavelet="rbio3.9", level=3, mode="zero")[1]
    curves = [
        per_frame(signal.homomorphic_envelope(x, sample_rate=SAMPLE_RATE, length=samples)),
        per_frame(signal.hilbert_envelope(x, length=samples)),
        (jnp.matmul(frames, tones.astype(x.dtype), precision=jax.lax.Precision.HIGHEST) ** 2).mean(axis=1),
        per_frame(jnp.repeat(jnp.abs(detail), 8)[_WAVELET_DELAY:]),
    ]
    n_frames = samples // _FRAME
    return jnp.where(jnp.arange(count) < n_frames, jnp.stack(curves), 0), n_frames
