"""Starting from the weights of a finished run."""

import hashlib
import zlib
from collections.abc import Sequence
from typing import Any

import jax

from hsjax.data import Dataset
from hsjax.errors import InputError
from hsjax.io.versioned import member_names
from hsjax.nn.weights import Weights
from hsjax.training.classifier import Classifier
from hsjax.training.network import Network
from hsjax.training.options import RunConfig
from hsjax.training.protocols import Split
from hsjax.training.system import System

_SPLIT_BY = "protocol", "seed", "validation_fraction"


class Pretrained:
    """The models of `run.init_from`. No fold may start from one that was trained on what the fold will score.

    Args:
        system: The system that goes on from them.
        run: Its options.
        whole: Its data set.
        dataset: The same, as the protocol sees it.
        splits: The splits that will be trained.

    Attributes:
        digest: A hash of their weights, by which a run knows its start without a path.
    """

    def __init__(
        self, system: System, run: RunConfig, whole: Dataset, dataset: Dataset, splits: Sequence[Split]
    ) -> None:
        self._path, self._source = run.init_from, Classifier(run.init_from, {system.name: system})
        self._source.require_one_variant()
        theirs, is_same_copy = self._source.description["run_options"], self._source.was_trained_on(whole)
        is_published = theirs["dataset"] == whole.name and whole.name not in ("folder", "simulated")
        is_same_split = all(theirs[name] == getattr(run, name) for name in _SPLIT_BY) and run.protocol != "windows"
        has_folds = {split.name for split in splits} <= set(self._source.rules)
        if (is_published or is_same_copy) and not (is_same_copy and is_same_split and has_folds):
            raise InputError(
                f"{self._path}: was trained on recordings that this run would score; on the same data, --init_from "
                f"needs the same copy of it, the same {', '.join(_SPLIT_BY)}, and each of its folds finished"
            )
        digests = dataset.digests
        for split in splits:
            seen = self.trained_on(split.name)
            if leaks := [dataset.infos[index].name for index in split.held_out if digests[index] in seen]:
                raise InputError(
                    f"{self._path}: was trained on recordings that this run would score, such as {leaks[0]} in fold "
                    f"{split.name}; give both runs the same folds, with a column of the sheet"
                )
        leaves = jax.tree.leaves(self._source.weights)
        self.digest = hashlib.sha256(b"".join(leaf.tobytes() for leaf in leaves)).hexdigest()[:20]

    def trained_on(self, fold: str) -> set[str]:
        """Returns the hashes of the recordings that a fold's start was trained on, if its run recorded them."""
        return self._source.trained_on[self._own_fold(fold)]

    def _own_fold(self, fold: str) -> str:
        folds = list(self._source.rules)
        return fold if fold in folds else folds[zlib.crc32(fold.encode()) % len(folds)]

    def weights_for(self, network: Network, fold: str, member: int) -> Weights:
        """Returns the module's variables, but for an output layer that was trained on other classes."""
        names = member_names(self._own_fold(fold), self._source.description)
        stored, wanted = self._source.weights[names[member % len(names)]], network.abstract_weights
        ours, theirs = ([task.classes or task.name for task in own.tasks] for own in (network, self._source.network))
        fresh = network.added_paths | self._source.network.added_paths
        fresh |= set() if ours == theirs else network.output_paths()
        weights: dict[str, dict[str, Any]] = {kind: {} for kind in wanted}
        for kind, arrays in wanted.items():
            for path in (arrays.keys() | stored[kind].keys()) - fresh:
                if path not in arrays or path not in stored[kind] or arrays[path].shape != stored[kind][path].shape:
                    raise InputError(f"{self._path}: its network differs at {path}; give the flags that it had")
                weights[kind][path] = stored[kind][path]
        return weights
