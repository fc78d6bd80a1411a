"""A 1-D CNN on 497 engineered features (Li et al. 2020, Applied Sciences 10(11):3956)."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from flax import nnx
from jaxtyping import Array

from hsjax import features, models, nn, training
from hsjax.config import option
from hsjax.features.cycles import SAMPLE_RATE
from hsjax.systems.segmenting import SegmentingFrontEnd, SegmentingSystem
from hsjax.training.system import Inputs, Shapes

_SPANS_DECADES = np.array(
    [any(word in name for word in ("Amp", "energy", "spectrum", "kurtosis")) for name in features.NAMES]
)


@dataclasses.dataclass(frozen=True)
class FeatureFrontEnd(SegmentingFrontEnd):
    """Computes `features.extract`."""

    sample_rate = SAMPLE_RATE

    def __call__(self, x: Array, length: Array) -> Inputs:
        states = self.states(x, length) if self.segmenter == "network" else None  # The HSMM's follow spike removal.
        return {"features": features.extract(x, sample_rate=self.sample_rate, length=length, states=states)}


@dataclasses.dataclass(frozen=True)
class FeatureCNNSystem(SegmentingSystem):
    """Trains the 1-D CNN. The paper's protocol is five stratified folds of records, of which a tenth validates."""

    name = "feature_cnn"
    paper_split = training.RandomSplit(parts=10, test_parts=2, validation_parts=1, rotations=5)

    front_end: FeatureFrontEnd = FeatureFrontEnd()
    model: models.FeatureCNNConfig = models.FeatureCNNConfig()
    log_features: bool = option(False, "Take logs of the features that span decades, before they are standardised.")

    def select(self, inputs: Inputs) -> Inputs:
        values = inputs["features"]
        if not self.log_features:
            return {"features": values}
        xp = values.__array_namespace__()  # NumPy for the cache, and JAX in a pure front end.
        return {"features": xp.where(_SPANS_DECADES, xp.log(xp.abs(values) + 1e-8), values)}

    def build_model(self, shapes: Shapes, n_outputs: int, rngs: nnx.Rngs) -> nnx.Module:
        return models.FeatureCNN(len(features.NAMES), n_outputs, self.model, rngs=rngs)

    def fit_statistics(self, training_inputs: Mapping[str, Any]) -> dict[str, Any]:
        return nn.Scaler.measure(training_inputs["features"], path="scaler")
