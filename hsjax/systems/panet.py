"""PANet on bispectrum images (Deng et al. 2024, Electronics 13(7):1179)."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array

from hsjax import models, nn, segmentation, signal, transforms
from hsjax.config import option
from hsjax.data import Task
from hsjax.errors import InputError
from hsjax.signal.envelopes import block_rms
from hsjax.signal.padding import zero_padding
from hsjax.systems.segmenting import SegmentingFrontEnd, SegmentingSystem
from hsjax.training.system import Inputs, Shapes, unused_if
from hsjax.transforms.fourier import squared_magnitude

_FIELD_SAMPLES_PER_PIXEL = 16


@dataclasses.dataclass(frozen=True)
class PANetFrontEnd(SegmentingFrontEnd):
    """Filters to 25-400 Hz, scales to [-1, 1], and makes an image."""

    sample_rate = 2000

    filter: Literal["zero_phase", "causal", "none"] = option("zero_phase", "How the 25-400 Hz filter is applied.")
    image: Literal["bispectrum", "gasf", "mtf"] = option("bispectrum", "The input image (Table 11).")
    image_size: int = option(256, "Side of the image.", low=8)
    n_fft: int = option(1024, "Frame size of the bispectrum; four times image_size covers 0-500 Hz.", low=8, high=2000)
    split_by_loudness: bool = option(
        False, "Put the bispectrum of the quiet moments below the diagonal, and that of the loud ones above it."
    )
    remove_offset: bool = option(False, "Remove the offset that scaling to [-1, 1] leaves in the lowest bins.")
    field_of: Literal["waveform", "envelope"] = option(
        "waveform", "What a GASF or MTF encodes. Averaged to the image's size, a waveform all but cancels."
    )
    enlarge: int = option(
        1,
        "Measure the bispectrum on this many times fewer bins, which shorter frames allow, and interpolate it.",
        low=1,
    )
    split_by_phase: bool = option(
        False, "Give S1, systole, S2 and diastole a quarter of the image each: its bispectrum relative to the others'."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.split_by_phase and self.image_size % 2:
            raise InputError(f"split_by_phase needs an even image_size, got {self.image_size}")

    @property
    def uses_network(self) -> bool:
        return super().uses_network and self.split_by_phase and self.image == "bispectrum"

    @property
    def highest_frequency(self) -> float:
        return super().highest_frequency if self.filter == "none" else 400.0

    def __call__(self, x: Array, length: Array) -> Inputs:
        if self.filter == "zero_phase":
            x = signal.bandpass(x, sample_rate=self.sample_rate, length=length)
        elif self.filter == "causal":
            x = signal.sosfilt(signal.butter(5, sample_rate=self.sample_rate, low=25, high=400), x - x[0])
        x = signal.minmax_normalize(x, length=length)
        if self.remove_offset:
            x = zero_padding(x - x.mean(where=jnp.arange(len(x)) < length), length)
        if self.image == "bispectrum":
            if self.split_by_phase:
                return {"image": self._phases(x, length)}
            if self.split_by_loudness:
                return {"image": self._quiet_and_loud(x, length)}
            return {"image": self._enlarged(self._log_bispectrum(x, length))}
        size = len(x) if self.window_seconds else _FIELD_SAMPLES_PER_PIXEL * self.image_size
        clip = signal.repeat_to(x, size=size, length=length)
        if self.field_of == "envelope":
            clip = block_rms(clip - clip.mean(), size=min(_FIELD_SAMPLES_PER_PIXEL, max(size // self.image_size, 1)))
        if self.image == "gasf":
            return {"image": transforms.gasf(clip, size=self.image_size)}
        return {"image": 8 * transforms.mtf(clip, size=self.image_size, n_bins=8) - 1}

    def _log_bispectrum(self, x: Array, length: Array | None = None) -> Array:
        n_bins = -(-self.image_size // (self.enlarge * (1 + self.split_by_phase)))
        values = transforms.bispectrum(x, n_fft=self.n_fft, hop_length=self.n_fft // 2, n_bins=n_bins, length=length)
        # The magnitudes span many decades. This fixed scale needs no fitting and keeps their level.
        return (jnp.log10(squared_magnitude(values) + 1e-30) + 6) / 4

    def _enlarged(self, image: Array) -> Array:
        return jax.image.resize(image, (self.image_size, self.image_size), "linear")

    def _quiet_and_loud(self, x: Array, length: Array) -> Array:
        """Puts the bispectrum of the quietest third of the frames below the diagonal, and of the loudest above it.

        A mean over all frames shows only S1 and S2, whose cubed amplitude swamps whatever lies between them.
        """
        size = 2 * self.n_fft
        moments = signal.frame(x, frame_length=size, hop_length=size)
        count = length // size
        loudness = jnp.where(jnp.arange(len(moments)) < count, moments.var(axis=1), jnp.inf)
        rank, third = jnp.argsort(jnp.argsort(loudness)), jnp.maximum(count // 3, 1)
        weights = jnp.stack([rank < third, (rank >= count - third) & (rank < count)]) / third
        quiet, loud = jnp.tensordot(weights, self._log_bispectrum(moments), 1, precision="highest")
        return jnp.tril(self._enlarged(quiet)) + jnp.triu(self._enlarged(loud), 1)

    def _phases(self, x: Array, length: Array) -> Array:
        """Tiles the log bispectra of S1, systole, S2 and diastole, each less the mean of the four.

        A device's frequency response adds the same to each phase's logarithm, so the differences lack it.
        """
        size, step = 2 * self.n_fft, self.sample_rate // segmentation.FRAME_RATE
        moments = signal.frame(x, frame_length=size, hop_length=self.n_fft)
        states = jnp.repeat(self.states(x, length), step, total_repeat_length=len(x))
        inside = signal.frame(states == jnp.arange(1, 5)[:, None], frame_length=size, hop_length=self.n_fft)
        is_whole = self.n_fft * jnp.arange(len(moments)) <= jnp.maximum(length - size, 0)
        weights = is_whole * (inside.mean(axis=-1) ** 8 + 1e-9)  # A moment that spans two phases counts for little.
        weights /= weights.sum(axis=1, keepdims=True)
        images = jnp.tensordot(weights, self._log_bispectrum(moments), 1, precision="highest")
        half = self.image_size // 2
        s1, systole, s2, diastole = jax.image.resize(images - images.mean(axis=0), (4, half, half), "linear")
        return jnp.block([[s1, systole], [s2, diastole]])


@dataclasses.dataclass(frozen=True)
class PANetSystem(SegmentingSystem):
    """Trains PANet. The paper states no split, so its `paper` protocol is the customary random 70:10:20."""

    name = "panet"

    front_end: PANetFrontEnd = PANetFrontEnd()
    model: models.PANetConfig = models.PANetConfig()

    def build_model(self, shapes: Shapes, n_outputs: int, rngs: nnx.Rngs) -> nnx.Module:
        return models.PANet(self.front_end.image_size, n_outputs, self.model, rngs=rngs)

    def fit_statistics(self, training_inputs: Mapping[str, Any]) -> dict[str, Any]:
        return nn.Scaler.measure(training_inputs["image"], path="scaler") if self.model.standardize else {}

    def unused_options(self, tasks: Sequence[Task]) -> dict[str, str]:
        model, is_field = self.model, self.front_end.image != "bispectrum"
        attention = "attention_pooling", "attention_activation", "attention_ratio"
        return unused_if(
            (is_field, "it is for the bispectrum", "n_fft", "split_by_loudness", "split_by_phase", "enlarge"),
            (self.front_end.split_by_phase, "--split_by_phase is set", "split_by_loudness"),
            (is_field or not self.front_end.split_by_phase, "it needs --split_by_phase", "segmenter"),
            (not is_field, "it is for a GASF or MTF", "field_of"),
            (not model.attention, "there is no attention", *attention),
            (not model.ghost_modules, "there are no such modules", "ghost", "separable"),
            (model.ghost != "fusion", "it needs --ghost=fusion", "separable"),
        )
