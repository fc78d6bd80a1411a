"""The one training loop. All randomness derives from the seed, the fold and the step, so resuming changes nothing."""

import dataclasses
import difflib
import functools
import logging
import math
import time
import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import tqdm

from hsjax.data import Recording
from hsjax.data.records import by_subject
from hsjax.errors import InputError
from hsjax.evaluation.metrics import defined_mean, headline_metric
from hsjax.io.versioned import member_name
from hsjax.nn.weights import Weights
from hsjax.training.devices import cluster, mesh
from hsjax.training.devices.jobs import Stopped
from hsjax.training.inputs import covariates
from hsjax.training.inputs.examples import Examples
from hsjax.training.loop.frames import count_sounds
from hsjax.training.loop.linear import TrainingSet, fit_linear
from hsjax.training.loop.network import Network, mean_terms
from hsjax.training.loop.scoring import SubjectOutputs
from hsjax.training.options import RunConfig, TrainConfig
from hsjax.training.runs.store import SeedStore
from hsjax.training.splits.protocols import Split, primary_tasks
from hsjax.training.splits.tasks import is_per_frame, scores_subjects
from hsjax.training.system import System

_log = logging.getLogger(__name__)

History = list[dict[str, Any]]


class Trained(NamedTuple):
    """A model's kept weights, a row per epoch, and any outputs for its own subjects from fits without them."""

    weights: Weights
    history: History
    held_out: SubjectOutputs | None = None


@dataclasses.dataclass(frozen=True)
class Fit:
    """The training of one model.

    Attributes:
        network: The network to fit.
        examples: The data. The held-out recordings are never read.
        split: Which recordings train and validate.
        run: The seed and the checkpoint interval.
        seed_number: Which of the fold's `--seeds` models this is, from 0.
        label: What progress calls it, before the fold's name.
        should_stop: Asked before each step. If it is true, the state is saved and `Stopped` is raised.
        start: Variables that replace the random start. Statistics are still measured on this split.
        is_reported: Whether anybody reads its validation scores.
        recordings: The data set's, against whose segments a task of frames is validated.
    """

    network: Network
    examples: Examples
    split: Split
    run: RunConfig
    seed_number: int = 0
    label: str = ""
    should_stop: Callable[[], bool] = lambda: False
    start: Weights = dataclasses.field(default_factory=dict)
    is_reported: bool = True
    recordings: Sequence[Recording] = ()

    def __call__(self, store: SeedStore, facts: dict[str, Any]) -> Trained:
        """Trains, from the last checkpoint if there is one."""
        weights, optimizer_state = self._initial_state()
        if self.network.system.is_solved and (solved := self._solve(weights)):
            if self.is_reported:
                with store.epoch_log(first_epoch=1) as log:
                    log({name: value for name, value in solved.history[0].items() if name != "seconds"})
            return solved
        if self.network.covariates:  # A few epochs at a small rate would leave their weights near zero.
            data = self._training_set(weights, self.split.train)
            fitted = {covariates.WEIGHTS: fit_linear(np.zeros((len(data.infos), 0)), data).covariate_weights}
            weights["params"] |= mesh.replicate(fitted, self.network.mesh)
        state = {"weights": weights, "optimizer": optimizer_state, "kept": jax.tree.map(np.array, weights)}
        return Trained(*self._train(state, store, facts))

    def _solve(self, weights: Weights) -> Trained | None:
        """Solves for the training split, to validate. The kept model adds the validation split, if it may."""
        started, split, solved, row = time.monotonic(), self.split, None, {}
        everyone = np.union1d(split.train, split.validation)
        if self.network.system.training.decision == "argmax":
            solved = self._solved(weights, everyone)
            solved = None if solved and self.run.sensitivity and not solved.held_out else solved
        if not solved or (self.is_reported and len(split.validation)):
            if not (partial := self._solved(weights, split.train)):
                return None
            solved, row = solved or partial, self._validate(partial.weights)
        return solved._replace(history=[{"epoch": 1, **row, "seconds": time.monotonic() - started}])

    def _train(self, state: dict[str, Any], store: SeedStore, facts: dict[str, Any]) -> tuple[Weights, History]:
        config, history, losses = self.network.system.training, [], []
        if latest := store.latest_state(state):
            state, history = mesh.replicate(latest[0], self.network.mesh), latest[1]["history"]
            losses = latest[1]["losses"]
            _log.info("%s resumes after epoch %d", self._name, len(history))
        done, saved_at = len(history) * self._steps_per_epoch + len(losses), time.monotonic()
        total = config.epochs * self._steps_per_epoch
        bar = tqdm.tqdm(desc=self._name, total=total, initial=done, unit="step", disable=None, leave=False)
        with bar, store.epoch_log(first_epoch=len(history) + 1) as log:
            while not _finished(config, history):
                epoch, started = len(history) + 1, time.monotonic()
                losses = self._train_epoch(state, epoch, losses, bar)
                if len(losses) < self._steps_per_epoch:
                    so_far = {"history": history, "losses": losses}
                    store.save_state(state, facts | so_far, is_due=bool(history or losses))
                    _log.info("%s stopped in epoch %d, and its state is saved", self._name, epoch)
                    raise Stopped
                row, losses = {"epoch": epoch} | {f"train_{name}": x for name, x in mean_terms(losses).items()}, []
                if epoch % config.validate_every == 0 or epoch == config.epochs:
                    row |= self._validate(state["weights"])
                history.append(row | {"seconds": time.monotonic() - started})
                if kept_epoch(config, history) == epoch:
                    state["kept"] = jax.tree.map(np.array, state["weights"])
                progress = ", ".join(f"{name} {value:.4g}" for name, value in history[-1].items())
                bar.set_postfix_str(progress)
                if bar.disable:
                    _log.info("%s, %s", self._name, progress)
                log(row)
                is_due = time.monotonic() - saved_at >= self.run.checkpoint_seconds
                store.save_state(state, facts | {"history": history, "losses": []}, is_due=is_due)
                saved_at = time.monotonic() if is_due else saved_at
        return state["kept"], history

    @property
    def _name(self) -> str:
        return f"{self.label}fold {member_name(self.split.name, self.seed_number)}"

    @property
    def _steps_per_epoch(self) -> int:
        return math.ceil(len(self.split.train) / self.network.system.training.batch_size)

    @property
    def _fold_seed(self) -> int:
        return zlib.crc32(member_name(self.split.name, self.seed_number).encode())

    def _key(self, purpose: int) -> jax.Array:
        return jax.random.fold_in(jax.random.fold_in(jax.random.key(self.run.seed), self._fold_seed), purpose)

    def _initial_state(self) -> tuple[Weights, Any]:
        network, system, train = self.network, self.network.system, self.split.train
        weights, optimizer_state = network.initialize(self._key(0))
        statistics = system.fit_statistics(self.examples.lazy_inputs(self.examples.rows(train)))
        statistics = _matched(system, "fit_statistics", statistics, weights["stats"])
        given = system.initial_weights(network.tasks, self.split.name)
        given = _matched(system, "initial_weights", given, weights["params"] | weights["stats"])
        start = {
            kind: {p: given[p] for p in given if p in weights[kind]} | self.start.get(kind, {}) for kind in weights
        }
        statistics, params = start["stats"] | statistics | network.measure_scales(self.examples, train), start["params"]
        weights["stats"] |= mesh.replicate(statistics, network.mesh)
        weights["params"] |= mesh.replicate(params, network.mesh)
        return weights, optimizer_state

    def _solved(self, weights: Weights, recordings: np.ndarray) -> Trained | None:
        data = self._training_set(weights, recordings)
        if not (solved := self.network.system.solve(data)):
            return None
        weights = {kind: jax.device_get(weights[kind]) | solved.get(kind, {}) for kind in weights}
        if "held_out" not in solved:
            return Trained(weights, [])
        count = len(data.infos) // self.examples.n_versions  # The augmented copies follow.
        outputs = np.asarray(self.network.activate(weights["stats"], solved["held_out"]["logits"][:count]), float)
        return Trained(weights, [], SubjectOutputs(self.network, data.infos[:count], outputs))

    def _training_set(self, weights: Weights, recordings: np.ndarray) -> TrainingSet:
        examples, subjects = self.examples, by_subject(self.examples.infos, recordings)

        def read_labels() -> tuple[np.ndarray, ...]:
            stats = jax.device_get(weights["stats"])
            joined = np.asarray(self.network.scale(stats, examples.targets, examples.covariates))
            means = np.stack([joined[rows].mean(axis=0) for rows in subjects])
            firsts = examples.targets[[rows[0] for rows in subjects]]
            means = np.tile(means, (examples.n_versions, 1))
            return tuple(map(np.asarray, self.network.unpack(means, self._weights_for(firsts))))

        infos = [examples.infos[rows[0]] for rows in subjects] * examples.n_versions
        return TrainingSet(infos, self.network.objectives, lambda: examples.mean_inputs(subjects), read_labels)

    @functools.cached_property
    def _loss_weights(self) -> np.ndarray:
        return self._weights_for(self.examples.targets[self.split.train])

    def _weights_for(self, targets: np.ndarray) -> np.ndarray:
        network, primary = self.network, primary_tasks(self.network.tasks)
        secondary_weight = network.system.training.secondary_weight
        parts = [
            objective.weights(targets[:, part]) * (1 if objective.task in primary else secondary_weight)
            for objective, part in zip(network.objectives, network.slices, strict=True)
        ]
        return np.concatenate([[], *parts]).astype(np.float32)

    def _train_epoch(self, state: dict[str, Any], epoch: int, taken: list[Any], bar: tqdm.tqdm) -> list[Any]:
        """Trains the steps of an epoch that follow those `taken`. Returns the loss of each step done so far."""
        config, key, steps = self.network.system.training, self._key(1), self._steps_per_epoch
        seed = self.run.seed, self._fold_seed, epoch
        losses: list[Any] = list(taken)
        batches = self.examples.epoch(
            self.split.train, config, seed=seed, pass_size=self.network.pass_size, start=len(taken)
        )
        for index, batch in enumerate(batches, start=len(taken)):
            if cluster.is_preempted() or self.should_stop():
                break
            state["weights"], state["optimizer"], loss = self.network.update(
                state["weights"],
                state["optimizer"],
                self.network.place(batch),
                self._loss_weights,
                learning_rate(config, epoch - 1 + (index + 0.5) / steps),
                key,
                (epoch - 1) * steps + index,
            )
            if losses:  # Checking the previous step lets this one run meanwhile.
                self._require_finite(losses[-1], f"training loss in epoch {epoch}")
            losses.append(loss)
            bar.update()
        return [self._require_finite(loss, f"training loss in epoch {epoch}") for loss in losses]

    def _validate(self, weights: Weights) -> dict[str, float]:
        """Returns the validation loss, and the mean scores of the primary tasks. A regression has no AUROC."""
        network, recordings = self.network, self.split.validation
        if not len(recordings):
            return {}
        outputs = network.predict(weights, self.examples, recordings) if scores_subjects(network.tasks) else None
        if outputs is None or type(network.system).validation_loss is not System.validation_loss:
            terms = network.validation_losses(weights, self.examples, recordings, self._loss_weights, self._key(2))
        else:
            targets = self.examples.targets[recordings]
            terms = {"loss": network.mean_loss(weights["stats"], outputs, targets, self._loss_weights)}
        row = {f"validation_{name}": x for name, x in self._require_finite(terms, "validation loss").items()}
        if is_per_frame(network.tasks):
            (counts,) = count_sounds(network, [weights], self.examples, self.recordings, recordings, self.split.name)
            return row | {"validation_score": counts.score()["f1"]}
        if outputs is None:
            return row
        subjects = SubjectOutputs(network, [self.examples.infos[i] for i in recordings], outputs)
        tables = subjects.decide(subjects.fit_rules(), self.split.name)
        scores = {task: tables[task.name].score() for task in primary_tasks(network.tasks) if task.name in tables}
        return row | {
            "validation_score": defined_mean(np.array([scores[task][headline_metric(task)] for task in scores])),
            "validation_auroc": defined_mean(np.array([score.get("auroc", np.nan) for score in scores.values()])),
        }

    def _require_finite(self, loss: Any, what: str) -> Any:
        """Returns a loss, or a dict of it and its terms, as plain numbers."""
        if not math.isfinite(loss["loss"] if isinstance(loss, dict) else loss):
            raise InputError(f"{self._name}: the {what} is not finite; try a lower --learning_rate or --clip_norm=1")
        return {name: float(term) for name, term in loss.items()} if isinstance(loss, dict) else float(loss)


def _matched(system: System, hook: str, given: dict[str, Any], variables: dict[str, Any]) -> dict[str, Any]:
    """Returns values by path, once each is known to fit a variable."""
    for path, value in given.items():
        if path not in variables:
            alike = ", ".join(difflib.get_close_matches(str(path), variables, cutoff=0)) or "none"
            raise InputError(f"{system.name}: {hook} gives {path!r}, which is no variable; the nearest are {alike}")
        if np.shape(value) != (shape := variables[path].shape):
            raise InputError(f"{system.name}: {hook} gives {path!r} the shape {np.shape(value)}, not {shape}")
    return given


def learning_rate(config: TrainConfig, epoch: float) -> float:
    """Returns the learning rate after a fractional number of epochs.

    "step" drops tenfold every `step_epochs`. "sigmoid" falls to a hundredth, fastest at the halfway epoch
    (Han et al. 2023). Both hold their value throughout an epoch.

    Optax's schedules compute in float32 and round most steps' rates differently, so with them a stored run would not
    repeat or resume exactly.

    Examples:
        >>> learning_rate(TrainConfig(schedule="cosine", epochs=10, learning_rate=1.0), 5.0)
        0.5
    """
    whole = math.floor(epoch)
    factor = {
        "constant": 1.0,
        "cosine": (1 + math.cos(math.pi * epoch / config.epochs)) / 2,
        "step": 0.1 ** (whole // config.step_epochs),
        "sigmoid": 0.01 + 0.99 / (1 + math.exp(13 * (whole / config.epochs - 0.5))),
    }[config.schedule]
    warmup = min(1.0, epoch / config.warmup_epochs) if config.warmup_epochs else 1.0
    return config.learning_rate * factor * warmup


def kept_epoch(config: TrainConfig, history: History) -> int:
    """Returns the epoch whose weights are kept. Equal scores are ranked by loss."""
    validated = [row for row in history if "validation_loss" in row]
    if config.keep == "last" or not validated:
        return len(history)

    def rank(row: dict[str, Any]) -> tuple[float, float]:
        score = np.nan_to_num(row.get("validation_score") or 0.0) if config.keep == "best_score" else 0.0
        return score, -row["validation_loss"]

    return max(validated, key=rank)["epoch"]


def _finished(config: TrainConfig, history: History) -> bool:
    """Tells whether the epochs have run out, or the last one was validated and the patience has run out."""
    is_validated = bool(history) and "validation_loss" in history[-1]
    is_stale = is_validated and 0 < config.patience <= len(history) - kept_epoch(config, history)
    return len(history) >= config.epochs or is_stale
