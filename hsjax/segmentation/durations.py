"""How long each state lasts (Schmidt et al. 2010)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hsjax.segmentation.envelopes import FRAME_RATE
from hsjax.signal.checking import checked

S1_SECONDS, S2_SECONDS = 0.122, 0.094
_SOUND_DEVIATION, _SYSTOLE_DEVIATION = 0.022, 0.025
LONGEST_STATE = 2 * FRAME_RATE


@checked
def log_durations(
    cycle: Float[Array, "..."], systolic_interval: Float[Array, "..."]
) -> Float[Array, "... 4 durations"]:
    """Returns the log probability that S1, systole, S2 and diastole last 1, 2, ... frames, from Gaussians.

    At infants' rates the published S1 and S2 would leave no room between them, so each takes at most 55% of the time
    until the next sound.
    """
    rest = cycle - systolic_interval
    s1, s2 = jnp.minimum(S1_SECONDS, 0.55 * systolic_interval), jnp.minimum(S2_SECONDS, 0.55 * rest)
    means = jnp.stack([s1, systolic_interval - s1, s2, rest - s2], axis=-1)
    fixed = jnp.broadcast_arrays(_SOUND_DEVIATION, _SYSTOLE_DEVIATION, _SOUND_DEVIATION, 0.07 * (rest - s2) + 0.006)
    z = (jnp.arange(1, LONGEST_STATE + 1) / FRAME_RATE - means[..., None]) / jnp.stack(fixed, axis=-1)[..., None]
    return jax.nn.log_softmax(-0.5 * z**2)
