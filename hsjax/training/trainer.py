"""The one training loop. All randomness derives from the seed, the fold and the step, so resuming changes nothing."""

import dataclasses
import logging
import math
import time
import zlib
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import jax
import numpy as np
import tqdm

from hsjax.errors import InputError
from hsjax.evaluation.metrics import headline_metric
from hsjax.io.storage import remove
from hsjax.io.versioned import member_name
from hsjax.nn.weights import Weights
from hsjax.training import checkpoints, cluster, mesh
from hsjax.training.examples import Examples
from hsjax.training.jobs import Stopped
from hsjax.training.network import Network
from hsjax.training.options import RunConfig, TrainConfig
from hsjax.training.protocols import Split
from hsjax.training.schedules import learning_rate
from hsjax.training.scoring import SubjectOutputs
from hsjax.training.tensorboard import scalar_log

_log = logging.getLogger(__name__)

History = list[dict[str, Any]]


@dataclasses.dataclass(frozen=True)
class Trainer:
    """Fits one split.

    Attributes:
        network: The network to fit.
        examples: The data. The held-out recordings are never read.
        split: Which recordings train and validate.
        run: The seed and the checkpoint interval.
        member: Which of the split's models this is, from 0.
        label: What progress calls it, before the fold's name.
        start: Variables that replace the random start. Statistics are still measured on this split.
        should_stop: Asked before each step. If it is true, the state is saved and `Stopped` is raised.
    """

    network: Network
    examples: Examples
    split: Split
    run: RunConfig
    member: int = 0
    label: str = ""
    should_stop: Callable[[], bool] = lambda: False
    start: Weights = dataclasses.field(default_factory=dict)

    def fit(self, checkpoint_dir: Path, log_dir: Path, metadata: dict[str, Any]) -> tuple[Weights, History]:
        """Trains, from the last checkpoint if there is one. Returns the kept weights and a row per epoch."""
        config = self.network.system.training
        state, history, losses = self._resume(checkpoint_dir)
        loss_weights, saved_at, writes = self._loss_weights(), time.monotonic(), cluster.is_writer()
        bar = tqdm.tqdm(
            desc=self._name,
            total=config.epochs * self._steps_per_epoch,
            initial=len(history) * self._steps_per_epoch + len(losses),
            unit="step",
            disable=None,
            leave=False,
        )
        with bar, scalar_log(log_dir, first_epoch=len(history) + 1) if writes else nullcontext(None) as log:
            while not _finished(config, history):
                epoch, started = len(history) + 1, time.monotonic()
                losses = self._train_epoch(state, epoch, losses, loss_weights, bar)
                if len(losses) < self._steps_per_epoch:
                    with cluster.together():
                        if writes and (history or losses):
                            _save(checkpoint_dir, state, metadata, history, losses)
                    _log.info("%s stopped in epoch %d, and its state is saved", self._name, epoch)
                    raise Stopped
                row, losses = {"epoch": epoch, "train_loss": float(np.mean(losses))}, []
                if epoch % config.validate_every == 0 or epoch == config.epochs:
                    row |= self._validate(state["weights"], loss_weights)
                history.append(row | {"seconds": time.monotonic() - started})
                if kept_epoch(config, history) == epoch:
                    state["kept"] = jax.tree.map(np.array, state["weights"])
                progress = ", ".join(f"{name} {value:.4g}" for name, value in history[-1].items())
                bar.set_postfix_str(progress)
                if bar.disable:
                    _log.info("%s, %s", self._name, progress)
                with cluster.together():
                    if log:
                        log(row)
                    if writes and time.monotonic() - saved_at >= self.run.checkpoint_seconds:
                        _save(checkpoint_dir, state, metadata, history, [])
                        saved_at = time.monotonic()
        return state["kept"], history

    @property
    def _name(self) -> str:
        return f"{self.label}fold {member_name(self.split.name, self.member)}"

    @property
    def _steps_per_epoch(self) -> int:
        return math.ceil(len(self.split.train) / self.network.system.training.batch_size)

    @property
    def _fold_seed(self) -> int:
        return zlib.crc32(member_name(self.split.name, self.member).encode())

    def _key(self, purpose: int) -> jax.Array:
        return jax.random.fold_in(jax.random.fold_in(jax.random.key(self.run.seed), self._fold_seed), purpose)

    def _resume(self, checkpoint_dir: Path) -> tuple[dict[str, Any], History, list[float]]:
        """Returns the state, the finished epochs, and the losses of the steps taken since."""
        system, devices = self.network.system, self.network.mesh
        weights, optimizer_state = self.network.initialize(self._key(0))
        statistics = system.fit_statistics(self.examples.lazy_inputs(self.examples.rows(self.split.train)))
        params = system.initial_weights(self.network.tasks, self.split.name) | self.start.get("params", {})
        weights["stats"] |= mesh.replicate(self.start.get("stats", {}) | statistics, devices)
        weights["params"] |= mesh.replicate(params, devices)
        state = {"weights": weights, "optimizer": optimizer_state, "kept": jax.tree.map(np.array, weights)}
        for folder in reversed(_checkpoints_in(checkpoint_dir)):
            try:
                stored, facts = checkpoints.restore(folder, state), checkpoints.read_metadata(folder)
            except InputError as error:
                _log.warning("%s; its epochs are trained again", error)
                continue
            _log.info("%s resumes after epoch %d", self._name, len(facts["history"]))
            return mesh.replicate(stored, devices), facts["history"], facts.get("losses", [])
        return state, [], []

    def _loss_weights(self) -> np.ndarray:
        system, targets = self.network.system, self.examples.targets[self.split.train]
        parts = [
            system.loss_weights(t, targets[:, part])
            for t, part in zip(self.network.tasks, self.network.slices, strict=True)
        ]
        return np.concatenate([parts[0], *(system.training.secondary_weight * p for p in parts[1:])]).astype(np.float32)

    def _train_epoch(
        self, state: dict[str, Any], epoch: int, taken: list[float], loss_weights: np.ndarray, bar: tqdm.tqdm
    ) -> list[float]:
        """Goes on from the steps already `taken`. Returns the loss of each step, of fewer if it had to stop."""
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
                loss_weights,
                learning_rate(config, epoch - 1 + (index + 0.5) / steps),
                key,
                (epoch - 1) * steps + index,
            )
            if losses:  # Checking the previous step lets this one run meanwhile.
                self._require_finite(losses[-1], f"training loss in epoch {epoch}")
            losses.append(loss)
            bar.update()
        return [self._require_finite(loss, f"training loss in epoch {epoch}") for loss in losses]

    def _validate(self, weights: Weights, loss_weights: np.ndarray) -> dict[str, float]:
        recordings, task = self.split.validation, self.network.tasks[0]
        outputs = self.network.predict(weights, self.examples, recordings)
        terms = loss_weights * self.examples.targets[recordings] * np.log(np.maximum(outputs, 1e-12))
        loss = self._require_finite(-terms.sum(axis=1).mean(), "validation loss")
        subjects = SubjectOutputs(self.network, [self.examples.infos[i] for i in recordings], outputs)
        scores = subjects.decide(subjects.fit_rules(), self.split.name)[task.name].score()
        return {
            "validation_loss": loss,
            "validation_score": scores[headline_metric(task)],
            "validation_auroc": scores["auroc"],
        }

    def _require_finite(self, loss: Any, what: str) -> float:
        if not math.isfinite(loss):
            raise InputError(f"{self._name}: the {what} is not finite; try a lower --learning_rate or --clip_norm=1")
        return float(loss)


def kept_epoch(config: TrainConfig, history: History) -> int:
    """Returns the epoch whose weights are kept. Equal scores are ranked by loss."""
    validated = [row for row in history if "validation_loss" in row]
    if config.keep == "last" or not validated:
        return len(history)

    def merit(row: dict[str, Any]) -> tuple[float, float]:
        score = np.nan_to_num(row["validation_score"] or 0.0) if config.keep == "best_score" else 0.0
        return score, -row["validation_loss"]

    return max(validated, key=merit)["epoch"]


def _finished(config: TrainConfig, history: History) -> bool:
    return len(history) >= config.epochs or 0 < config.patience <= len(history) - kept_epoch(config, history)


def _save(folder: Path, state: Any, metadata: dict[str, Any], history: History, losses: list[float]) -> None:
    """A checkpoint is named by its finished epochs and, after a dot, any further steps."""
    path = folder / (f"{len(history)}.{len(losses)}" if losses else str(len(history)))
    remove(path)  # If it exists, it is damaged or holds this same state.
    checkpoints.save(path, state, metadata | {"history": history, "losses": losses})
    stored = _checkpoints_in(folder)
    for older in stored[: stored.index(path)][:-1]:  # The one before stays, in case this one is damaged later.
        remove(older)


def _checkpoints_in(folder: Path) -> list[Path]:
    return sorted(folder.glob("[0-9]*"), key=lambda path: [int(part) for part in path.name.split(".")])
