"""Masking parts of spectrograms, which are shaped `(batch, frequency, time)`."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hsjax.signal.arguments import NonNegativeInt
from hsjax.signal.checking import checked


@checked(may_be_empty="batch")
def cutout(
    key: PRNGKeyArray, x: Float[Array, "batch frequency time"], *, probability: float, max_fraction: float = 0.4
) -> Float[Array, "batch frequency time"]:
    """Zeroes a rectangle in each image with the given probability (DeVries and Taylor 2017).

    Each side is at most `max_fraction` of the image's.
    """
    chance, rows, columns = jax.random.split(key, 3)
    box = _spans(rows, x, 1, max_fraction) & _spans(columns, x, 2, max_fraction)
    return jnp.where(box & jax.random.bernoulli(chance, probability, (len(x), 1, 1)), 0, x)


@checked(may_be_empty="batch")
def spec_augment(
    key: PRNGKeyArray,
    x: Float[Array, "batch frequency time"],
    *,
    n_masks: NonNegativeInt = 2,
    max_fraction: float = 0.15,
) -> Float[Array, "batch frequency time"]:
    """Zeroes `n_masks` bands of frequencies and as many spans of time (Park et al. 2019, without time warping)."""
    for rows, columns in jax.random.split(key, (n_masks, 2)):
        x = jnp.where(_spans(rows, x, 1, max_fraction) | _spans(columns, x, 2, max_fraction), 0, x)
    return x


@checked(may_be_empty="batch")
def frequency_feature_mask(
    key: PRNGKeyArray, x: Float[Array, "batch frequency time"], *, probability: float = 0.5, max_fraction: float = 0.2
) -> Float[Array, "batch frequency time"]:
    """Zeroes the lowest bands, the highest bands and a random run of bands, each with the given probability.

    This is the frequency feature masking of Kwak et al. 2022.
    """
    chance, ends, middle = jax.random.split(key, 3)
    position = (jnp.arange(x.shape[1])[:, None] + 0.5) / x.shape[1]
    low, high = jax.random.uniform(ends, (2, len(x), 1, 1), maxval=max_fraction)
    masks = jnp.stack([position < low, position > 1 - high, _spans(middle, x, 1, max_fraction)])
    return jnp.where((masks & jax.random.bernoulli(chance, probability, (3, len(x), 1, 1))).any(axis=0), 0, x)


def _spans(key: PRNGKeyArray, x: Array, axis: int, max_fraction: float) -> Bool[Array, "batch #frequency #time"]:
    """Marks one random run along an axis of each image."""
    size = x.shape[axis]
    width_draw, start_draw = jax.random.uniform(key, (2, len(x), 1))
    width = jnp.floor(width_draw * (int(max_fraction * size) + 1))
    offset = jnp.arange(size) - jnp.floor(start_draw * (size - width + 1))
    return jnp.expand_dims((offset >= 0) & (offset < width), 3 - axis)
