"""Waveform to image. Time is the last axis of the input, after any batch axes."""

from hsjax.transforms.constant_q import cqt
from hsjax.transforms.contrast import band_contrast
from hsjax.transforms.cycle import CYCLE_BAND_EDGES, CYCLE_PHASES, cycle_average
from hsjax.transforms.fields import gadf, gasf, mtf
from hsjax.transforms.fourier import power_to_db, spectrogram, stft
from hsjax.transforms.fusion import cut_cycles, elevated_phases, envelope_map, local_overlay
from hsjax.transforms.higher_order import bicoherence, bispectrum
from hsjax.transforms.mel import mel_filter_bank, mel_spectrogram, mfcc, mfsc

__all__ = [
    "CYCLE_BAND_EDGES",
    "CYCLE_PHASES",
    "band_contrast",
    "bicoherence",
    "bispectrum",
    "cqt",
    "cut_cycles",
    "cycle_average",
    "elevated_phases",
    "envelope_map",
    "gadf",
    "gasf",
    "local_overlay",
    "mel_filter_bank",
    "mel_spectrogram",
    "mfcc",
    "mfsc",
    "mtf",
    "power_to_db",
    "spectrogram",
    "stft",
]
