"""Waveform to waveform. Time is the last axis, after any batch axes."""

from hsjax.signal.filters import bandpass, butter, sosfilt, sosfiltfilt
from hsjax.signal.framing import frame
from hsjax.signal.noise import add_band_noise, add_noise
from hsjax.signal.normalization import minmax_normalize, peak_normalize, standardize
from hsjax.signal.padding import bucket_size, pad_to_bucket, repeat_to
from hsjax.signal.resampling import resample

__all__ = [
    "add_band_noise", "add_noise", "bandpass", "bucket_size", "butter", "frame", "minmax_normalize", "pad_to_bucket",
    "peak_normalize", "repeat_to", "resample", "sosfilt", "sosfiltfilt", "standardize",
]
