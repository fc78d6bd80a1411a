"""Times the bispectrum against pybispectra and the plain formula under vmap. Run it on an idle machine.

python benchmarks/bispectrum.py FOLDER_OF_RECORDINGS
"""

import os
import sys
import timeit
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pybispectra
import scipy.signal

import hsjax
from hsjax.data.audio import find_audio

BATCH, RATE, SAMPLES = 64, 4000, 40_000
N_FFT, HOP, N_BINS = 512, 256, 128
WINDOW = scipy.signal.get_window("hann", N_FFT).astype(np.float32)


def ours(x: np.ndarray) -> jax.Array:
    return hsjax.transforms.bispectrum(x, n_fft=N_FFT, hop_length=HOP, n_bins=N_BINS)


@jax.jit
@jax.vmap
def plain(x: jax.Array) -> jax.Array:
    spectra, i = jnp.fft.rfft(hsjax.signal.frame(x, frame_length=N_FFT, hop_length=HOP) * WINDOW), np.arange(N_BINS)
    return (spectra[:, :N_BINS, None] * spectra[:, None, :N_BINS] * spectra[:, i[:, None] + i].conj()).mean(axis=0)


def peer(x: np.ndarray) -> np.ndarray:
    """Frames are pybispectra's epochs and recordings its channels. It fills the upper triangle only."""
    frames = np.lib.stride_tricks.sliding_window_view(x, N_FFT, axis=-1)[:, ::HOP]
    frequencies = np.fft.rfftfreq(N_FFT, 1 / RATE)
    analysis = pybispectra.Bispectrum(np.fft.rfft(frames * WINDOW).swapaxes(0, 1), frequencies, RATE, verbose=False)
    band = 0, frequencies[N_BINS - 1]
    analysis.compute(indices=(tuple(range(len(x))),) * 3, f1s=band, f2s=band)
    return analysis.results.get_results()


def seconds(function: Callable, x: np.ndarray, repeats: int) -> float:
    return min(timeit.repeat(lambda: jax.block_until_ready(function(x)), number=1, repeat=repeats))


def main(folder: str) -> None:
    recordings = (hsjax.load_audio(path, sample_rate=RATE)[0] for path in find_audio([folder]))
    long_enough = (audio[:SAMPLES] for audio in recordings if len(audio) >= SAMPLES)
    x = np.stack([audio for _, audio in zip(range(BATCH), long_enough, strict=False)])
    result = np.asarray(ours(x))
    baseline = seconds(ours, x, 20)
    print(f"{len(x)} recordings; {os.cpu_count()} CPUs, JAX {jax.__version__} on {jax.default_backend()}")
    print(f"hsjax        {1000 * baseline:8.1f} ms")
    for name, function in ("plain vmap", plain), ("pybispectra", peer):
        difference = np.abs(np.triu(np.asarray(function(x))) - np.triu(result)).max(axis=(1, 2))
        error = (difference / np.abs(result).max(axis=(1, 2))).max()
        if not error < 1e-4:
            raise SystemExit(f"{name} disagrees with hsjax by {error:.1e} of the peak")
        elapsed = seconds(function, x, 2)
        print(f"{name:<12} {1000 * elapsed:8.1f} ms  {elapsed / baseline:5.1f}x as long; error {error:.0e} of peak")


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
