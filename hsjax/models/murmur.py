"""The murmur model: a 1-D U-Net that labels frames, and a head that compares the phases of the cardiac cycle."""

import dataclasses
import functools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from hsjax.augment.murmurs import TIMINGS
from hsjax.config import Options, option
from hsjax.nn._cpu.convolution import pointwise
from hsjax.nn._cpu.layers import Linear
from hsjax.segmentation.decoding import DIASTOLE, SYSTOLE
from hsjax.signal.numerics import standard_numerics

N_STATES = 5  # No heart sound, S1, systole, S2, diastole.
_DILATIONS = (1, 2, 4, 8)
_HEAD_UNITS, _DESCRIBER_UNITS = 64, 32
OUTLINE_PARTS = 5
_PARTS = np.linspace(
    0, 1, OUTLINE_PARTS, dtype=np.float32
)  # Where an outline samples systole or diastole, from start to end.
PerFrame = functools.partial(Linear, dot_general=pointwise)


@dataclasses.dataclass(frozen=True)
class MurmurNetConfig(Options):
    """The network's size."""

    width: int = option(48, "Channels at the full frame rate.", low=4)
    context_width: int = option(64, "Channels at a half and a quarter of it.", low=4)
    dropout: float = option(0.2, "Dropout in the head.", low=0, high=1)
    describes: bool = option(False, "Add a head for a murmur's grade and timing.", listed=False)


class FrameOutputs(NamedTuple):
    """Logits per frame.

    Attributes:
        states: No heart sound, S1, systole, S2 and diastole.
        murmur: Whether a murmur sounds.
        clear: Whether the frame is clear enough that a person would have labelled it.
        features: What the logits were computed from.
    """

    states: Float[Array, "batch frames 5"]
    murmur: Float[Array, "batch frames"]
    clear: Float[Array, "batch frames"]
    features: Float[Array, "batch frames width"]


@standard_numerics()
class MurmurNet(nnx.Module):
    """Labels the frames of a `transforms.band_contrast`, and classifies the recording from their means per state.

    The number of frames must be a multiple of four. Each frame sees 1.4 s on either side.
    """

    def __init__(self, n_bands: int, n_outputs: int, config: MurmurNetConfig | None = None, *, rngs: nnx.Rngs) -> None:
        config = config or MurmurNetConfig()
        fine, coarse = config.width, config.context_width
        self.stem = PerFrame(3 * n_bands, fine, rngs=rngs)
        self.encoders = nnx.List(Residual(size, 1, rngs) for size in (fine, coarse))
        self.downs = nnx.List(PerFrame(2 * size, coarse, rngs=rngs) for size in (fine, coarse))
        self.context = nnx.List(Residual(coarse, dilation, rngs) for dilation in _DILATIONS)
        self.ups = nnx.List(PerFrame(coarse, 2 * size, rngs=rngs) for size in (coarse, fine))
        self.decoders = nnx.List(Residual(size, 1, rngs) for size in (coarse, fine))
        self.labeller = PerFrame(fine, N_STATES + 2, kernel_init=nnx.initializers.zeros, rngs=rngs)
        self.dropout = nnx.Dropout(config.dropout)
        self.head = nnx.Linear(N_STATES * (fine + n_bands + 2), _HEAD_UNITS, rngs=rngs)
        self.classifier = nnx.Linear(_HEAD_UNITS, n_outputs, kernel_init=nnx.initializers.zeros, rngs=rngs)
        if config.describes:
            self.describer = nnx.Sequential(
                nnx.Linear(self.head.in_features + 2 * len(_PARTS) * (n_bands + 1), _DESCRIBER_UNITS, rngs=rngs),
                nnx.relu,
                nnx.Linear(_DESCRIBER_UNITS, 1 + len(TIMINGS), kernel_init=nnx.initializers.zeros, rngs=rngs),
            )

    @property
    def is_training(self) -> bool:
        """Whether it is in training mode."""
        return not self.dropout.deterministic

    def bands(self, contrast: Float[Array, "batch channels frames"]) -> Float[Array, "batch bands frames"]:
        """Returns the part of its input that the heads read beside the frames' features: here, all of it."""
        return contrast

    def label_frames(self, contrast: Float[Array, "batch bands frames"]) -> FrameOutputs:
        """Returns each frame's logits and features, from the U-Net."""
        chex.assert_is_divisible(contrast.shape[-1], 4)
        x, skips = self.stem(_neighbours(contrast.swapaxes(1, 2), 1)), []
        for encoder, down in zip(self.encoders, self.downs, strict=True):
            skips.append(encoder(x))
            x = down(skips[-1].reshape(len(x), -1, 2 * x.shape[-1]))
        for block in self.context:
            x = block(x)
        for up, decoder, skip in zip(self.ups, self.decoders, reversed(skips), strict=True):
            x = decoder(skip + up(x).reshape(skip.shape))
        features = nnx.relu(x)
        logits = self.labeller(features).astype(contrast.dtype)
        return FrameOutputs(logits[..., :N_STATES], logits[..., -2], logits[..., -1], features)

    def state_means(
        self, contrast: Float[Array, "batch bands frames"], frames: FrameOutputs
    ) -> Float[Array, "batch features"]:
        """Averages the frames' features and bands over the whole window, and over the clear frames of each state.

        Averaging over cycles before any decision lifts a faint murmur out of the noise.
        """
        states = jax.nn.softmax(frames.states)
        clear = jax.nn.sigmoid(frames.clear)[..., None]
        shares = jnp.concatenate([jnp.ones_like(clear), states[..., 1:] * (clear + 0.05)], axis=-1)
        certainty = jnp.concatenate([clear, (states[..., 1:] ** 2).sum(axis=-1, keepdims=True)], axis=-1)
        shares /= shares.sum(axis=1, keepdims=True) + 1
        if self.is_training:  # In training, a recording's label must not bend the states.
            shares, certainty = jax.lax.stop_gradient((shares, certainty))
        values = jnp.concatenate([frames.features, self.bands(contrast).swapaxes(1, 2), 4 * certainty - 2], axis=-1)
        return jnp.einsum("bts,btc->bsc", shares, values).reshape(len(values), -1)

    def classify(
        self, contrast: Float[Array, "batch bands frames"], frames: FrameOutputs, *, rngs: nnx.Rngs | None = None
    ) -> Float[Array, "batch n_outputs"]:
        """Classifies the `state_means`."""
        return self.classifier(nnx.relu(self.head(self.dropout(self.state_means(contrast, frames), rngs=rngs))))

    def describe(
        self, contrast: Float[Array, "batch bands frames"], frames: FrameOutputs, *, rngs: nnx.Rngs | None = None
    ) -> tuple[Float[Array, " batch"], Float[Array, "batch 5"]]:
        """With `describes`, returns the logits of loud, and of holo, early, mid, late and continuous."""
        outlines = _outlines(self.bands(contrast), jax.lax.stop_gradient(frames))
        summary = jnp.hstack([self.state_means(contrast, frames), outlines])
        logits = self.describer(self.dropout(summary, rngs=rngs)).astype(contrast.dtype)
        return logits[:, 0], logits[:, 1:]

    def __call__(
        self,
        contrast: Float[Array, "batch bands frames"],
        *,
        frames: FrameOutputs | None = None,
        rngs: nnx.Rngs | None = None,
    ) -> Float[Array, "batch n_outputs"]:
        """Labels the frames, unless their labels are given, and classifies them."""
        return self.classify(contrast, self.label_frames(contrast) if frames is None else frames, rngs=rngs)


class Residual(nnx.Module):
    """Adds a convolution over three frames to its input."""

    def __init__(self, features: int, dilation: int, rngs: nnx.Rngs) -> None:
        self.dilation, self.taps = dilation, PerFrame(3 * features, features, rngs=rngs)

    def __call__(self, x: Array) -> Array:
        return x + self.convolve(nnx.relu(x))

    def convolve(self, x: Array) -> Array:
        return self.taps(_neighbours(x, self.dilation))


def _outlines(contrast: Array, frames: FrameOutputs) -> Float[Array, "batch features"]:
    """Returns the course of each band and of the murmur's probability in systole and diastole, averaged over cycles."""
    inside = frames.states.argmax(axis=-1)[:, None] == np.array([SYSTOLE, DIASTOLE])[:, None]
    index = np.arange(inside.shape[-1])
    before = jax.lax.cummax(jnp.where(inside, -1, index), axis=2)
    after = jax.lax.cummin(jnp.where(inside, len(index), index), axis=2, reverse=True)
    progress = (index - before - 0.5) / jnp.maximum(after - before - 1, 1)
    shares = inside[:, :, None] * jnp.maximum(1 - jnp.abs(progress[:, :, None] - _PARTS[:, None]) / _PARTS[1], 0)
    values = jnp.hstack([contrast, 2 * jax.nn.sigmoid(frames.murmur)[:, None]])
    outlines = jnp.einsum("bspt,bct->bspc", shares / (shares.sum(axis=-1, keepdims=True) + 0.5), values)
    return (3 * outlines - 2 * outlines.mean(axis=2, keepdims=True)).reshape(len(values), -1)  # The shape counts most.


def _neighbours(x: Array, dilation: int) -> Array:
    """Joins each frame with those `dilation` before and after it, which makes a convolution a matrix product."""
    padded = jnp.pad(x, ((0, 0), (dilation, dilation), (0, 0)))
    return jnp.concatenate([padded[:, : x.shape[1]], x, padded[:, 2 * dilation :]], axis=-1)
