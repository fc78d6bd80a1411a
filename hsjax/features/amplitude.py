"""The 12 features of the amplitude domain (Li et al. 2020, Table A2)."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from hsjax.features.cycles import Cycles, by_state, mean_and_deviation, mean_and_deviation_names, ratio

_RATIOS = (("Sys", "S1"), ("Dia", "S2"), ("S1", "S2"), ("S1", "Dia"), ("Sys", "Dia"), ("S2", "Sys"))
NAMES = mean_and_deviation_names([f"Amp_{a}{b}" for a, b in _RATIOS])


def compute(cycles: Cycles) -> Float[Array, " 12"]:
    """Summarises the ratios of mean absolute amplitude between the states of each cycle."""
    amplitude = by_state(cycles.average(jnp.abs(cycles.frames)))
    return mean_and_deviation([ratio(amplitude[a], amplitude[b]) for a, b in _RATIOS], cycles.n_cycles)
