"""The 308 features of the frequency domain (Li et al. 2020, section 2.3.6)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hsjax.features.cycles import FRAME, PAPER_ORDER, SAMPLE_RATE, STATES, Cycles
from hsjax.signal.normalization import safe_sqrt
from hsjax.transforms.fourier import squared_magnitude

_FREQUENCIES = np.arange(20, 401, 5)
NAMES = tuple(f"m_spectrum_{state}_{frequency}Hz" for state in PAPER_ORDER for frequency in _FREQUENCIES)


def compute(cycles: Cycles) -> Float[Array, " 308"]:
    """Averages over the cycles the magnitude of each state's Fourier transform, every 5 Hz from 20 to 400 Hz."""

    def tones(samples: np.ndarray) -> np.ndarray:
        return np.exp(-2j * np.pi * np.outer(samples, _FREQUENCIES) / SAMPLE_RATE).astype(np.complex64)

    # A state's transform is the sum of its frames' transforms, each turned by the phase at which it starts.
    within = jnp.matmul(cycles.frames, tones(np.arange(FRAME)), precision=jax.lax.Precision.HIGHEST)
    period = tones(np.arange(0, SAMPLE_RATE // 5, FRAME))
    spectra = cycles.total(within * jnp.asarray(period)[jnp.arange(len(within)) % len(period)])
    mean = safe_sqrt(squared_magnitude(spectra)).sum(axis=0) / jnp.maximum(cycles.n_cycles, 1)
    return jnp.concatenate([mean[STATES.index(state)] for state in PAPER_ORDER])
