"""The 16 features of higher-order statistics (Li et al. 2020, eq. 4-5 and Table A4)."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from hsjax.features.cycles import PAPER_ORDER, Cycles, by_state, mean_and_deviation, mean_and_deviation_names
from hsjax.signal.normalization import safe_sqrt

_ORDERS = {"skewness": 3, "kurtosis": 4}
NAMES = mean_and_deviation_names([f"{moment}_{state}" for state in PAPER_ORDER for moment in _ORDERS])


def compute(cycles: Cycles) -> Float[Array, " 16"]:
    """Summarises the skewness and the kurtosis (3 for a Gaussian) of each state."""

    def per_frame(values: Array) -> Array:
        return values.ravel()[cycles.slots, None]

    centered = jnp.where(cycles.slots[:, None] >= 0, cycles.frames - per_frame(cycles.average(cycles.frames)), 0)
    scores = centered / jnp.maximum(per_frame(safe_sqrt(cycles.average(centered**2))), 1e-6)
    moments = [by_state(cycles.average(scores**order)) for order in _ORDERS.values()]
    return mean_and_deviation([moment[state] for state in PAPER_ORDER for moment in moments], cycles.n_cycles)
