"""A system's inputs and targets for some recordings, served in batches."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import grain
import numpy as np

from hsjax.data import RecordInfo, Task
from hsjax.training.front_ends import Windows
from hsjax.training.system import Inputs, Shapes, System


class Examples:
    """Joins the windows of a front end with their recordings' metadata. Recordings are addressed by index."""

    def __init__(self, system: System, tasks: Sequence[Task], infos: Sequence[RecordInfo], windows: Windows) -> None:
        self.infos, self.windows = infos, Windows(system.select(windows.inputs), windows.owners)
        self.targets = np.stack([np.concatenate([system.targets(task, info) for task in tasks]) for info in infos])
        contexts = [system.context(info) for info in infos]
        self._context = {key: np.stack([context[key] for context in contexts]) for key in contexts[0]}
        self._bounds = np.searchsorted(windows.owners, np.arange(len(infos) + 1))

    @property
    def shapes(self) -> Shapes:
        """The shape of each input of one example."""
        return {key: value.shape[1:] for key, value in (self.windows.inputs | self._context).items()}

    def rows(self, recordings: Sequence[int] | np.ndarray) -> np.ndarray:
        """Returns the rows of all windows of the given recordings."""
        return np.concatenate([np.arange(*self._bounds[i : i + 2]) for i in recordings])

    def inputs(self, rows: np.ndarray) -> Mapping[str, np.ndarray]:
        """Returns the inputs of the given windows. Each is read only when it is looked up."""
        sources = {key: (value, rows) for key, value in self.windows.inputs.items()}
        return _Gathered(sources | {key: (value, self.windows.owners[rows]) for key, value in self._context.items()})

    def epoch(
        self, recordings: np.ndarray, *, batch_size: int, seed: Sequence[int]
    ) -> Iterable[tuple[Inputs, np.ndarray]]:
        """Yields batches with one random window of each recording. The last batch is filled up from the first."""
        rng = np.random.default_rng(seed)
        order = np.resize(rng.permutation(recordings), -(-len(recordings) // batch_size) * batch_size)
        batches = rng.integers(self._bounds[order], self._bounds[order + 1]).reshape(-1, batch_size)
        return (
            grain.MapDataset.source(list(batches))
            .map(lambda rows: (dict(self.inputs(rows)), self.targets[self.windows.owners[rows]]))
            .to_iter_dataset(grain.ReadOptions(num_threads=1, prefetch_buffer_size=2))
        )


class _Gathered(Mapping[str, np.ndarray]):
    def __init__(self, sources: dict[str, tuple[Any, np.ndarray]]) -> None:
        self._sources = sources

    def __getitem__(self, key: str) -> np.ndarray:
        array, rows = self._sources[key]
        return np.asarray(array[rows])

    def __iter__(self) -> Iterator[str]:
        return iter(self._sources)

    def __len__(self) -> int:
        return len(self._sources)
