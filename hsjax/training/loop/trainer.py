"""The trainer: it trains and scores a run's folds, for any system, on any number of seeds, devices and hosts."""

import copy
import functools
import logging
import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from hsjax.compat.stored_runs import is_calibrated
from hsjax.data.copies.landmarks import marks_of
from hsjax.io.versioned import member_name
from hsjax.nn.weights import Weights
from hsjax.training.calibration import alignment, as_json, from_json
from hsjax.training.devices.mesh import Devices
from hsjax.training.inputs.examples import Examples
from hsjax.training.inputs.front_ends import Windows
from hsjax.training.loop import deciding
from hsjax.training.loop.fitting import Fit, Trained, kept_epoch
from hsjax.training.loop.frames import count_sounds
from hsjax.training.loop.network import Network
from hsjax.training.loop.scoring import SubjectOutputs
from hsjax.training.runs.description import Description, stored_covariates, stored_tasks
from hsjax.training.runs.plan import Plan
from hsjax.training.runs.store import FoldStore
from hsjax.training.splits.protocols import Split
from hsjax.training.splits.tasks import is_per_frame, scores_subjects

_MOST_TO_ALIGN = 300  # Recordings.
_NO_DECISIONS: dict[str, Any] = {"rules": {}, "calibration": {}}

_log = logging.getLogger(__name__)


class Trainer:
    """Does a plan's work. Its methods skip what the store already holds, and may run in several threads.

    Args:
        plan: What to train, on what, and where it goes.
        windows: The front end's output for the plan's recordings.
        label: What progress calls the run, before a fold's name.
        should_stop: Asked before each step.
    """

    def __init__(self, plan: Plan, windows: Windows, label: str, should_stop: Callable[[], bool]) -> None:
        self._plan, self._label, self._should_stop = plan, label, should_stop
        self._tasks, self._covariates = stored_tasks(plan.description), stored_covariates(plan.description)
        self._examples = Examples(plan.system, self._tasks, plan.dataset.infos, windows, plan.extras, self._covariates)
        self._description: Description = plan.description | {"shapes": self._examples.shapes}
        self._networks: dict[Devices, Network] = {}
        self._solved: dict[tuple[str, int], Trained] = {}
        self._lock = threading.Lock()

    def for_repeat(self, plan: Plan) -> "Trainer":
        """Returns the trainer of a further split, which shares this one's inputs and compiled programs."""
        other, examples = copy.copy(self), copy.copy(self._examples)
        examples.infos = plan.dataset.infos
        other._plan, other._examples, other._solved = plan, examples, {}
        other._label = f"{self._label}split {plan.store.path.name}, "
        return other

    def train_fold(self, split: Split, seed_number: int, devices: Devices) -> None:
        """Trains the model of one of a fold's seeds."""
        plan, fold = self._plan, self._store(split)
        store = fold.seed(seed_number, plan.run.seeds)
        if fold.has_model or store.is_trained:
            return
        network, examples = self._network(devices), self._examples
        if plan.system.training.class_weights == "by_source":
            parts = [part for task, part in zip(network.tasks, network.slices, strict=True) if not task.is_numeric]
            examples = examples.balanced_by_source(parts, split.train, plan.system.training.source_exponent)
        start = plan.pretrained.weights_for(network, split.name, seed_number) if plan.pretrained else {}
        options = seed_number, self._label, self._should_stop, start, plan.keeps_models, plan.dataset.recordings
        trained = Fit(network, examples, split, plan.run, *options)(store, self._description)
        if trained.held_out:  # Solving again is quicker than a checkpoint.
            self._solved[split.name, seed_number] = trained
        else:
            store.save_model(trained.weights, self._progress(trained))
        _log.info("%sfold %s is trained", self._label, member_name(split.name, seed_number))

    def score_fold(self, split: Split, devices: Devices) -> None:
        """Joins a fold's trained seeds, fits its decision rules and calibration, and predicts its held-out subjects."""
        plan, network, fold = self._plan, self._network(devices), self._store(split)
        if fold.has_model:
            models, facts = list(fold.models(network.abstract_weights).values()), fold.facts()
        else:
            seeds = self._seeds(network, split)
            models, facts = [seed.weights for seed in seeds], self._fit_decisions(network, split, seeds)
            if plan.keeps_models:
                self._save(split, seeds, facts)
        if plan.keeps_models:
            fold.remove_training_state()
        if not plan.run.validation_only:
            fold.save_predictions(*self._held_out_tables(network, split, models, facts))
            fold.remove_training_state()
        _log.info("%sfold %s is done", self._label, split.name)

    def _held_out_tables(
        self, network: Network, split: Split, models: list[Weights], facts: dict[str, Any]
    ) -> list[dict[str, Any]]:
        """Returns a table per task for the ensemble, and then the same for each of several seeds."""
        if is_per_frame(self._tasks):
            recordings = self._plan.dataset.recordings
            tables = count_sounds(network, models, self._examples, recordings, split.held_out, split.name)
            return [{self._tasks[0].name: table} for table in tables]
        if not self._tasks:
            return [{}]
        each = network.predict_each(models, self._examples, split.held_out)
        return [
            self._pooled(network, split.held_out, outputs).decide(
                own["rules"], split.name, from_json(own["calibration"])
            )
            for outputs, own in zip([each.mean(axis=0), *each], [facts, *facts.get("seed_decisions", ())], strict=False)
        ]

    def finish_final(self, split: Split, devices: Devices) -> None:
        """Stores the model of all five folds, with the rules and calibration of the predictions that they held out."""
        network = self._network(devices)
        seeds = self._seeds(network, split)
        self._save(
            split, seeds, self._final_decisions(network, seeds) if scores_subjects(self._tasks) else _NO_DECISIONS
        )
        self._store(split).remove_training_state()
        _log.info("%sthe final model is done", self._label)

    def _final_decisions(self, network: Network, seeds: list[Trained]) -> dict[str, Any]:
        plan = self._plan
        # A solved model's inner folds are those five, and have its own penalty, so their outputs are on its scale.
        if not (held_out := seeds[0].held_out):
            outputs = [self._held_out_as(network, [seed.weights for seed in seeds], fold) for fold in plan.splits]
            held_out = self._pooled(network, np.concatenate([s.held_out for s in plan.splits]), np.vstack(outputs))
        rules = held_out.fit_rules()
        calibrations = deciding.fit_calibrations(rules, held_out, None, plan.run.sensitivity)
        return {"rules": rules, "calibration": as_json(calibrations)}

    def _held_out_as(self, network: Network, final: list[Weights], split: Split) -> np.ndarray:
        """Returns a fold's held-out outputs on the final model's scale, since every network has its own."""
        own = list(self._store(split).models(network.abstract_weights).values())
        shared = split.train[:: math.ceil(len(split.train) / _MOST_TO_ALIGN)]  # Both were trained on these.
        outputs = self._predict(network, own, split.held_out)
        ours, theirs = (self._predict(network, models, shared) for models in (own, final))
        for task, part in zip(network.tasks, network.slices, strict=True):
            if not task.is_numeric and np.allclose(ours[:, part].sum(axis=1), 1, atol=1e-3):
                outputs[:, part] = alignment(ours[:, part], theirs[:, part]).map(outputs[:, part])
        return outputs

    def _store(self, split: Split) -> FoldStore:
        return self._plan.store.final() if split is self._plan.final else self._plan.store.fold(split.name)

    def _network(self, devices: Devices) -> Network:
        with self._lock:
            if devices not in self._networks:
                shapes = self._examples.shapes
                self._networks[devices] = Network(self._plan.system, self._tasks, shapes, devices, self._covariates)
            return self._networks[devices]

    def _progress(self, trained: Trained) -> dict[str, Any]:
        return {"kept_epoch": kept_epoch(self._plan.system.training, trained.history), "history": trained.history}

    def _seeds(self, network: Network, split: Split) -> list[Trained]:
        def read(number: int) -> Trained:
            if (split.name, number) in self._solved:
                return self._solved.pop((split.name, number))
            weights, facts = self._store(split).seed(number, count).read_model(network.abstract_weights)
            return Trained(weights, facts["history"])

        count = self._plan.run.seeds
        return [read(number) for number in range(count)]

    def _fit_decisions(self, network: Network, split: Split, seeds: list[Trained]) -> dict[str, Any]:
        """Fits the ensemble's decisions, and those of each of several seeds, so that each can be scored alone."""
        if not scores_subjects(self._tasks):
            return _NO_DECISIONS
        seen = np.union1d(split.train, split.validation)
        each = network.predict_each([seed.weights for seed in seeds], self._examples, seen)
        fit = functools.partial(self._decisions, network, split, seeds[0].held_out)
        return fit(each.mean(axis=0)) | ({"seed_decisions": list(map(fit, each))} if len(seeds) > 1 else {})

    def _decisions(
        self, network: Network, split: Split, inner: SubjectOutputs | None, outputs: np.ndarray
    ) -> dict[str, Any]:
        """Fits the decision rules and the calibration, on the subjects that the fold trained and validated on."""
        plan, seen = self._plan, np.union1d(split.train, split.validation)
        validates = np.isin(seen, split.validation)
        everyone, validation = (self._pooled(network, seen[rows], outputs[rows]) for rows in (slice(None), validates))
        rules = deciding.fit_rules(
            everyone if plan.system.training.threshold_data == "training" else validation, everyone
        )
        if not is_calibrated(plan.description):
            return {"rules": rules, "calibration": {}}
        trained = None if inner else self._pooled(network, seen[~validates], outputs[~validates])
        calibrations = deciding.fit_calibrations(rules, inner or validation, trained, plan.run.sensitivity)
        return {"rules": rules, "calibration": as_json(calibrations)}

    def _save(self, split: Split, seeds: list[Trained], decisions: dict[str, Any]) -> None:
        plan, (first, *further) = self._plan, map(self._progress, seeds)
        trained_on = set(marks_of(plan.dataset.recordings, np.union1d(split.train, split.validation)))
        trained_on |= plan.pretrained.trained_on(split.name) if plan.pretrained else set()
        if plan.extras:
            folds = {plan.dataset.infos[index].fold for index in split.train}
            trained_on.update(*(marks for name, marks in plan.extras.marks.items() if name in folds))
        facts = {"fold": split.name, **decisions, **first, "further_seeds": further, "trained_on": sorted(trained_on)}
        self._store(split).save_models([seed.weights for seed in seeds], self._description | facts)

    def _predict(self, network: Network, models: list[Weights], recordings: np.ndarray) -> np.ndarray:
        return network.predict_each(models, self._examples, recordings).mean(axis=0)

    def _pooled(self, network: Network, recordings: np.ndarray, outputs: np.ndarray) -> SubjectOutputs:
        return SubjectOutputs(network, [self._examples.infos[index] for index in recordings], outputs)
