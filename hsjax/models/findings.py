"""The findings model: a larger `MurmurNet` that also names S3, S4, clicks, snaps and the phase of a murmur."""

import dataclasses
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from hsjax.augment.findings import FINDINGS
from hsjax.augment.murmurs import TIMINGS
from hsjax.config import option
from hsjax.models.murmur import (
    N_STATES,
    OUTLINE_PARTS,
    FrameOutputs,
    MurmurNet,
    MurmurNetConfig,
    PerFrame,
    Residual,
)
from hsjax.signal.numerics import standard_numerics

N_REASONS = 3  # Another sound, an ECG, a heart that is too fast.
_DILATIONS = (1, 2, 4, 8, 16)
_HEADS, _HEAD_UNITS, _DESCRIBER_UNITS = 4, 64, 32


@dataclasses.dataclass(frozen=True)
class FindingsNetConfig(MurmurNetConfig):
    """The network's size."""

    width: int = option(64, "Channels at the full frame rate.", low=4)
    context_width: int = option(80, "Channels at a half and a quarter of it; a multiple of 4.", low=4)
    describes: bool = option(True, "It always has a head for a murmur's grade and timing.", low=1, listed=False)


class Findings(NamedTuple):
    """Logits of `FINDINGS`, and of the reasons why a window may hold no heart.

    Attributes:
        frames: That each finding sounds in a frame.
        window: That the window holds it. For the two murmurs, this is given that it holds a murmur at all.
        reasons: That it is another sound, an ECG or too fast a heart, given that it is one of those.
    """

    frames: Float[Array, "batch frames 6"]
    window: Float[Array, "batch 6"]
    reasons: Float[Array, "batch 3"]


@standard_numerics()
class FindingsNet(MurmurNet):
    """Reads a `fine_contrast` of `n_bands` bands. The number of frames must be a multiple of four.

    Its convolutions see 2.7 s on either side, and one layer of attention lets every beat consult the others.
    """

    def __init__(
        self, n_bands: int, n_outputs: int, config: FindingsNetConfig | None = None, *, rngs: nnx.Rngs
    ) -> None:
        config, zeros = config or FindingsNetConfig(), nnx.initializers.zeros
        fine, coarse, pooled = config.width, config.context_width, N_STATES * (config.width + n_bands + 2)
        self.stem = PerFrame(3 * 3 * n_bands, fine, rngs=rngs)
        self.encoders = nnx.List(_Block(size, 1, rngs) for size in (fine, coarse))
        self.downs = nnx.List(PerFrame(2 * size, coarse, rngs=rngs) for size in (fine, coarse))
        context: list[Any] = [_Block(coarse, dilation, rngs) for dilation in _DILATIONS]
        context += _Attention(coarse, rngs), _Block(coarse, 1, rngs)
        self.context = nnx.List(context)
        self.ups = nnx.List(PerFrame(coarse, 2 * size, rngs=rngs) for size in (coarse, fine))
        self.decoders = nnx.List(_Block(size, 1, rngs) for size in (coarse, fine))
        self.labeller = PerFrame(fine, N_STATES + 2, kernel_init=zeros, rngs=rngs)
        self.marker = PerFrame(
            fine, len(FINDINGS), kernel_init=zeros, bias_init=nnx.initializers.constant(-4), rngs=rngs
        )
        self.dropout = nnx.Dropout(config.dropout)
        self.head = nnx.Linear(pooled, _HEAD_UNITS, rngs=rngs)
        self.classifier = nnx.Linear(_HEAD_UNITS, n_outputs, kernel_init=zeros, rngs=rngs)
        described = pooled + 2 * OUTLINE_PARTS * (n_bands + 1)
        self.describer = _two_layers(described, _DESCRIBER_UNITS, 1 + 2 * len(TIMINGS), rngs)
        self.finder = _two_layers(fine + 2 * len(FINDINGS), _DESCRIBER_UNITS, len(FINDINGS) + N_REASONS, rngs)

    def bands(self, contrast: Float[Array, "batch channels frames"]) -> Float[Array, "batch bands frames"]:
        first, second, _ = jnp.split(contrast, 3, axis=1)
        return (first + second) / 2

    def describe(
        self, contrast: Float[Array, "batch channels frames"], frames: FrameOutputs, *, rngs: nnx.Rngs | None = None
    ) -> tuple[Float[Array, " batch"], Float[Array, "batch 2 5"]]:
        """Returns the logits of loud, and of each of `TIMINGS` for a systolic and for a diastolic murmur."""
        loud, timings = super().describe(contrast, frames, rngs=rngs)
        return loud, timings.reshape(len(loud), 2, -1)

    def find(self, frames: FrameOutputs) -> Findings:
        """Marks the findings in each frame, and judges from those marks whether the window holds each."""
        marks = self.marker(frames.features).astype(frames.states.dtype)
        shares = jax.lax.stop_gradient(jax.nn.sigmoid(marks)) if self.is_training else jax.nn.sigmoid(marks)
        evidence = [jnp.log((shares**power).mean(axis=1) + 1e-4) / 2 + 2 for power in (1, 3)]
        logits = self.finder(jnp.hstack([frames.features.mean(axis=1), *evidence])).astype(marks.dtype)
        return Findings(marks, logits[:, : len(FINDINGS)], logits[:, len(FINDINGS) :])


class _Block(Residual):
    def __call__(self, x: Array) -> Array:
        return x + 0.5 * self.convolve(nnx.relu(_normalized(x)))


class _Attention(nnx.Module):
    def __init__(self, features: int, rngs: nnx.Rngs) -> None:
        chex.assert_is_divisible(features, _HEADS)
        self.inner, self.outer = PerFrame(features, 3 * features, rngs=rngs), PerFrame(features, features, rngs=rngs)

    def __call__(self, x: Array) -> Array:
        query, key, value = self.inner(_normalized(x)).reshape(*x.shape[:2], 3, _HEADS, -1).transpose(2, 0, 3, 1, 4)
        weights = jax.nn.softmax(query @ key.swapaxes(-1, -2) / key.shape[-1] ** 0.5)
        return x + 0.5 * self.outer((weights @ value).swapaxes(1, 2).reshape(x.shape))


def _normalized(x: Array) -> Array:
    return x * jax.lax.rsqrt((x**2).mean(axis=-1, keepdims=True) + 1e-3)


def _two_layers(inputs: int, units: int, outputs: int, rngs: nnx.Rngs) -> nnx.Sequential:
    last = nnx.Linear(units, outputs, kernel_init=nnx.initializers.zeros, rngs=rngs)
    return nnx.Sequential(nnx.Linear(inputs, units, rngs=rngs), nnx.relu, last)
