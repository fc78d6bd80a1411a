"""A linear probe on the shipped model's embedding and the average cardiac cycle, or on another model's embeddings."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import ClassVar, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hsjax import training
from hsjax.analysis.model import inference
from hsjax.analysis.model.bundle import MURMUR_MODEL, ShippedName, shipped
from hsjax.analysis.model.cycles import cycle_features, trace_cycle_features
from hsjax.config import flatten, option
from hsjax.data import Dataset, RecordInfo, Task
from hsjax.data.embeddings import Embeddings
from hsjax.data.records import DEVELOPMENT_FOLDS
from hsjax.errors import InputError
from hsjax.systems.covariates import NoSound
from hsjax.systems.linear_system import OF_AUGMENTATION, Expansion, LinearSystem
from hsjax.systems.shipped_data import leak_warnings, shipped_fold
from hsjax.training.splits.protocols import Split
from hsjax.training.system import Inputs
from hsjax.transforms.contrast import BAND_CENTRES, SAMPLE_RATE

NEEDS_EMBEDDINGS = (
    "the run reads another model's embeddings and no sound, so no command that needs the sound can use it. Give those "
    "of the recordings as --embeddings=FILE to hsjax train, predict or evaluate, or as embeddings= to load_classifier"
)
_UNKNOWN_TRAINING = (
    "hsjax cannot know what the model behind --embeddings was trained on; if that included any of these recordings or "
    "patients, the scores may leak"
)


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
class _IdleFrontEnd(NoSound, ProbeFrontEnd):
    """Keeps the probe's options where `--embeddings` gives the features."""


@dataclasses.dataclass(frozen=True)
class ProbeSystem(LinearSystem):
    """A linear model on the shipped model's embedding and the average cardiac cycle: the first to try on a small study.

    The features are standardised, and averaged per patient if patients are scored. The fit is exact. To set its L2
    penalty, it cross-validates up to 12 values within the training folds, and takes their geometric mean, weighted by
    their likelihood. Covariates are penalised only slightly, so that thousands of features cannot drown them. The final
    fit includes the validation recordings, unless `decision="threshold"` needs them.

    Each fold of CirCor uses the ensemble member that never saw it. With `embeddings`, the shipped model does not run.
    """

    name = "probe"
    _table: ClassVar[Embeddings | None] = None  # See `read_from`.

    front_end: ProbeFrontEnd = ProbeFrontEnd()
    features: Literal["both", "embedding", "cycle"] = option(
        "both", "What the model reads: the embedding, the average cycle with its spread, or both."
    )
    embeddings: str = option(
        "", "Probe another model's embeddings: a table of `file` and a column per dimension, or .npz.", changeable=True
    )
    # A run stores this and a hash of the values, in place of the file's path.
    reads_embeddings: bool = option(False, "Whether --embeddings was given.", listed=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "embeddings", os.fspath(self.embeddings))
        object.__setattr__(self, "reads_embeddings", self.reads_embeddings or bool(self.embeddings))
        if self.reads_embeddings != isinstance(self.front_end, _IdleFrontEnd):
            kind = _IdleFrontEnd if self.reads_embeddings else ProbeFrontEnd
            object.__setattr__(self, "front_end", kind(**flatten(self.front_end)))
        super().__post_init__()

    def read_from(self, table: Embeddings) -> None:
        """Takes each recording's features from this table, which is data and no option."""
        object.__setattr__(self, "_table", table)

    def prepare(self, dataset: Dataset) -> None:
        if self.embeddings:
            table = Embeddings(self.embeddings, [*(task.name for task in dataset.tasks), *dataset.covariates])
            table.match_dataset(dataset)
            table.require(info.name for info in dataset.infos if info.fold in DEVELOPMENT_FOLDS)
            self.read_from(table)

    def arrays(self) -> Mapping[str, training.PerRecording]:
        return {"features": training.PerRecording(self._embedding)} if self.reads_embeddings else {}

    @property
    def least_deviation(self) -> np.float32:
        return np.float32(0) if self.reads_embeddings else super().least_deviation  # Another model's scale is unknown.

    def expand(self, x: np.ndarray, data: training.TrainingSet) -> Expansion:
        if self.reads_embeddings:
            return super().expand(x, data)
        bundle, members = shipped(self.front_end.shipped_model), self._ensemble_members(data.infos)
        is_used = np.repeat([name in members for name in bundle.weights], bundle.embedding_size // len(bundle.weights))
        # The cycle's states come from the whole ensemble, so it is left out where one member stands in for that.
        has_cycle = self.features == "cycle" or (self.features == "both" and len(members) > 1)
        cycle = np.full(x.shape[1] - bundle.embedding_size, has_cycle)
        return Expansion(x, [np.concatenate([is_used & (self.features != "cycle"), cycle]).astype(float)], {})

    def review(self, dataset: Dataset, splits: Sequence[Split]) -> list[str]:
        if self.reads_embeddings:
            return [_UNKNOWN_TRAINING, *(self._table.warnings if self._table else ())]
        uses = [(s.held_out, self._ensemble_members([dataset.infos[i] for i in s.train])) for s in splits]
        return leak_warnings(dataset, uses, self.front_end.shipped_model)

    def unused_options(self, tasks: Sequence[Task]) -> dict[str, str]:
        of_sound = [*flatten(self.front_end), *OF_AUGMENTATION, "features"] if self.reads_embeddings else []
        return super().unused_options(tasks) | dict.fromkeys(of_sound, "it reads --embeddings, and no sound")

    def _embedding(self, info: RecordInfo) -> np.ndarray:
        if self._table is None:
            raise InputError(NEEDS_EMBEDDINGS)
        return self._table.of(info)

    def _ensemble_members(self, training_infos: Sequence[RecordInfo]) -> set[str]:
        """Returns the ensemble member whose fold of the published set is held out, or else all of them."""
        everyone = set(shipped(model := self.front_end.shipped_model).weights)
        unseen = everyone - {shipped_fold(info, model) for info in training_infos}
        return unseen if len(unseen) == 1 and self.features != "cycle" else everyone
