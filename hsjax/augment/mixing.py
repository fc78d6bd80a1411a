"""Blending the examples of a batch."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from hsjax.signal.checking import checked
from hsjax.signal.plain_calls import bucketed


def mix(batch: Any, share: Float[Array, " batch"]) -> Any:
    """Blends each example of every array in a tree with the next example, keeping `share` of its own."""
    return jax.tree.map(lambda x: (_blend_along_time if x.ndim > 1 else _blend)(x, share), batch)


def _blend(x: Float[Array, "... time"], share: Float[Array, " batch"]) -> Float[Array, "... time"]:
    own = share.reshape(-1, *[1] * (x.ndim - 1))
    return own * x + (1 - own) * jnp.roll(x, -1, axis=0)


_blend_along_time = bucketed()(_blend)


@checked
def mixup(key: PRNGKeyArray, batch: Any, *, alpha: float) -> Any:
    """Applies `mix` to shuffled inputs and their targets, with Beta(alpha, alpha) shares (Zhang et al. 2018).

    An `alpha` of 0 changes nothing.
    """
    return mix(batch, jax.random.beta(key, alpha, alpha, (len(jax.tree.leaves(batch)[0]),))) if alpha else batch
