"""Starting from the weights of a finished run."""

import hashlib
import zlib
from typing import Any

import jax

from hsjax.data import Dataset
from hsjax.errors import InputError
from hsjax.io.versioned import member_names
from hsjax.nn.weights import Weights
from hsjax.training.classifier import Classifier
from hsjax.training.network import Network
from hsjax.training.options import RunConfig
from hsjax.training.system import System

_SPLIT_BY = "protocol", "seed", "validation_fraction"


class Pretrained:
    """The models of `run.init_from`. If they have heard this data, a fold may start only from the same fold.

    Attributes:
        digest: A hash of their weights, by which a run knows its start without a path.
    """

    def __init__(self, system: System, run: RunConfig, dataset: Dataset, folds: list[str]) -> None:
        self._path, self._source = run.init_from, Classifier(run.init_from, {system.name: system})
        theirs = self._source.description["run_options"]
        is_published = theirs["dataset"] == dataset.name and dataset.name not in ("folder", "simulated")
        if is_published or dataset.matches(self._source.description["data_fingerprint"]):
            is_same_copy = dataset.matches(self._source.description["data_fingerprint"])
            is_same_split = all(theirs[name] == getattr(run, name) for name in _SPLIT_BY) and run.protocol != "windows"
            if not (is_same_copy and is_same_split and set(folds) <= set(self._source.rules)):
                raise InputError(
                    f"{self._path}: was trained on recordings that this run would score; on the same data, --init_from "
                    f"needs the same copy of it, the same {', '.join(_SPLIT_BY)}, and each of its folds finished"
                )
        leaves = jax.tree.leaves(self._source.weights)
        self.digest = hashlib.sha256(b"".join(leaf.tobytes() for leaf in leaves)).hexdigest()[:20]

    def weights_for(self, network: Network, fold: str, member: int) -> Weights:
        """Returns all the variables, but for an output layer that was trained on other classes."""
        folds = list(self._source.rules)
        own_fold = fold if fold in folds else folds[zlib.crc32(fold.encode()) % len(folds)]
        names = member_names(own_fold, self._source.description)
        stored, wanted = self._source.weights[names[member % len(names)]], network.abstract_weights
        same_classes = [task.classes for task in network.tasks] == [t.classes for t in self._source.network.tasks]
        fresh = set() if same_classes else network.output_paths()
        weights: dict[str, dict[str, Any]] = {kind: {} for kind in wanted}
        for kind, arrays in wanted.items():
            for path in (arrays.keys() | stored[kind].keys()) - fresh:
                if path not in arrays or path not in stored[kind] or arrays[path].shape != stored[kind][path].shape:
                    raise InputError(f"{self._path}: its network differs at {path}; give the flags that it had")
                weights[kind][path] = stored[kind][path]
        return weights
