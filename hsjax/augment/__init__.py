"""A key and an example to a changed example.

The masks and `mixup` act on batches of images. The others act on waveforms shaped `(..., time)`, draw their own
settings for each, and simulate another heart, room or device. Give them `length` if the waveforms are
padded. `restage` draws from all of those at once. All the sounds that they add are simulated, except the
`other_sound` that you give `restage`.
"""

from hsjax.augment.device import (
    add_codec_dropouts,
    band_limit,
    clip_distortion,
    gain_drift,
    muffle,
    suppress_noise,
)
from hsjax.augment.heart import add_extra_sound, soften_heart_sound
from hsjax.augment.masks import cutout, frequency_feature_mask, spec_augment
from hsjax.augment.mixing import mixup
from hsjax.augment.murmurs import add_murmur
from hsjax.augment.rhythm import change_heart_rate
from hsjax.augment.room import add_background_noise, add_speech
from hsjax.augment.scene import Scene, restage

__all__ = [
    "Scene",
    "add_background_noise",
    "add_codec_dropouts",
    "add_extra_sound",
    "add_murmur",
    "add_speech",
    "band_limit",
    "change_heart_rate",
    "clip_distortion",
    "cutout",
    "frequency_feature_mask",
    "gain_drift",
    "mixup",
    "muffle",
    "restage",
    "soften_heart_sound",
    "spec_augment",
    "suppress_noise",
]
