"""The 20 features of the time domain, in seconds (Li et al. 2020, Table A1)."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from hsjax.features.cycles import PAPER_ORDER, Cycles, by_state, mean_and_deviation, mean_and_deviation_names, ratio
from hsjax.segmentation import FRAME_RATE

_RATIOS = (("Sys", "RR"), ("Dia", "RR"), ("Sys", "Dia"), ("S1", "RR"), ("S2", "RR"))
NAMES = mean_and_deviation_names(["RR", *(f"Int{s}" for s in PAPER_ORDER), *(f"Ratio_{a}{b}" for a, b in _RATIOS)])


def compute(cycles: Cycles) -> Float[Array, " 20"]:
    """Summarises the lengths of the cycles and their states, and the ratios between them."""
    durations = cycles.total(jnp.ones(len(cycles.slots))) / FRAME_RATE
    seconds = by_state(durations) | {"RR": durations.sum(axis=1)}
    series = [seconds[name] for name in ("RR", *PAPER_ORDER)] + [ratio(seconds[a], seconds[b]) for a, b in _RATIOS]
    return mean_and_deviation(series, cycles.n_cycles)
