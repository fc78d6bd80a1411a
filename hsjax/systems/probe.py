"""A linear probe on the shipped model's embedding and the average cardiac cycle."""

import dataclasses
from collections.abc import Sequence
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hsjax import training
from hsjax.analysis.model import inference
from hsjax.analysis.model.bundle import MURMUR_MODEL, ShippedName, shipped
from hsjax.analysis.model.cycles import cycle_features, trace_cycle_features
from hsjax.config import option
from hsjax.data import Dataset, RecordInfo
from hsjax.systems.linear_system import Expansion, LinearSystem
from hsjax.systems.shipped_data import leak_warnings, shipped_fold
from hsjax.training.splits.protocols import Split
from hsjax.training.system import Inputs
from hsjax.transforms.contrast import BAND_CENTRES, SAMPLE_RATE


@dataclasses.dataclass(frozen=True)
class ProbeFrontEnd(training.FrontEnd):
    """Computes `hsjax.embed`, followed by the average cycle and its spread over beats."""

    sample_rate = SAMPLE_RATE

    shipped_model: ShippedName = option(MURMUR_MODEL, "The shipped model whose embedding and states it takes.")

    @property
    def highest_frequency(self) -> float:
        return float(BAND_CENTRES[-1])

    def __call__(self, x: Array, length: Array) -> Inputs:
        outputs = inference.trace_ensemble(shipped(self.shipped_model), x, length, SAMPLE_RATE)
        return {"features": jnp.concatenate([outputs.embedding, trace_cycle_features(x, length, outputs.states)])}

    def on_host(self, x: np.ndarray) -> Inputs:
        audio = inference.to_model_rate(x, SAMPLE_RATE)
        outputs = inference.run_ensemble(shipped(self.shipped_model), audio)
        return {"features": np.concatenate([outputs.embedding, cycle_features(audio, outputs)], dtype=np.float32)}


@dataclasses.dataclass(frozen=True)
class ProbeSystem(LinearSystem):
    """A linear model on the shipped model's embedding and the average cardiac cycle: the first to try on a small study.

    The features are standardised, and averaged per patient if patients are scored. The fit is exact. To set its L2
    penalty, it cross-validates up to 12 values within the training folds, and takes their geometric mean, weighted by
    their likelihood. Covariates are penalised only slightly, so that thousands of features cannot drown them. The final
    fit includes the validation recordings, unless `decision="threshold"` needs them.

    Each fold of CirCor uses the ensemble member that never saw it.
    """

    name = "probe"

    front_end: ProbeFrontEnd = ProbeFrontEnd()
    features: Literal["both", "embedding", "cycle"] = option(
        "both", "What the model reads: the embedding, the average cycle with its spread, or both."
    )

    def expand(self, x: np.ndarray, data: training.TrainingSet) -> Expansion:
        bundle, members = shipped(self.front_end.shipped_model), self._ensemble_members(data.infos)
        is_used = np.repeat([name in members for name in bundle.weights], bundle.embedding_size // len(bundle.weights))
        # The cycle's states come from the whole ensemble, so it is left out where one member stands in for that.
        has_cycle = self.features == "cycle" or (self.features == "both" and len(members) > 1)
        cycle = np.full(x.shape[1] - bundle.embedding_size, has_cycle)
        return Expansion(x, [np.concatenate([is_used & (self.features != "cycle"), cycle]).astype(float)], {})

    def review(self, dataset: Dataset, splits: Sequence[Split]) -> list[str]:
        uses = [(s.held_out, self._ensemble_members([dataset.infos[i] for i in s.train])) for s in splits]
        return leak_warnings(dataset, uses, self.front_end.shipped_model)

    def _ensemble_members(self, training_infos: Sequence[RecordInfo]) -> set[str]:
        """Returns the ensemble member whose fold of the published set is held out, or else all of them."""
        everyone = set(shipped(model := self.front_end.shipped_model).weights)
        unseen = everyone - {shipped_fold(info, model) for info in training_infos}
        return unseen if len(unseen) == 1 and self.features != "cycle" else everyone
