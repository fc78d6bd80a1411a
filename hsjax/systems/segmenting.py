"""The choice of a segmenter, for the front ends that cut a recording into the phases of its cycles."""

import dataclasses
from collections.abc import Sequence
from typing import Literal

import jax
from jaxtyping import Array, Int

from hsjax import analysis, segmentation, training
from hsjax.analysis.model.bundle import MURMUR_MODEL, shipped
from hsjax.config import option
from hsjax.data import Dataset
from hsjax.systems.shipped_data import shipped_folds
from hsjax.training.splits.protocols import Split


@dataclasses.dataclass(frozen=True, kw_only=True)
class SegmentingFrontEnd(training.FrontEnd):
    """A front end that needs to know where S1, systole, S2 and diastole lie."""

    segmenter: Literal["hsmm", "network"] = option(
        "hsmm", "What finds the heart sounds: the HSMM, as in the papers, or the shipped murmur model."
    )

    @property
    def uses_network(self) -> bool:
        """Whether the shipped network has a part in its output."""
        return self.segmenter == "network"

    def states(self, x: Array, length: Array) -> Int[Array, " frames"]:
        """Labels each frame, as `segmentation.segment` does."""
        if self.segmenter == "network":
            return analysis.network_states(x, sample_rate=self.sample_rate, length=length, model=shipped(MURMUR_MODEL))
        return segmentation.segment(jax.lax.stop_gradient(x), sample_rate=self.sample_rate, length=length).states


@dataclasses.dataclass(frozen=True)
class SegmentingSystem(training.System):
    """A system with such a front end."""

    def review(self, dataset: Dataset, splits: Sequence[Split]) -> list[str]:
        return self.segmenter_warnings(dataset, sorted({int(at) for split in splits for at in split.held_out}))

    def segmenter_warnings(self, dataset: Dataset, scored: Sequence[int]) -> list[str]:
        """Warns if the network that finds the states was trained on any of the scored recordings."""
        uses_network = isinstance(self.front_end, SegmentingFrontEnd) and self.front_end.uses_network
        if not (uses_network and (seen := shipped_folds(dataset.recordings, scored))):
            return []
        return [
            f"--segmenter=network was trained on CirCor, and {len(seen)} of the scored recordings have its audio, "
            f"such as {dataset.infos[min(seen)].name}. Their scores are optimistic"
        ]
