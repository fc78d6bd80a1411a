"""LCACNN on fused MFSC and envelope maps (Wang et al. 2023, Frontiers in Physiology 14:1310434)."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array

from hsjax import models, nn, segmentation, signal, transforms
from hsjax.config import option
from hsjax.data import Task
from hsjax.errors import InputError
from hsjax.segmentation.decoding import cycle_bounds
from hsjax.segmentation.rhythm import SHORTEST_CYCLE
from hsjax.systems.segmenting import SegmentingFrontEnd, SegmentingSystem
from hsjax.training.system import Inputs, Shapes, unused_if

_OVERLAY_SECONDS = 0.2


@dataclasses.dataclass(frozen=True)
class LCACNNFrontEnd(SegmentingFrontEnd):
    """Segments a recording and makes every map of Tables 2 and 4, so that one cache serves all their rows.

    A map's columns are the phases of the cardiac cycle. The spectral maps are means over the cycles; the envelope
    map's rows are the cycles. Without a whole cycle, the recording itself stands in for one.
    """

    sample_rate = 2000

    map_rows: int = option(32, "Height of the maps: mel bands, or cycles.", low=2)
    map_phases: int = option(32, "Width of the maps.", low=2)
    n_fft: int = option(128, "Frame size of the spectral maps.", low=16)
    hop_length: int = option(32, "Samples between their frames.", low=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.n_fft < 2 * self.map_rows:
            raise InputError(f"n_fft must be at least twice map_rows ({self.map_rows}), got {self.n_fft}")

    def __call__(self, x: Array, length: Array) -> Inputs:
        rate, rows, hop = self.sample_rate, self.map_rows, self.hop_length
        x = signal.standardize(x, length=length)
        states = self.states(x, length)
        starts, lengths, count = cycle_bounds(states, max_cycles=int(len(x) / rate / SHORTEST_CYCLE))
        step = rate // segmentation.FRAME_RATE
        starts, lengths = jnp.where(count > 0, step * starts, 0), jnp.where(count > 0, step * lengths, length)
        count = jnp.maximum(count, 1)
        share = (jnp.arange(len(starts)) < count) / count

        def mean_cycle(image: Array) -> Array:
            return (
                transforms.cut_cycles(image, starts / hop, lengths / hop, size=self.map_phases) * share[:, None]
            ).sum(axis=-2)

        power = transforms.spectrogram(x, n_fft=self.n_fft, hop_length=hop)
        bins = self.n_fft // 2 // rows
        stft = mean_cycle(jnp.log(power[: rows * bins].reshape(rows, bins, -1).mean(axis=1) + 1e-10))
        options: dict[str, Any] = {"sample_rate": rate, "n_fft": self.n_fft, "hop_length": hop, "n_mels": rows}
        mfsc, mfcc = mean_cycle(transforms.mfsc(x, **options)), mean_cycle(transforms.mfcc(x, n_mfcc=rows, **options))

        shown = jnp.arange(rows) * count // rows
        curve = signal.homomorphic_envelope(
            signal.bandpass(x, sample_rate=rate, length=length), sample_rate=rate, length=length
        )
        envelope = transforms.envelope_map(curve, starts[shown], lengths[shown], size=self.map_phases)
        elevated = transforms.elevated_phases(
            envelope.mean(axis=0), width=_OVERLAY_SECONDS * rate / (lengths * share).sum()
        )
        # Eq. 11 and 12 scale the MFSC by position, so its arbitrary offset is removed first.
        fused = transforms.local_overlay(mfsc - mfsc.mean(), envelope, elevated)
        return {"fusion": fused, "mfsc": mfsc, "envelope": envelope, "stft": stft, "mfcc": mfcc}


@dataclasses.dataclass(frozen=True)
class LCACNNSystem(SegmentingSystem):
    """Trains LCACNN on one of the maps. The paper's protocol is a random 70:10:20 split."""

    name = "lcacnn"

    front_end: LCACNNFrontEnd = LCACNNFrontEnd()
    model: models.LCACNNConfig = models.LCACNNConfig()
    features: Literal["fusion", "mfsc", "envelope", "stft", "mfcc"] = option(
        "fusion", "The input map (Tables 2 and 4)."
    )

    def select(self, inputs: Inputs) -> Inputs:
        return {"image": inputs[self.features]}

    def build_model(self, shapes: Shapes, n_outputs: int, rngs: nnx.Rngs) -> nnx.Module:
        return models.LCACNN(shapes["image"], n_outputs, self.model, rngs=rngs)

    def fit_statistics(self, training_inputs: Mapping[str, Any]) -> dict[str, Any]:
        return nn.Scaler.measure(training_inputs["image"], path="scaler") if self.model.standardize else {}

    def unused_options(self, tasks: Sequence[Task]) -> dict[str, str]:
        return unused_if((self.features == "envelope", "the envelope map has no frames", "n_fft", "hop_length"))
