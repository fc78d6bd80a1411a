"""Masking parts of spectrograms, which are shaped `(batch, frequency, time)`.

If they are padded, `length` is their true number of frames.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hsjax.signal.arguments import Length, NonNegativeInt
from hsjax.signal.checking import checked
from hsjax.signal.plain_calls import bucketed


@checked(may_be_empty="batch")
@bucketed()
def cutout(
    key: PRNGKeyArray,
    x: Float[Array, "batch frequency time"],
    *,
    probability: float | Array,
    max_fraction: float = 0.4,
    length: Length = None,
) -> Float[Array, "batch frequency time"]:
    """Zeroes a rectangle in each image with the given probability (DeVries and Taylor 2017).

    Each side is at most `max_fraction` of the image's.
    """
    chance, rows, columns = jax.random.split(key, 3)
    box = _spans(rows, x, 1, max_fraction) & _spans(columns, x, 2, max_fraction, length)
    return jnp.where(box & jax.random.bernoulli(chance, probability, (len(x), 1, 1)), 0, x)


@checked(may_be_empty="batch")
@bucketed()
def spec_augment(
    key: PRNGKeyArray,
    x: Float[Array, "batch frequency time"],
    *,
    n_masks: NonNegativeInt = 2,
    max_fraction: float = 0.15,
    length: Length = None,
) -> Float[Array, "batch frequency time"]:
    """Zeroes `n_masks` bands of frequencies and as many spans of time (Park et al. 2019, without time warping)."""
    for rows, columns in jax.random.split(key, (n_masks, 2)):
        x = jnp.where(_spans(rows, x, 1, max_fraction) | _spans(columns, x, 2, max_fraction, length), 0, x)
    return x


@checked(may_be_empty="batch")
@bucketed()
def frequency_feature_mask(
    key: PRNGKeyArray,
    x: Float[Array, "batch frequency time"],
    *,
    probability: float | Array = 0.5,
    max_fraction: float = 0.2,
) -> Float[Array, "batch frequency time"]:
    """Zeroes the lowest bands, the highest bands and a random run of bands, each with the given probability.

    This is the frequency feature masking of Kwak et al. 2022.
    """
    chance, ends, middle = jax.random.split(key, 3)
    position = (jnp.arange(x.shape[1])[:, None] + 0.5) / x.shape[1]
    low, high = jax.random.uniform(ends, (2, len(x), 1, 1), maxval=max_fraction)
    masks = jnp.stack([position < low, position > 1 - high, _spans(middle, x, 1, max_fraction)])
    return jnp.where((masks & jax.random.bernoulli(chance, probability, (3, len(x), 1, 1))).any(axis=0), 0, x)


def _spans(
    key: PRNGKeyArray, x: Array, axis: int, max_fraction: float, length: Length = None
) -> Bool[Array, "batch #frequency #time"]:
    """Marks one random run along an axis of each image."""
    size, choices = x.shape[axis], (max_fraction * np.arange(x.shape[axis] + 1)).astype(int) + 1
    own = size if length is None else jnp.reshape(length, (-1, 1))
    width_draw, start_draw = jax.random.uniform(key, (2, len(x), 1))
    width = jnp.floor(width_draw * (choices[size] if length is None else jnp.asarray(choices)[own]))
    offset = jnp.arange(size) - jnp.floor(start_draw * (own - width + 1))
    return jnp.expand_dims((offset >= 0) & (offset < width), 3 - axis)
