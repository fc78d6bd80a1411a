"""A system's inputs and targets for some recordings, served in batches."""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from hsjax.compat.former_hooks import arrays_of, objective_of
from hsjax.data import RecordInfo, Task
from hsjax.errors import InputError
from hsjax.training.arrays import ExtraInputs, Inputs
from hsjax.training.devices import mesh
from hsjax.training.inputs import covariates, in_step
from hsjax.training.inputs.augmenting import Augmenter
from hsjax.training.inputs.front_ends import Windows
from hsjax.training.options import TrainConfig
from hsjax.training.system import Shapes, System

_NONE = np.zeros(0, np.float32)


class Examples:
    """Joins the windows of a front end with their other named arrays. Recordings are addressed by index.

    In training, each example also gets a random row of `extras`.

    Attributes:
        targets: A row per recording. A regression's is in its own units, and NaN if it is missing.
        covariates: A row per recording, before any scaling.
        shapes: The shape of each of one example's inputs to the system.
    """

    def __init__(
        self,
        system: System,
        tasks: Sequence[Task],
        infos: Sequence[RecordInfo],
        windows: Windows,
        extras: ExtraInputs | None = None,
        columns: Sequence[covariates.Covariate] = (),
    ) -> None:
        self._extras = extras or ExtraInputs({}, "")
        self.infos, self.windows = infos, dataclasses.replace(windows, inputs=system.select(windows.inputs))
        self._versions = [self.windows.inputs, *map(system.select, windows.copies)]
        self._is_front_end_trained = system.front_end.is_trained
        self._is_diseased = np.array(list(map(Augmenter.of(system, tasks).is_diseased, infos)))
        objectives = [objective_of(system, task) for task in tasks]
        self.targets = np.stack([np.hstack([_NONE, *(o.targets(info) for o in objectives)]) for info in infos])
        arrays, used = arrays_of(system), np.unique(windows.owners)
        self._per_frame = {key: windows.annotations[key] for key in arrays.windowed_inputs}
        self._per_recording = _stacked(arrays.of_recording, infos, used)
        inputs = self.windows.inputs | self._per_frame | self._per_recording
        self.shapes: Shapes = {key: value.shape[1:] for key, value in inputs.items()}
        if columns:
            self._per_recording |= _stacked(lambda i: {covariates.KEY: covariates.encode(columns, i)}, infos, used)
        self.covariates = self._per_recording[covariates.KEY] if columns else np.zeros((len(infos), 0), np.float32)
        self._bounds = np.searchsorted(windows.owners, np.arange(len(infos) + 1))

    def balanced_by_source(self, tasks: Sequence[slice], counted: np.ndarray, exponent: float) -> "Examples":
        """Returns the same examples, with the targets of the given tasks scaled by `balance_within_sources`."""
        scaled, sources = copy.copy(self), np.array([info.source for info in self.infos])
        scaled.targets = self.targets.astype(np.float32)
        for part in tasks:
            scaled.targets[:, part] = balance_within_sources(self.targets[:, part], sources, counted, exponent)
        return scaled

    @property
    def n_versions(self) -> int:
        """How many cached versions each window has: itself, and its augmented copies."""
        return len(self._versions)

    def mean_inputs(self, subjects: Sequence[Sequence[int]]) -> Inputs:
        """Averages the inputs over each recording's windows, then over each subject's recordings, for each version."""

        def mean(key: str, recordings: Sequence[int], version: int) -> np.ndarray:
            return np.mean([self.lazy_inputs(self.rows([i]), version)[key][:].mean(axis=0) for i in recordings], axis=0)

        versions = range(self.n_versions)
        return {key: np.stack([mean(key, rows, v) for v in versions for rows in subjects]) for key in self.shapes}

    def rows(self, recordings: Sequence[int] | np.ndarray) -> np.ndarray:
        """Returns the rows of all windows of the given recordings."""
        return np.concatenate([np.arange(*self._bounds[i : i + 2]) for i in recordings])

    def inputs(self, rows: np.ndarray) -> Inputs:
        """Reads what prediction needs of this host's share of a batch: for a trained front end, the audio."""
        share = mesh.host_share(rows)
        inputs = self._audio(rows) if self._is_front_end_trained else self._cached(share, np.zeros_like(share))
        return inputs | {key: value[share] for key, value in self._per_frame.items()} | self._metadata(share)

    def labelled(self, rows: np.ndarray) -> tuple[Inputs, np.ndarray]:
        """Reads the same with its labels, and its targets."""
        share = mesh.host_share(rows)
        return self.inputs(rows) | self._annotations(share), self.targets[self.windows.owners[share]]

    def prediction_order(self, rows: np.ndarray) -> np.ndarray:
        """Returns the order of the given windows in which their batches need the least padding."""
        if self._is_front_end_trained and self.windows.waveforms:
            return np.argsort(self.windows.waveforms.sizes[rows], kind="stable")
        return np.arange(len(rows))

    def lazy_inputs(self, rows: np.ndarray, version: int = 0) -> dict[str, "LazyRows"]:
        """Returns the cached inputs and the metadata of more windows than memory holds."""
        inputs = {key: LazyRows(value, rows) for key, value in (self._versions[version] | self._per_frame).items()}
        return inputs | {key: LazyRows(x, self.windows.owners[rows]) for key, x in self._per_recording.items()}

    def epoch(
        self, recordings: np.ndarray, config: TrainConfig, *, seed: Sequence[int], pass_size: int = 0, start: int = 0
    ) -> Iterable[tuple[Inputs, np.ndarray]]:
        """Yields this host's share of each batch from `start` on, shaped `(passes, examples, ...)`.

        Each recording gives one random window, in a random version. The last batch is filled up from the first.
        """
        rng, size = np.random.default_rng(seed), config.batch_size
        order = np.resize(rng.permutation(recordings), -(-len(recordings) // size) * size)
        drawn = rng.integers(self._bounds[order], self._bounds[order + 1])
        picks, folds = rng.integers(2**31, size=len(drawn)), {self.infos[index].fold for index in recordings}

        def read(batch: np.ndarray, picks: np.ndarray) -> tuple[Inputs, np.ndarray]:
            rows, picks = mesh.host_share(batch), mesh.host_share(picks)
            extras = self._extras.draw(picks, folds)
            owners = self.windows.owners[rows]
            if self.windows.waveforms:
                inputs = self._audio(batch) | {in_step.IS_DISEASED: self._is_diseased[owners]}
            else:
                inputs = self._cached(rows, picks % self.n_versions)
            return inputs | self._metadata(rows) | self._annotations(rows) | extras, self.targets[owners]

        each = pass_size or config.pass_size
        return map(read, *(x.reshape(-1, size // each, each)[start:] for x in (drawn, picks)))

    def _cached(self, rows: np.ndarray, versions: np.ndarray) -> Inputs:
        inputs = {key: np.asarray(value[rows]) for key, value in self._versions[0].items()}
        for number, arrays in enumerate(self._versions[1:], start=1):
            for key, value in arrays.items():
                inputs[key][versions == number] = value[rows[versions == number]]
        return inputs

    def _audio(self, batch: np.ndarray) -> Inputs:
        """Reads this host's share of the audio, padded for the whole batch, since all hosts must run one program."""
        waveforms = self.windows.waveforms
        assert waveforms
        audio, lengths = waveforms.read(mesh.host_share(batch), waveforms.sizes[batch].max())
        return {in_step.AUDIO: audio, in_step.LENGTH: lengths}

    def _metadata(self, rows: np.ndarray) -> Inputs:
        return {key: value[self.windows.owners[rows]] for key, value in self._per_recording.items()}

    def _annotations(self, rows: np.ndarray) -> Inputs:
        return {key: value[rows] for key, value in self.windows.annotations.items()}


def _stacked(read: Callable[[RecordInfo], Inputs], infos: Sequence[RecordInfo], used: np.ndarray) -> Inputs:
    """Returns arrays with a row per recording. One that is not used, such as one of the test fold, is never read."""
    rows = [read(infos[index]) for index in used]
    arrays = {}
    for key, first in rows[0].items():
        if odd := [at for at, row in enumerate(rows) if np.shape(row[key]) != np.shape(first)]:
            shapes = f"{np.shape(rows[odd[0]][key])}, and {np.shape(first)} for {infos[used[0]].name}"
            raise InputError(f"{infos[used[odd[0]]].name}: {key!r} has the shape {shapes}")
        values = np.stack([row[key] for row in rows])
        arrays[key] = np.zeros((len(infos), *values.shape[1:]), values.dtype)
        arrays[key][used] = values
    return arrays


@dataclasses.dataclass(frozen=True, eq=False)
class LazyRows:
    """Some rows of an array on disk. A slice reads just its own, and `np.asarray` reads them all."""

    array: Any
    rows: np.ndarray

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int | slice) -> np.ndarray:
        return np.asarray(self.array[self.rows[index]])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)


def balance_within_sources(
    targets: np.ndarray, sources: np.ndarray, counted: np.ndarray, exponent: float = 1.0
) -> np.ndarray:
    """Scales one task's targets so that each source's classes weigh the same. The total stays as it was.

    Args:
        targets: A row per recording.
        sources: Each recording's source.
        counted: The indices of the training recordings. A class that a source lacks among them keeps its weight.
        exponent: A source weighs its size to this power. At 0, all weigh the same.

    Examples:
        >>> targets, sources = np.eye(2)[[0, 0, 0, 1, 1]], np.array(list("aaaab"))
        >>> balance_within_sources(targets, sources, np.arange(5)).sum(axis=1).astype(float).round(2).tolist()
        [0.67, 0.67, 0.67, 2.0, 1.0]
        >>> balance_within_sources(targets, sources, np.arange(5), 0).sum(axis=1).astype(float).round(2).tolist()
        [0.42, 0.42, 0.42, 1.25, 2.5]
    """
    _, source = np.unique(sources, return_inverse=True)
    counts = np.zeros((source.max() + 1, targets.shape[1]))
    np.add.at(counts, source[counted], targets[counted])
    sizes = counts.sum(axis=1, keepdims=True)
    totals = np.where(sizes > 0, sizes**exponent, 0)
    share = totals * (sizes.sum() / (totals.sum() or 1)) / np.maximum((counts > 0).sum(axis=1, keepdims=True), 1)
    return (targets * np.where(counts > 0, share / np.maximum(counts, 1), 1)[source]).astype(np.float32)
