"""A CNN-ViT on a waveform and its GADF image (Xiong, Jiang and Cao)."""

import dataclasses
from collections.abc import Sequence
from typing import Literal

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, PRNGKeyArray

from hsjax import models, signal, training, transforms
from hsjax.config import option
from hsjax.data import Task
from hsjax.signal.envelopes import block_rms
from hsjax.training.system import Inputs, Shapes, unused_if

_NETWORK_RATE = 2000
_ENVELOPE_BLOCK = 8  # Samples.


@dataclasses.dataclass(frozen=True)
class CNNViTFrontEnd(training.FrontEnd):
    """Denoises at 8 kHz, where ten db8 levels fit into 2 s; then resamples to 2 kHz and makes the image."""

    sample_rate = 8000

    window_seconds: float = option(2.0, "Length of a clip.", low=1)
    max_windows: int = option(1, "Most clips per recording, spread evenly. 1 takes the start.", low=1)
    short_clips: Literal["repeat", "zeros"] = option("repeat", "How a recording shorter than a clip is filled up.")
    wavelet: str = option("db8", "Wavelet of the denoising.")
    wavelet_levels: int = option(10, "Levels of the denoising. 0 turns it off.", low=0)
    compression: float = option(
        0.0, "μ of a μ-law curve that lifts faint murmurs. 0, as in the paper, is linear.", low=0
    )
    image: Literal["gadf", "gadf_cosine", "mtf", "stft", "mfcc"] = option(
        "gadf", "The image (Table 6). gadf_cosine is eq. 2 as printed."
    )
    image_size: int = option(128, "Side of the image.", low=8)
    field_of: Literal["waveform", "envelope"] = option(
        "waveform", "What a GADF or MTF encodes. Averaged to the image's size, a waveform all but cancels."
    )
    noise_level: int = option(1, "The wavelet level that gives the noise: 1 is 2-4 kHz, and 3 is 500-1000 Hz.", low=1)

    @property
    def highest_frequency(self) -> float:
        return _NETWORK_RATE / 2

    def __call__(self, x: Array, length: Array) -> Inputs:
        if self.short_clips == "repeat":
            x = signal.repeat_to(x, size=len(x), length=length)
        x = signal.standardize(x, length=length if self.short_clips == "zeros" else None)
        if self.wavelet_levels:
            x = signal.bayes_shrink(x, wavelet=self.wavelet, level=self.wavelet_levels, noise_level=self.noise_level)
        return self.encode(signal.resample(x, from_rate=self.sample_rate, to_rate=_NETWORK_RATE))

    def encode(self, x: Array) -> Inputs:
        """Makes both inputs from 2 kHz clips. Loudness is removed, since in Yaseen's set it gives the class away."""
        x = signal.peak_normalize(x)
        return {"waveform": self._compress(x), "image": self._image(x)}

    def decode(self, waveform: Array) -> Array:
        """Undoes the compression of `encode`."""
        mu = self.compression
        return jnp.sign(waveform) * jnp.expm1(jnp.abs(waveform) * jnp.log1p(mu)) / mu if mu else waveform

    def _compress(self, x: Array) -> Array:
        mu = self.compression
        return jnp.sign(x) * jnp.log1p(mu * jnp.abs(x)) / jnp.log1p(mu) if mu else x

    def _image(self, x: Array) -> Array:
        size = self.image_size
        if self.field_of == "envelope" and self.image not in ("stft", "mfcc"):
            x = self._compress(block_rms(x, size=min(_ENVELOPE_BLOCK, max(x.shape[-1] // size, 1))))
        if self.image in ("gadf", "gadf_cosine"):
            return transforms.gadf(x, size=size, cosine=self.image == "gadf_cosine")
        if self.image == "mtf":
            return 8 * transforms.mtf(x, size=size, n_bins=8) - 1
        hop = max(1, x.shape[-1] // size)
        if self.image == "stft":
            return (
                transforms.power_to_db(transforms.spectrogram(x, n_fft=2 * size, hop_length=hop))[..., :size, :size]
                / 20
                + 1
            )
        mfcc = transforms.mfcc(
            x, sample_rate=_NETWORK_RATE, n_fft=4 * size, win_length=2 * size, hop_length=hop, n_mels=size, n_mfcc=size
        )
        return jnp.arcsinh(mfcc[..., :size] / 10)  # The first coefficients are a hundred times the last.


@dataclasses.dataclass(frozen=True)
class CNNViTSystem(training.System):
    """Trains the CNN-ViT. The paper's 8:1:1 split is rotated ten times, so that every clip is tested once."""

    name = "cnn_vit"
    paper_split = training.RandomSplit(parts=10, test_parts=1, validation_parts=1, rotations=10)

    front_end: CNNViTFrontEnd = CNNViTFrontEnd()
    model: models.CNNViTConfig = models.CNNViTConfig()
    max_stretch: float = option(1.0, "Augmentation: largest change of speed, as a factor. The paper has none.", low=1)
    max_shift: float = option(0.0, "Augmentation: largest circular shift, in seconds.", low=0)
    max_equalizer_db: float = option(0.0, "Augmentation: largest gain of a random equaliser.", low=0)
    max_noise: float = option(0.0, "Augmentation: largest RMS of added noise, relative to the peak.", low=0)
    flip_polarity: bool = option(False, "Augmentation: invert half of the clips.")

    def build_model(self, shapes: Shapes, n_outputs: int, rngs: nnx.Rngs) -> nnx.Module:
        return models.CNNViT(shapes["waveform"][0], shapes["image"], n_outputs, self.model, rngs=rngs)

    def augment(self, key: PRNGKeyArray, inputs: Inputs, targets: Array) -> tuple[Inputs, Array]:
        if self.max_stretch > 1 or self.max_shift or self.max_equalizer_db or self.flip_polarity or self.max_noise:
            # The image is made anew, so that it shows the perturbed clip.
            inputs = self.front_end.encode(self._perturb(key, self.front_end.decode(inputs["waveform"])))
        return super().augment(jax.random.fold_in(key, 4), inputs, targets)

    def unused_options(self, tasks: Sequence[Task]) -> dict[str, str]:
        front_end, model = self.front_end, self.model
        image = "image", "image_size", "field_of", "image_channels", "image_modules"
        return unused_if(
            (not front_end.wavelet_levels, "there is no denoising", "wavelet", "noise_level"),
            (front_end.image in ("stft", "mfcc"), "it is for a GADF or MTF", "field_of"),
            (model.branches == "waveform", "there is no image branch", *image),
            (model.branches == "image", "there is no waveform branch", "waveform_channels", "waveform_kernel"),
            (model.branches == "image" and model.image_modules, "--image_modules is set", "conv_modules"),
            (not model.transformer_blocks, "there are no blocks", "heads", "mlp_ratio", "transformer_dropout"),
        )

    def _perturb(self, key: PRNGKeyArray, x: Array) -> Array:
        stretch_key, equalizer_key, polarity_key, noise_key = jax.random.split(key, 4)
        x = signal.random_stretch(
            stretch_key, x, max_factor=self.max_stretch, max_offset=self.max_shift * _NETWORK_RATE
        )
        if self.max_noise:
            level_key, noise_key = jax.random.split(noise_key)
            x += (
                self.max_noise * jax.random.uniform(level_key, (len(x), 1)) ** 2 * jax.random.normal(noise_key, x.shape)
            )
        if self.max_equalizer_db:
            x = signal.random_equalize(equalizer_key, x, sample_rate=_NETWORK_RATE, max_db=self.max_equalizer_db)
        return x * jax.random.rademacher(polarity_key, (len(x), 1), x.dtype) if self.flip_polarity else x
