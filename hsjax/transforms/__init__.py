"""Waveform to image. Time is the last axis of the input, after any batch axes."""

from hsjax.transforms.fields import gadf, gasf, mtf
from hsjax.transforms.fourier import power_to_db, spectrogram, stft
from hsjax.transforms.higher_order import bicoherence, bispectrum
from hsjax.transforms.mel import mel_filter_bank, mel_spectrogram, mfcc, mfsc

__all__ = [
    "bicoherence", "bispectrum", "gadf", "gasf", "mel_filter_bank", "mel_spectrogram", "mfcc", "mfsc", "mtf",
    "power_to_db", "spectrogram", "stft",
]
