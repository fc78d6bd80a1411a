"""The choice of a segmenter, for the front ends that cut a recording into the phases of its cycles."""

import dataclasses
from typing import Literal

import jax
from jaxtyping import Array, Int

from hsjax import analysis, segmentation, training
from hsjax.config import option


@dataclasses.dataclass(frozen=True, kw_only=True)
class SegmentingFrontEnd(training.FrontEnd):
    """A front end that needs to know where S1, systole, S2 and diastole lie."""

    segmenter: Literal["hsmm", "network"] = option(
        "hsmm", "What finds the heart sounds: the HSMM, as in the papers, or the shipped network."
    )

    def states(self, x: Array, length: Array) -> Int[Array, " frames"]:
        """Labels each frame, as `segmentation.segment` does."""
        if self.segmenter == "network":
            return analysis.network_states(x, sample_rate=self.sample_rate, length=length)
        return segmentation.segment(jax.lax.stop_gradient(x), sample_rate=self.sample_rate, length=length).states
