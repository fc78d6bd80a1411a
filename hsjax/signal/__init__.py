"""Waveform to waveform. Time is the last axis, after any batch axes."""

from hsjax.signal.activity import heart_sound_mask, peak_interval
from hsjax.signal.envelopes import hilbert_envelope, homomorphic_envelope, moving_average
from hsjax.signal.filters import bandpass, butter, sosfilt, sosfiltfilt
from hsjax.signal.framing import frame
from hsjax.signal.hum import remove_hum
from hsjax.signal.noise import add_band_noise, add_noise
from hsjax.signal.normalization import minmax_normalize, peak_normalize, standardize
from hsjax.signal.padding import bucket_size, pad_to_bucket, repeat_to
from hsjax.signal.perturbation import equalize, random_equalize, random_stretch, stretch
from hsjax.signal.resampling import resample
from hsjax.signal.spikes import remove_spikes
from hsjax.signal.wavelets import bayes_shrink, wavedec, waverec
from hsjax.signal.whitening import whiten

__all__ = [
    "add_band_noise",
    "add_noise",
    "bandpass",
    "bayes_shrink",
    "bucket_size",
    "butter",
    "equalize",
    "frame",
    "heart_sound_mask",
    "hilbert_envelope",
    "homomorphic_envelope",
    "minmax_normalize",
    "moving_average",
    "pad_to_bucket",
    "peak_interval",
    "peak_normalize",
    "random_equalize",
    "random_stretch",
    "remove_hum",
    "remove_spikes",
    "repeat_to",
    "resample",
    "sosfilt",
    "sosfiltfilt",
    "standardize",
    "stretch",
    "wavedec",
    "waverec",
    "whiten",
]
