"""The 62 features of the energy domain (Li et al. 2020, eq. 1-3 and Table A3)."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from hsjax import signal
from hsjax.features.cycles import (
    PAPER_ORDER,
    SAMPLE_RATE,
    Cycles,
    by_state,
    mean_and_deviation,
    mean_and_deviation_names,
    ratio,
)
from hsjax.signal.filters import map_filters
from hsjax.signal.padding import valid_mask

_BANDS = tuple((low, low + 10) for low in range(10, 430, 10))
_RATIOS = (
    *((state, "cycle") for state in PAPER_ORDER),
    ("S1", "S2"), ("S1", "Sys"), ("S1", "Dia"), ("S2", "Sys"), ("S2", "Dia"), ("Dia", "Sys"),
)  # fmt: skip
NAMES = (
    *(f"Ratio_energy_band_{low}_{high}Hz" for low, high in _BANDS),
    *mean_and_deviation_names([f"Ratio_energy_{a}_{b}" for a, b in _RATIOS]),
)


def compute(x: Float[Array, " time"], length: Array, cycles: Cycles) -> Float[Array, " 62"]:
    """Returns each 10 Hz band's share of the energy, and summarises the energy ratios between the states."""
    bank = [signal.butter(5, sample_rate=SAMPLE_RATE, low=low, high=high) for low, high in _BANDS]
    is_valid = valid_mask(x, length).astype(x.dtype)  # XLA fuses a product into the sum, and not a selection.
    bands = map_filters(lambda band: ((band * is_valid) ** 2).sum(), bank, x)
    totals = cycles.total((cycles.frames**2).sum(axis=1))
    energy = by_state(totals) | {"cycle": totals.sum(axis=1)}
    ratios = mean_and_deviation([ratio(energy[a], energy[b]) for a, b in _RATIOS], cycles.n_cycles)
    return jnp.concatenate([ratio(bands, (x**2).sum()), ratios])
