"""The trainer: it trains and scores a run's folds, for any system, on any number of seeds, devices and hosts."""

import logging
import threading
from collections.abc import Callable

import numpy as np

from hsjax.data.copies.landmarks import marks_of
from hsjax.io.versioned import member_name
from hsjax.nn.weights import Weights
from hsjax.training.devices.mesh import Devices
from hsjax.training.inputs.examples import Examples
from hsjax.training.inputs.front_ends import Windows
from hsjax.training.loop.fitting import Fit, kept_epoch
from hsjax.training.loop.network import Network
from hsjax.training.loop.scoring import SubjectOutputs
from hsjax.training.runs.description import Description, stored_covariates, stored_tasks
from hsjax.training.runs.plan import Plan
from hsjax.training.splits.protocols import Split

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
        self._lock = threading.Lock()

    def train_fold(self, split: Split, seed_number: int, devices: Devices) -> None:
        """Trains the model of one of a fold's seeds."""
        plan, fold = self._plan, self._plan.store.fold(split.name)
        store = fold.seed(seed_number, plan.run.seeds)
        if fold.has_model or store.is_trained:
            return
        network, examples = self._network(devices), self._examples
        if plan.system.training.class_weights == "by_source":
            parts = [part for task, part in zip(network.tasks, network.slices, strict=True) if not task.is_numeric]
            examples = examples.balanced_by_source(parts, split.train, plan.system.training.source_exponent)
        start = plan.pretrained.weights_for(network, split.name, seed_number) if plan.pretrained else {}
        fit = Fit(network, examples, split, plan.run, seed_number, self._label, self._should_stop, start)
        weights, history = fit(store, self._description)
        store.save_model(weights, {"kept_epoch": kept_epoch(plan.system.training, history), "history": history})
        _log.info("%sfold %s is trained", self._label, member_name(split.name, seed_number))

    def score_fold(self, split: Split, devices: Devices) -> None:
        """Joins a fold's trained seeds, fits its decision rules, and predicts its held-out subjects."""
        network, fold = self._network(devices), self._plan.store.fold(split.name)
        if fold.has_model:
            models = list(fold.models(network.abstract_weights).values())
        else:
            models = self._join_seeds(network, split)
        fold.remove_training_state()
        if not self._plan.run.validation_only:
            outputs = self._outputs(network, models, split.held_out)
            fold.save_predictions(outputs.decide(fold.facts()["rules"], split.name))
        _log.info("%sfold %s is done", self._label, split.name)

    def _network(self, devices: Devices) -> Network:
        with self._lock:
            if devices not in self._networks:
                shapes = self._examples.shapes
                self._networks[devices] = Network(self._plan.system, self._tasks, shapes, devices, self._covariates)
            return self._networks[devices]

    def _join_seeds(self, network: Network, split: Split) -> list[Weights]:
        plan, fold, seeds = self._plan, self._plan.store.fold(split.name), self._plan.run.seeds
        trained = [fold.seed(number, seeds).read_model(network.abstract_weights) for number in range(seeds)]
        models = [weights for weights, _ in trained]
        first, *further = ({key: facts[key] for key in ("kept_epoch", "history")} for _, facts in trained)
        seen, on_all = np.union1d(split.train, split.validation), plan.system.training.threshold_data == "training"
        outputs = self._outputs(network, models, seen if on_all else split.validation)
        rules = outputs.fit_rules()
        # A small validation split can lack a task's labels, or all but one of its classes.
        lacking = [t.name for t in self._tasks if t.name not in rules or (rules[t.name] and outputs.has_one_class(t))]
        if lacking and not on_all:
            rules |= {k: v for k, v in self._outputs(network, models, seen).fit_rules().items() if k in lacking}
        trained_on = set(marks_of(plan.dataset.recordings, seen))
        trained_on |= plan.pretrained.trained_on(split.name) if plan.pretrained else set()
        if plan.extras:
            folds = {plan.dataset.infos[index].fold for index in split.train}
            trained_on.update(*(marks for name, marks in plan.extras.marks.items() if name in folds))
        facts = {"fold": split.name, "rules": rules, **first, "further_seeds": further}
        fold.save_models(models, self._description | facts | {"trained_on": sorted(trained_on)})
        return models

    def _outputs(self, network: Network, models: list[Weights], recordings: np.ndarray) -> SubjectOutputs:
        infos = [self._examples.infos[index] for index in recordings]
        return SubjectOutputs(network, infos, network.predict_each(models, self._examples, recordings).mean(axis=0))
