"""The simulated recordings that the parts share, and the transforms at the sizes that are timed."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from measuring import RATE

from hsjax import data, transforms

QUICK_SYSTEM = "panet"  # Its front end and its step compile soonest.
FRAMES = {"n_fft": 512, "hop_length": 256}
BANK: dict[str, Any] = {"sample_rate": RATE, "n_fft": 512, "n_mels": 140}


class Transform(NamedTuple):
    """`rows` is a batch that keeps an accelerator busy for far longer than a call takes to start."""

    function: Callable[..., Any]
    options: dict[str, int]
    samples: int
    rows: int
    tolerance: float = 1e-4


TRANSFORMS = {
    "bispectrum": Transform(transforms.bispectrum, FRAMES | {"n_bins": 128}, 10 * RATE, 256),
    "gadf": Transform(transforms.gadf, {"size": 250}, RATE, 4096, 2e-3),  # The arc cosine magnifies rounding near ±1.
    "mel_spectrogram": Transform(transforms.mel_spectrogram, FRAMES | BANK, 10 * RATE, 2048),
}


def recordings(rows: int, samples: int = 10 * RATE) -> np.ndarray:
    """Returns up to 10 s of hearts at different rates, every other one with a murmur. They repeat after 64 rows."""
    return np.stack([_simulate(row % 64)[:samples] for row in range(rows)])


@functools.cache
def _simulate(seed: int) -> np.ndarray:
    murmur = "ejection" if seed % 2 else None
    return data.simulate(seed, seconds=10, sample_rate=RATE, heart_rate=60 + seed, murmur=murmur).audio
