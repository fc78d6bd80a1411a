"""Decoding the state probabilities that a network gives each frame."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hsjax.segmentation.durations import LONGEST_STATE
from hsjax.segmentation.envelopes import FRAME_RATE
from hsjax.segmentation.rhythm import candidate_cycles
from hsjax.segmentation.viterbi import best_path
from hsjax.signal.arguments import Length
from hsjax.signal.checking import checked_finite
from hsjax.signal.plain_calls import bucketed

_SPREADS = np.array([0.25, 0.2, 0.25, 0.2])  # Of the log duration of S1, systole, S2 and diastole.
_TAIL = 4  # Degrees of freedom of a Student's t, which lets a beat come early or late.
_ANY_LENGTH = np.array([[0], [0], [0], [0.1]]) / LONGEST_STATE  # A pause may follow any beat.


@checked_finite("probabilities")
@bucketed()
def decode_posteriors(
    probabilities: Float[Array, "frames 4"], *, length: Length = None
) -> tuple[Int[Array, " frames"], Float[Array, ""]]:
    """Finds the likeliest run of whole cycles.

    The cycle comes from the autocorrelation of the probabilities, and each state's share of it from their means.

    Args:
        probabilities: Of S1, systole, S2 and diastole, at `FRAME_RATE`. Rows may sum to less than 1.
        length: The number of frames that are not padding.

    Returns:
        The states, 1 to 4 and 0 in the padding; and the cycle in seconds that they were decoded under.
    """
    length = len(probabilities) if length is None else length
    probabilities = jnp.where(jnp.arange(len(probabilities))[:, None] < length, probabilities, 0)
    cycles = candidate_cycles(probabilities[:, :2].sum(axis=1) - probabilities[:, 2:].sum(axis=1), length)
    totals = probabilities.sum(axis=0) + np.array([0.15, 0.25, 0.15, 0.45])
    shares = totals / totals.sum()
    typical = cycles[:, None] * FRAME_RATE * shares
    z = jnp.log(np.arange(1, LONGEST_STATE + 1) / typical[..., None]) / _SPREADS[:, None]
    durations = jnp.log(jax.nn.softmax(-(_TAIL + 1) / 2 * jnp.log1p(z**2 / _TAIL)) + _ANY_LENGTH)
    # Dividing by the states' shares, as for a likelihood, would favour false beats in a slow heart's long diastoles.
    emissions = jnp.log(probabilities + 0.003)
    path, best, _ = best_path(emissions, durations, length)
    return path + 1, cycles[best]
