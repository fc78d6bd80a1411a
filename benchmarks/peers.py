"""hsjax's transforms beside the libraries that people use today."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import antropy
import jax
import librosa
import numpy as np
import pybispectra
import pyts.image
import scipy.signal
import torch
from measuring import RATE, elapsed, milliseconds, peak_megabytes, warm_times

from hsjax import features, signal, transforms

N_FFT, HOP, N_BINS, N_MELS, SIZE = 512, 256, 128, 140, 250
SOS = scipy.signal.butter(5, (25, 400), "bandpass", fs=RATE, output="sos")
MEL_BANK = torch.from_numpy(librosa.filters.mel(sr=RATE, n_fft=N_FFT, n_mels=N_MELS))
HEADER = "Work", "Peer", "hsjax", "Peer's time", "Ratio", "Compile", "Memory: hsjax, peer", "Difference"


@dataclasses.dataclass(frozen=True)
class Case:
    """One job. `tolerance` is a share of each output's peak, and `compared` picks what both sides define."""

    name: str
    ours: Callable[[jax.Array], jax.Array]
    peers: dict[str, Callable[[np.ndarray], Any]]
    samples: int = 10 * RATE
    tolerance: float = 1e-4
    compared: Callable[[np.ndarray], np.ndarray] = np.asarray


def pybispectra_bispectrum(x: np.ndarray) -> np.ndarray:
    """Frames are pybispectra's epochs and recordings its channels. It fills the upper triangle only."""
    frames = np.lib.stride_tricks.sliding_window_view(x, N_FFT, axis=-1)[:, ::HOP]
    spectra = np.fft.rfft(frames * scipy.signal.get_window("hann", N_FFT).astype(np.float32))
    frequencies = np.fft.rfftfreq(N_FFT, 1 / RATE)
    analysis = pybispectra.Bispectrum(spectra.swapaxes(0, 1), frequencies, RATE, verbose=False)
    band = 0, frequencies[N_BINS - 1]
    analysis.compute(indices=(tuple(range(len(x))),) * 3, f1s=band, f2s=band)
    return analysis.results.get_results()


def torch_mel(x: np.ndarray) -> torch.Tensor:
    window = torch.hann_window(N_FFT)
    spectra = torch.stft(torch.from_numpy(x), N_FFT, HOP, window=window, pad_mode="constant", return_complex=True)
    return MEL_BANK @ (spectra.real**2 + spectra.imag**2)  # Faster than the usual abs().


def librosa_mel(x: np.ndarray) -> np.ndarray:
    return librosa.feature.melspectrogram(y=x, sr=RATE, n_fft=N_FFT, hop_length=HOP, n_mels=N_MELS)


CASES = [
    Case(
        "Bispectrum",
        functools.partial(transforms.bispectrum, n_fft=N_FFT, hop_length=HOP, n_bins=N_BINS),
        {"pybispectra": pybispectra_bispectrum},
        compared=np.triu,
    ),
    Case(
        "Mel spectrogram",
        functools.partial(transforms.mel_spectrogram, sample_rate=RATE, n_fft=N_FFT, hop_length=HOP, n_mels=N_MELS),
        {"PyTorch": torch_mel, "librosa": librosa_mel},
    ),
    Case(
        "GADF",
        functools.partial(transforms.gadf, size=SIZE),
        {"pyts": pyts.image.GramianAngularField(SIZE, method="difference").transform},
        samples=4000,
        tolerance=2e-3,  # The arc cosine magnifies rounding near ±1.
    ),
    Case(
        "MTF",
        functools.partial(transforms.mtf, size=SIZE, n_bins=8),
        {"pyts": pyts.image.MarkovTransitionField(SIZE, n_bins=8).transform},
        samples=4000,
    ),
    Case(
        "Zero-phase filter",
        functools.partial(signal.sosfiltfilt, SOS),
        {"SciPy": functools.partial(scipy.signal.sosfiltfilt, SOS)},
    ),
    Case(
        "Sample entropy",
        features.sample_entropy,
        {"antropy": lambda x: np.array([antropy.sample_entropy(row) for row in x.astype(float)])},
        samples=20_000,
        tolerance=1e-3,
    ),
]


def compare(case: Case, batch: np.ndarray) -> Iterator[Sequence[str]]:
    """Yields a row per peer."""
    x = np.ascontiguousarray(batch[: 2 if case.ours is features.sample_entropy else None, : case.samples])
    ours = functools.partial(jax.jit(case.ours), jax.device_put(x))
    first_call = elapsed(ours)
    for name, function in case.peers.items():
        theirs = functools.partial(function, x)
        expected, result = (case.compared(np.asarray(call())).reshape(len(x), -1) for call in (theirs, ours))
        difference = (np.abs(result - expected).max(axis=1) / np.abs(expected).max(axis=1)).max()
        yield row(case.name, name, ours, theirs, first_call, difference, case.tolerance)


def row(
    work: str,
    peer: str,
    ours: Callable[[], Any],
    theirs: Callable[[], Any],
    first_call: float,
    difference: float,
    tolerance: float,
) -> Sequence[str]:
    """Times two calls that have run before. Stops the benchmark if their outputs disagreed."""
    if not difference < tolerance:
        raise SystemExit(f"{work}: {peer} differs from hsjax by {difference:.1e}")
    own, other = warm_times(ours, theirs)
    memory = f"{peak_megabytes(ours):,.0f}, {peak_megabytes(theirs):,.0f} MB"
    times = milliseconds(own), milliseconds(other), f"{other / own:.{2 if other < 10 * own else 0}f}×"
    return work, peer, *times, f"{first_call - own:.1f} s", memory, f"{difference:.0e}"
