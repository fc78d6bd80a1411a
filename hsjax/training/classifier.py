"""Prediction from a run folder."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, overload

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from hsjax.compat.former_hooks import arrays_of
from hsjax.config import override
from hsjax.data import Dataset, RecordInfo, Recording, Task
from hsjax.data.checks import require_signal
from hsjax.data.combining import find_task
from hsjax.data.recording_input import Audio, as_recording, is_collection
from hsjax.data.records import by_subject
from hsjax.errors import InputError
from hsjax.evaluation import read_predictions
from hsjax.io import notices
from hsjax.io.audio.aligned import parse_specs
from hsjax.io.lab_exports.channels import ChannelChoice
from hsjax.io.versioned import member_names
from hsjax.nn.weights import Weights
from hsjax.signal.arguments import Length, is_traced
from hsjax.signal.checking import checked_finite
from hsjax.signal.numerics import standard_numerics
from hsjax.training.calibration import Calibration
from hsjax.training.inputs import covariates, in_step
from hsjax.training.inputs.examples import Examples
from hsjax.training.inputs.front_ends import compute_windows, trace_waveforms, trace_windows
from hsjax.training.loop import frames
from hsjax.training.loop.network import Network
from hsjax.training.options import RunConfig
from hsjax.training.runs.description import Description, stored_covariates, stored_system, stored_tasks
from hsjax.training.runs.edits import code_of, is_edited
from hsjax.training.runs.stored_models import StoredModels
from hsjax.training.splits.leaky_windows import split_data
from hsjax.training.splits.protocols import Split, select_splits
from hsjax.training.splits.tasks import is_per_frame, scores_subjects
from hsjax.training.system import Inputs, System

Covariates = Mapping[str, Any]
if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True)
class Decision:
    """The answer to one task: a class with the probabilities of all, or a regression's value with none.

    Under a fitted threshold, `prediction` need not be the likeliest class.
    """

    prediction: Any
    probabilities: dict[str, float]


class Classifier(StoredModels):
    """The finished models of a run, as an ensemble: probabilities and values are averaged, and the decisions vote.

    After `--protocol=final`, the one model of all five folds predicts instead.

    Args:
        path: A run folder, the folder of one of its folds, a folder of `hsjax tune` or `evaluate --refit`, or a bundle.
        systems: The systems that it may hold, by name.

    Attributes:
        description: What the checkpoints say about their run.
        network: The network, with its system and tasks.
        weights: Each model's weights, by its fold's name. A fold's further seeds are `<fold> Seed <n>`.
        rules: Each fold's decision rules, by task.
        trained_on: The `Dataset.digests` that each fold's models, and those that they started from, have seen.
        calibrations: Each fold's calibration, by task. It follows the rules.
        final: The model of all five folds, if the run has one.
        refits: The calibrations for new sites, by task, which follow the vote in turn.
    """

    @standard_numerics()
    def __init__(self, path: str | os.PathLike[str], systems: Mapping[str, System]) -> None:
        self._systems = systems
        super().__init__(path)
        if is_edited(self.description.get("code", {}), code_of(self.network.system)):
            notices.warn(
                str(self.path), "the system's code was edited since it was trained, so it may predict otherwise"
            )

    @property
    def tasks(self) -> tuple[Task, ...]:
        """What it predicts, the main task first. A task's `classes` are in the order of its probabilities."""
        return self.network.tasks

    @property
    def min_seconds(self) -> float:
        """The shortest recording that `predict` accepts."""
        return self.network.system.front_end.min_seconds

    @property
    def channels(self) -> list[str]:
        """The further channels that it reads from a file, as `--channels` names them."""
        read, stored = self.network.system.declared().channels, self.description["run_options"].get("channels", ())
        sources = {name: name for name, array in read.items() if not array.read} | parse_specs(stored if read else ())
        return [f"{name}={source}" for name, source in sources.items()]

    def splits(self, dataset: Dataset) -> tuple[Dataset, list[Split]]:
        """Given the data that the run was trained on, returns it as the protocol saw it, and each fold's split."""
        self.require_one_variant()
        self.require_subject_tasks()
        if not self.was_trained_on(dataset):
            raise InputError(f"this copy of {dataset.name} differs from the one that the run was trained on")
        run = override(RunConfig(), self.description["run_options"])
        dataset, splits = split_data(self.network.system, run, dataset)
        return dataset, select_splits(splits, list(self.rules))

    @standard_numerics()
    def examples(self, recordings: Sequence[Recording]) -> Examples:
        """Runs the front end."""
        network, infos = self.network, [recording.info for recording in recordings]
        windows = compute_windows(network.system.front_end, recordings, labels=False)
        return Examples(network.system, network.tasks, infos, windows, columns=network.covariates)

    @standard_numerics()
    def outputs(self, examples: Examples, folds: Sequence[str]) -> dict[str, np.ndarray]:
        """Returns each fold's probabilities for every recording, averaged over its seeds."""
        models = [self.weights[name] for fold in folds for name in member_names(fold, self.description)]
        each = self.network.predict_each(models, examples, range(len(examples.infos)))
        return dict(zip(folds, each.reshape(len(folds), -1, *each.shape[1:]).mean(axis=1), strict=True))

    @standard_numerics()
    def model(self, name: str | None = None) -> nnx.Module:
        """Returns the Flax module, in evaluation mode, with the `weights` of that name, or else the final or first.

        Called as `model(**front_end(x, sample_rate=...))`, it gives each window's logits: those of each task in turn.
        A regression's is in standard deviations from the mean of its training targets.
        """
        self.require_one_variant()
        if self.final and (name is None or name in self.final.weights):
            return self.final.model(name)
        name = next(iter(self.weights)) if name is None else str(name)
        if name not in self.weights:
            raise InputError(f"the run has no model named {name!r}, only {', '.join(self.weights)}")
        weights = jax.tree.map(jnp.asarray, self.weights[name])
        model = self.network.model(weights)
        if self.network.front_end.is_trained:
            model = in_step.WithFrontEnd(self.network.system, self.network.front_end.layer(weights), model)
        return covariates.WithCovariates(model, weights) if self.network.covariates else model

    @checked_finite()
    def front_end(
        self,
        x: Float[Array, " time"],
        *,
        sample_rate: int,
        info: RecordInfo | None = None,
        length: Length = None,
        channels: Mapping[str, Any] | None = None,
    ) -> Inputs:
        """Computes the module's arguments, with a row for each window that `predict` cuts. It is a pure function.

        A trained front end differs from model to model, so it is part of the module, and this gives it the waveforms.

        Args:
            x: One recording; batch it with `jax.vmap`.
            sample_rate: Its rate in Hz.
            info: Its metadata, for a run that reads any. Covariates are its `columns`.
            length: Its true length, if `x` is padded. It sets the number of windows, so it cannot be traced.
            channels: Any further channels that the front end reads, by name, each shaped as `x`.
        """
        if is_traced(length):
            raise InputError("front_end: length sets the number of windows, so it must be a plain integer")
        length = None if length is None else int(length)
        network, system = self.network, self.network.system
        channels = dict(channels or {})
        if on_host := (arrays := arrays_of(system)).windowed_inputs:
            raise InputError(f"front_end: {on_host[0]!r} is read from a whole Recording, so use predict")
        info = _with_metadata(network, info or RecordInfo("the recording"), None)
        if is_raw := system.front_end.is_trained:
            audio, lengths = trace_waveforms(system.front_end, x, sample_rate, length, channels)
            inputs = {in_step.AUDIO: audio, in_step.LENGTH: lengths}
        else:
            inputs = system.select(trace_windows(system.front_end, x, sample_rate, length, channels))
        rows = len(next(iter(inputs.values())))
        inputs |= {key: jnp.stack([value] * rows) for key, value in arrays.of_recording(info).items()}
        inputs = inputs if is_raw else arrays.arguments(inputs)
        if network.covariates:
            inputs[covariates.KEY] = jnp.stack([covariates.encode(network.covariates, info)] * rows)
        return inputs

    @overload
    def predict(  # type: ignore[overload-overlap]
        self,
        *recordings: Audio,
        sample_rate: int | None = None,
        covariates: Covariates | None = None,
        channel: ChannelChoice = None,
    ) -> dict[str, Decision]: ...
    @overload
    def predict(
        self,
        subjects: Sequence[Audio],
        /,
        *,
        sample_rate: int | None = None,
        covariates: Any = None,
        channel: ChannelChoice = None,
    ) -> list[dict[str, Decision]]: ...
    def predict(
        self, *recordings: Any, sample_rate: int | None = None, covariates: Any = None, channel: ChannelChoice = None
    ) -> Any:
        """Decides each task that the run had labels for.

        Args:
            *recordings: Those of one subject, each in any form that `hsjax.analyze` takes. One list instead stands for
                a subject per item, and gives a list. An item may itself be a list of one subject's recordings.
            sample_rate: The rate of samples in Hz. A file that states its own needs none.
            covariates: The subject's values by column, if the run was trained with any. For a list of subjects, give
                a list of those, or a DataFrame with a row each.
            channel: The name of the channel to read, or its number from 1, as for `hsjax.analyze`.
        """
        self.require_subject_tasks()
        options: dict[str, Any] = {"sample_rate": sample_rate, "channel": channel}
        if len(recordings) == 1 and _lists_subjects(recordings[0]):
            return [
                self.predict(*(one if is_collection(one) else [one]), covariates=row, **options)
                for one, row in zip(recordings[0], _covariate_rows(covariates, len(recordings[0])), strict=True)
            ]
        if not recordings:
            raise InputError("give at least one recording")
        loaded = [self._read_audio(one, sample_rate, channel) for one in recordings]
        for r in loaded if self.network.system.front_end.reads_sound else ():
            require_signal(r.audio, r.sample_rate, name=r.info.name, min_seconds=self.min_seconds)
        with standard_numerics():
            decisions = self._decide(
                [dataclasses.replace(r, info=_with_metadata(self.network, r.info, covariates)) for r in loaded]
            )
        for refit in self.refits:
            decisions |= {name: _refitted(decisions[name], refit[name]) for name in decisions.keys() & refit.keys()}
        return decisions

    def predict_proba(
        self,
        *recordings: Any,
        sample_rate: int | None = None,
        task: str | None = None,
        covariates: Any = None,
        channel: ChannelChoice = None,
    ) -> np.ndarray:
        """Returns one task's probabilities, in the order of its `classes`. The other arguments are those of `predict`.

        Args:
            *recordings: One subject's give the shape `(classes,)`. A list of subjects, a `Dataset`, or an array shaped
                `(recordings, time)` gives `(subjects, classes)`.
            sample_rate: The rate of samples in Hz.
            task: The task's name. Defaults to the main task.
            covariates: As for `predict`.
            channel: As for `predict`.
        """
        wanted, given = self.task(task), recordings[0] if len(recordings) == 1 else None
        if wanted.is_numeric:
            raise InputError(f"the task {wanted.name!r} is a regression, which has no probabilities; use predict")
        if isinstance(given, Dataset):
            subjects = by_subject(given.infos, range(len(given.infos)))
            decisions = [self.predict(*(given.recordings[index] for index in rows)) for rows in subjects]
        else:
            is_batch = isinstance(given, np.ndarray | jax.Array) and given.ndim == 2 and len(given) <= given.shape[1]
            arguments: Any = [list(np.asarray(given))] if is_batch else recordings
            decisions = self.predict(*arguments, sample_rate=sample_rate, covariates=covariates, channel=channel)
        if isinstance(decisions, dict):
            return np.array(list(decisions[wanted.name].probabilities.values()))
        rows = [list(one[wanted.name].probabilities.values()) for one in decisions]
        return np.array(rows).reshape(-1, len(wanted.classes))

    @standard_numerics()
    def segment(self, recording: Audio, *, sample_rate: int | None = None, channel: ChannelChoice = None) -> np.ndarray:
        """For a run that labels frames, returns rows of start, end (in seconds) and state. See `predict`."""
        if not is_per_frame(self.tasks):
            raise InputError(f"{self.path}: the run labels no frames, so it cannot segment")
        read = self._read_audio(recording, sample_rate, channel)
        require_signal(read.audio, read.sample_rate, name=read.info.name, min_seconds=self.min_seconds)
        models = list((self.final or self).weights.values())
        each = frames.frame_probabilities(self.network, models, self.examples([read]), 0, read)
        return frames.decode(self.network, each.mean(axis=0))

    def require_subject_tasks(self) -> None:
        """Refuses a run that gives no answer for a subject."""
        if not scores_subjects(self.tasks):
            use = "labels frames; use segment" if self.tasks else "has no task; fine-tune it with --init_from"
            raise InputError(f"{self.path}: predicts nothing for a subject, as it {use}")

    def require_sound(self) -> None:
        """Refuses a run whose answer no change to the sound can move."""
        self.require_subject_tasks()
        if not self.network.system.front_end.reads_sound:
            raise InputError(f"{self.path}: the run reads no sound, only its covariates or --embeddings")

    def predictions(self, task: str | None = None) -> "pd.DataFrame":
        """Returns the run's own held-out predictions for a task, by default the main one, with a row per subject."""
        tables = {table.task.name: table for table in read_predictions(self.path)}
        return tables[self.task(task).name].to_frame()

    def task(self, name: str | None = None) -> Task:
        """Finds a task by its name, in any case. Without a name, it is the main one."""
        self.require_subject_tasks()
        return find_task(self.tasks, name)

    def _build(self, description: Description) -> Weights:
        self.description = description
        try:
            system = stored_system(description, self._systems)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from error
        shapes = {name: tuple(shape) for name, shape in description["shapes"].items()}
        self.network = Network(system, stored_tasks(description), shapes, columns=stored_covariates(description))
        return self.network.abstract_weights

    def _read_audio(self, given: Audio, sample_rate: int | None, channel: ChannelChoice) -> Recording:
        return as_recording(
            given, sample_rate, channel=channel, channels=() if isinstance(given, Recording) else self.channels
        )

    def _answers(self, recordings: Sequence[Recording]) -> list[tuple[str, np.ndarray, np.ndarray]]:
        """Returns each fold's prediction and probabilities for each task, under the task's name."""
        outputs = self.outputs(self.examples(recordings), list(self.rules))
        pairs = zip(self.network.objectives, self.network.slices, strict=True)
        tasks = [(objective.task.name, objective.rule, part) for objective, part in pairs]
        answers = []
        for name, rule, part in tasks:
            for fold in (fold for fold, rules in self.rules.items() if name in rules):
                answer = rule.predict(rule.pool(outputs[fold][:, part])[None], self.rules[fold][name])
                calibration = self.calibrations.get(fold, {}).get(name)
                answers.append((name, *(calibration.apply(*answer) if calibration else answer)))
        return answers

    def _decide(self, recordings: Sequence[Recording]) -> dict[str, Decision]:
        voters: list[Classifier] = [self.final] if self.final else [self, *self._other_variants]
        answers = [answer for variant in voters for answer in variant._answers(recordings)]
        decisions = {}
        for task in self.tasks:
            if of_task := [answer for name, *answer in answers if name == task.name]:
                votes, each = map(np.concatenate, zip(*of_task, strict=True))
                decisions[task.name] = _vote(task, votes, each.mean(axis=0))
        return decisions


def _covariate_rows(given: Any, count: int) -> list[Covariates | None]:
    """Splits a DataFrame or a list of covariates by subject."""
    rows = [None] * count if given is None else given.to_dict("records") if hasattr(given, "columns") else given
    if isinstance(rows, Mapping) or len(rows) != count:
        raise InputError(f"give the covariates of {count} subjects, as a list of mappings or a DataFrame")
    return list(rows)


def _with_metadata(network: Network, info: RecordInfo, given: Covariates | None) -> RecordInfo:
    """Adds the given covariates to a recording's metadata, and checks all that the network reads of it."""
    names = [covariate.name for covariate in network.covariates]
    if given is not None:
        if not names:
            raise InputError("the run was trained without covariates, so it cannot use any")
        columns = {**info.columns, **{str(name).casefold(): value for name, value in dict(given).items()}}
        if absent := [name for name in names if name not in columns]:
            raise InputError(f"{info.name}: the covariates lack {absent[0]!r}")
        info = dataclasses.replace(info, columns=columns)
    elif names and not (info.subject or info.columns):
        raise InputError(f"{info.name}: the run needs the covariates {', '.join(names)}, and none were given")
    for covariate in network.covariates:
        if np.isnan(covariate.encode(info)).any():
            notices.warn(info.name, f"has no value for {covariate.name!r}, so the training mean stands in")
    # A sheet of files to predict gives only these fields, and a `PerRecording` reads the others.
    is_bare = dataclasses.replace(info, subject="", group="", fold="", columns={}) == RecordInfo(info.name)
    if is_bare and network.system.front_end.reads_sound and (context := arrays_of(network.system).of_recording(info)):
        notices.warn(
            info.name,
            f"came without metadata, so the model's {', '.join(context)} input is blank, which can change the "
            "prediction; use hsjax challenge, or pass a Recording with its info",
        )
    return info


def _lists_subjects(given: Any) -> bool:
    return is_collection(given) or (isinstance(given, list) and all(map(is_collection, given)))


def _refitted(decision: Decision, calibration: Calibration) -> Decision:
    if not (classes := list(decision.probabilities)):
        return Decision(calibration.map(np.array([[decision.prediction]])).item(), {})
    given = np.array([classes.index(decision.prediction)]), np.array([list(decision.probabilities.values())])
    (winner,), (probabilities,) = calibration.apply(*given)
    return Decision(classes[winner], dict(zip(classes, probabilities.tolist(), strict=True)))


def _vote(task: Task, votes: np.ndarray, mean: np.ndarray) -> Decision:
    if task.is_numeric:
        return Decision(float(votes.mean()), {})
    winner = np.argmax(np.bincount(votes, minlength=len(mean)) + mean / 2)  # The mean breaks ties.
    return Decision(task.classes[winner], dict(zip(task.classes, mean.tolist(), strict=True)))
