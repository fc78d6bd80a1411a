"""The waveform augmentations by name, as one chain: from the heart, through the room, to the device."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hsjax import segmentation, signal
from hsjax.augment import device, heart, murmurs, rhythm, room
from hsjax.signal.padding import zero_padding

_MOST_STATES_PER_SECOND = 16


def _change_heart_rate(key: PRNGKeyArray, x: Array, segments: Array, *, sample_rate: int) -> Array:
    """A quicker heart ends early, so it is looped."""
    changed, times = rhythm.change_heart_rate(key, x, segments, sample_rate=sample_rate, irregular_probability=0.0)
    return signal.repeat_to(changed, size=len(x), length=(times[-1, 1] * sample_rate).astype(int))


# The change of rate comes last, because it moves the segments.
_OF_THE_HEART: dict[str, Callable[..., Array]] = {
    "soften_heart_sound": heart.soften_heart_sound,
    "add_extra_sound": heart.add_extra_sound,
    "add_murmur": murmurs.add_murmur,
    "change_heart_rate": _change_heart_rate,
}
_OF_THE_SURROUNDINGS: dict[str, Callable[..., Array]] = {
    "add_background_noise": room.add_background_noise,
    "add_speech": room.add_speech,
    "muffle": device.muffle,
    "band_limit": device.band_limit,
    "random_equalize": functools.partial(signal.random_equalize, max_db=8.0),
    "clip_distortion": lambda key, x, sample_rate: device.clip_distortion(key, x),
    "gain_drift": device.gain_drift,
    "suppress_noise": device.suppress_noise,
    "add_codec_dropouts": device.add_codec_dropouts,
}
NAMES = *_OF_THE_HEART, *_OF_THE_SURROUNDINGS
ADD_DISEASE = "add_extra_sound", "add_murmur"
MOVES_TIME = "change_heart_rate"
CHANGE_FRAME_LABELS = "add_murmur", MOVES_TIME


def apply_chain(
    key: PRNGKeyArray,
    x: Float[Array, "... time"],
    length: Int[Array, ""],
    is_diseased: Bool[Array, ""],
    *,
    names: Sequence[str],
    probability: float,
    sample_rate: int,
) -> Float[Array, "... time"]:
    """Applies each named augmentation by its own chance, in the order of `NAMES`, to a padded window.

    Those of `ADD_DISEASE` act only if `is_diseased`, so that a healthy label stays true. The HSMM finds the cycles.
    Given several channels, it changes the first, which is the sound. The others follow where that moves in time.
    """
    x, aligned = (x, None) if x.ndim == 1 else (x[0], signal.repeat_to(x[1:], size=x.shape[1], length=length))
    # Zeros would pass for a background of no noise, against which the changes set their levels.
    looped = signal.repeat_to(x, size=len(x), length=length)
    segments = _segments(looped, sample_rate) if set(names) & set(_OF_THE_HEART) else None
    for number, (name, change) in enumerate((_OF_THE_HEART | _OF_THE_SURROUNDINGS).items()):
        if name in names:
            chance_key, own_key = jax.random.split(jax.random.fold_in(key, number))
            changed = change(own_key, looped, *[segments] * (name in _OF_THE_HEART), sample_rate=sample_rate)
            is_applied = (jax.random.uniform(chance_key) < probability) & (is_diseased | (name not in ADD_DISEASE))
            looped = jnp.where(is_applied, changed, looped)
            if aligned is not None and name == MOVES_TIME:  # The same change to a clock tells each sample's origin.
                origins = change(own_key, jnp.arange(len(x), dtype=x.dtype), segments, sample_rate=sample_rate)
                aligned = jnp.where(is_applied, aligned[:, origins.round().astype(int).clip(0, len(x) - 1)], aligned)
    return zero_padding(looped if aligned is None else jnp.vstack([looped, aligned]), length)


def _segments(x: Array, sample_rate: int) -> Float[Array, "rows 3"]:
    """Returns a fixed number of rows of start, end and state. The spare ones are empty, and lie at the end."""
    states = segmentation.segment(x, sample_rate=sample_rate).states
    size = int(len(x) / sample_rate * _MOST_STATES_PER_SECOND) + 2
    (edges,) = jnp.nonzero(jnp.diff(states, prepend=-1), size=size + 1, fill_value=len(states))
    seconds = edges / segmentation.FRAME_RATE
    return jnp.stack([seconds[:-1], seconds[1:], states.at[edges[:-1]].get(mode="fill", fill_value=0)], axis=1)
