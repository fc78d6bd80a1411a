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
from measuring import RATE, Program, elapsed, milliseconds, on_accelerator, peak_megabytes, warm_times
from torch_transforms import finished, mel_spectrogram, torch_device

from hsjax import features, signal, transforms

N_FFT, HOP, N_BINS, N_MELS, SIZE = 512, 256, 128, 140, 250
SOS = scipy.signal.butter(5, (25, 400), "bandpass", fs=RATE, output="sos")
HEADER = "Work", "Peer", "hsjax", "Peer's time", "Ratio", "Compile", "Memory: hsjax, peer", "Difference"


@dataclasses.dataclass(frozen=True)
class Case:
    """One job. `tolerance` is a share of each output's peak, and `compared` picks what both sides define."""

    name: str
    ours: Callable[[jax.Array], jax.Array]
    peers: dict[str, Callable[[Any], Any]]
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


@functools.cache
def _mel_bank(device: torch.device) -> torch.Tensor:
    return torch.as_tensor(librosa.filters.mel(sr=RATE, n_fft=N_FFT, n_mels=N_MELS), device=device)


def torch_mel(x: torch.Tensor) -> torch.Tensor:
    return finished(mel_spectrogram(x, _mel_bank(x.device), n_fft=N_FFT, hop_length=HOP))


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


def rows(audio: np.ndarray) -> Iterator[Sequence[str]]:
    """Compares every transform with its peers."""
    return (row for case in CASES for row in compare(case, audio))


def compare(case: Case, batch: np.ndarray) -> Iterator[Sequence[str]]:
    """Yields a row per peer."""
    x = np.ascontiguousarray(batch[: 2 if case.ours is features.sample_entropy else None, : case.samples])
    ours = Program(jax.jit(case.ours), x)
    first_call = elapsed(ours)
    for name, function in case.peers.items():
        theirs = functools.partial(function, torch.as_tensor(x, device=torch_device()) if name == "PyTorch" else x)
        peers = theirs()
        outputs = np.asarray(peers.cpu() if isinstance(peers, torch.Tensor) else peers), np.asarray(ours())
        expected, result = (case.compared(output).reshape(len(x), -1) for output in outputs)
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
    is_on_gpu = peer == "PyTorch" and torch_device() == "cuda"
    memory = f"{peak_megabytes(ours):,.0f}, {(_cuda_megabytes if is_on_gpu else peak_megabytes)(theirs):,.0f} MB"
    if on_accelerator() and not is_on_gpu:
        peer += ", on the CPU"
    times = milliseconds(own), milliseconds(other), f"{other / own:.{2 if other < 10 * own else 0}f}×"
    return work, peer, *times, f"{first_call - own:.1f} s", memory, f"{difference:.0e}"


def _cuda_megabytes(call: Callable[[], Any]) -> float:
    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated()
    call()
    return (torch.cuda.max_memory_allocated() - before) / 2**20
