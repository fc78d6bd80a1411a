"""Blending the examples of a batch."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from hsjax.signal.checking import checked


def mix(batch: Any, share: Float[Array, " batch"]) -> Any:
    """Blends each example of every array in a tree with the next example, keeping `share` of its own."""

    def blend(x: Array) -> Array:
        own = share.reshape(-1, *[1] * (x.ndim - 1))
        return own * x + (1 - own) * jnp.roll(x, -1, axis=0)

    return jax.tree.map(blend, batch)


@checked
def mixup(key: PRNGKeyArray, batch: Any, *, alpha: float) -> Any:
    """Applies `mix` to shuffled inputs and their targets, with Beta(alpha, alpha) shares (Zhang et al. 2018).

    An `alpha` of 0 changes nothing.
    """
    return mix(batch, jax.random.beta(key, alpha, alpha, (len(jax.tree.leaves(batch)[0]),))) if alpha else batch
