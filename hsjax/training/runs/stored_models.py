"""The finished models of a run as arrays and facts, whatever system they belong to."""

import copy
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

from hsjax.compat.stored_runs import upgrade_description
from hsjax.data import Dataset
from hsjax.errors import InputError
from hsjax.io import notices
from hsjax.io.versioned import read_ensemble
from hsjax.nn.weights import Weights
from hsjax.training.calibration import Calibrations, from_json
from hsjax.training.devices.cluster import read_once
from hsjax.training.runs.description import Description
from hsjax.training.runs.store import FoldStore, RunStore


class StoredModels:
    """Reads a run folder, one of its folds, a tuning, a refit or a bundle. `Classifier` describes its attributes."""

    calibrations: Mapping[str, Calibrations] = {}
    final: Self | None = None
    refits: Sequence[Calibrations] = ()

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path, self.trained_on = Path(path).expanduser(), dict[str, set[str]]()
        self._other_variants: list[Self] = []
        refits, original = RunStore(self.path).refits(), RunStore(self.path).original()
        if read_once(original.is_file):
            (description, self.rules), models = read_once(lambda: read_ensemble(original, "description", "rules"))
            self._build(upgrade_description(description))
            self.weights = {fold: {"params": params, "stats": {}} for fold, params in models.items()}
            self.trained_on = {fold: set() for fold in self.rules}
        else:
            self._read_run(RunStore(original))
        self.refits = [from_json(refit["calibration"]) for refit in refits]
        for marks in self.trained_on.values():
            marks.update(*(refit["trained_on"] for refit in refits if marks))  # An empty record means an unknown one.

    def was_trained_on(self, dataset: Dataset) -> bool:
        """Tells whether this is the run's own data, with the same labels and folds."""
        return dataset.matches(self.description["data_fingerprint"])

    def require_one_variant(self) -> None:
        """Refuses a tuning whose folds chose different variants, and so have no one network."""
        if self._other_variants:
            raise InputError(f"{self.path}: its folds chose different variants; name a run below chosen/ or trials/")

    def _build(self, description: Description) -> Weights | None:
        """Takes the run's description, and returns the shapes that its weights must have, if they are known."""
        self.description = description
        return None

    def _read_run(self: Self, store: RunStore) -> None:
        if not (variants := store.variants()):
            raise InputError(f"{self.path}: not a run folder with a finished model")
        others, final = [copy.copy(self) for _ in variants[1:]], copy.copy(self)  # All share `trained_on`.
        for variant, folds in zip([self, *others], variants, strict=True):
            variant._read(folds)
        self._other_variants = others
        if store.final().has_model:
            final._read([store.final()])
            self.final = final
        elif self.description["run_options"]["protocol"] == "final" and store.description():
            notices.warn(str(self.path), "has no final model yet, so its folds vote; its command resumes it")

    def _read(self, folds: Sequence[FoldStore]) -> None:
        facts = [fold.facts() for fold in folds]
        like = self._build({key: value for key, value in facts[0].items() if key != "trained_on"})
        self.rules = {model["fold"]: model["rules"] for model in facts}
        self.calibrations = {model["fold"]: from_json(model["calibration"]) for model in facts}
        self.trained_on |= {model["fold"]: set(model["trained_on"]) for model in facts}
        self.weights = {name: weights for fold in folds for name, weights in fold.models(like).items()}
