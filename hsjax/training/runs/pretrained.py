"""Starting from the weights of a finished run."""

import collections
import hashlib
import logging
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import jax

from hsjax.compat.stored_runs import stored_ancestors
from hsjax.config import flatten
from hsjax.data import Dataset
from hsjax.data.records import DEVELOPMENT_FOLDS
from hsjax.errors import InputError
from hsjax.io.versioned import member_names
from hsjax.nn.weights import Weights
from hsjax.training.classifier import Classifier
from hsjax.training.loop.network import Network
from hsjax.training.options import BY_FOLDS, RunConfig
from hsjax.training.splits.leaks import folds_by_name, has_record, seen_by
from hsjax.training.splits.protocols import Split
from hsjax.training.system import System

_SPLIT_BY = "protocol", "fold_seed", "seed", "validation_fraction"

_log = logging.getLogger(__name__)


class Pretrained:
    """The models of `run.init_from`. No fold may start from one that was trained on what the fold will score.

    Args:
        system: The system that goes on from them.
        run: Its options.

    Attributes:
        digest: A hash of their weights, by which a run knows its start without a path.
    """

    def __init__(self, system: System, run: RunConfig) -> None:
        self._run, self._path, self._source = run, run.init_from, Classifier(run.init_from, {system.name: system})
        self._source.require_one_variant()
        leaves = jax.tree.leaves(self._source.weights)
        self.digest = hashlib.sha256(b"".join(leaf.tobytes() for leaf in leaves)).hexdigest()[:20]

    def inherited_folds(self, dataset: Dataset) -> dict[str, str]:
        """Returns the groups that must move, each to the fold whose start has not seen it. Given folds stay."""
        protocols = {self._run.protocol, self._source.description["run_options"]["protocol"]}
        if dataset.has_own_folds or not protocols <= set(BY_FOLDS):
            return {}
        indices = [index for index, info in enumerate(dataset.infos) if info.fold in DEVELOPMENT_FOLDS]
        seen, groups = seen_by(self._source, dataset.recordings, indices), collections.defaultdict(list)
        if has_record(self._source) and not any(seen.values()):
            return {}  # It is other data, whatever the files are called.
        named, moved = folds_by_name(self._source, dataset, indices), {}
        for index in indices:
            groups[dataset.infos[index].group].append(index)
        if named and len(seen) < len(DEVELOPMENT_FOLDS):  # A model without a record saw all that it did not score.
            unrecorded = [fold for fold, marks in self._source.trained_on.items() if not marks]
            seen |= {fold: {index for index in indices if named.get(index) != fold} for fold in unrecorded}
        for group, rows in groups.items():
            present = dataset.infos[rows[0]].fold
            choices = *(named[index] for index in rows if index in named), present, *DEVELOPMENT_FOLDS
            unseen = [fold for fold in choices if seen.get(fold, set()).isdisjoint(rows)]
            if unseen and unseen[0] != present:
                moved[group] = unseen[0]
        if moved:
            _log.info("%d patients or recordings move to the folds that they had in %s", len(moved), self._path)
        return moved

    def ancestors(self, whole: Dataset) -> list[dict[str, Any]]:
        """Describes the runs behind these models, the latest first."""
        theirs = self._source.description
        # On the same data and splits, this run's own record covers what they were trained on.
        is_recorded = all(self._source.trained_on.values()) or self._source.was_trained_on(whole)
        parent = {"system_options": theirs["system_options"], "is_recorded": is_recorded}
        return [parent, *stored_ancestors(theirs)]

    def check(self, whole: Dataset, dataset: Dataset, splits: Sequence[Split], *, may_leak: bool = False) -> list[str]:
        """Refuses a start that was trained on what its fold will score, and returns warnings.

        Args:
            whole: The run's data set.
            dataset: The same, as the protocol sees it.
            splits: The splits that will be trained.
            may_leak: Whether the run began before such a start was refused. It then goes on, with a warning.
        """
        run, theirs = self._run, self._source.description["run_options"]
        is_same_copy = self._source.was_trained_on(whole)
        is_published = theirs["dataset"] == whole.name and whole.name not in ("folder", "simulated")
        is_same_split = _split_by(theirs) == _split_by(flatten(run)) and run.protocol != "windows"
        has_folds = {split.name for split in splits} <= set(self._source.rules)
        leak = f"{self._path}: was trained on recordings that this run would score"
        if (is_published or is_same_copy) and not (is_same_copy and is_same_split and has_folds):
            raise InputError(
                f"{leak}; on the same data, --init_from needs the same copy of it, the same {', '.join(_SPLIT_BY)}, "
                "and each of its folds finished"
            )
        indices = sorted({int(index) for split in splits for index in (*split.held_out, *split.validation)})
        seen, warnings = seen_by(self._source, dataset.recordings, indices), []
        for split in splits:
            # A copy across this run's own folds is a fault of the data, which has a warning of its own.
            leaks = [] if is_same_copy else sorted(seen[self._source_fold(split.name)].intersection(split.held_out))
            if leaks and may_leak:
                warnings.append(f"{leak}, such as {dataset.infos[leaks[0]].name} in fold {split.name}; the scores leak")
            elif leaks:
                raise InputError(
                    f"{leak}, such as {dataset.infos[leaks[0]].name} in fold {split.name}. Each patient must be in the "
                    "fold that its manifest.csv gives, with no copy of their audio in another, and that fold must be "
                    "finished there"
                )
        if not is_same_copy and not has_record(self._source):
            named = folds_by_name(self._source, dataset, indices)
            alike = [i for s in splits for i in s.held_out if named.get(i) not in (None, self._source_fold(s.name))]
            warnings += [
                f"{self._path}: was trained on recordings of the same names as {len(alike)} scored here, such as "
                f"{dataset.infos[index].name}; if they are the same, the scores leak"
                for index in alike[:1]
            ]
        if run.validation_only and any(seen[self._source_fold(s.name)].intersection(s.validation) for s in splits):
            warnings.append(f"{self._path}: has seen validation recordings of this run, which flatters their scores")
        return warnings

    def trained_on(self, fold: str) -> set[str]:
        """Returns the marks of the recordings that a fold's start was trained on, if its run recorded them."""
        return self._source.trained_on[self._source_fold(fold)]

    def _source_fold(self, fold: str) -> str:
        """Returns the finished fold that a fold starts from: that of the same name, or else one picked by a hash."""
        folds = list(self._source.rules)
        return fold if fold in folds else folds[zlib.crc32(fold.encode()) % len(folds)]

    def weights_for(self, network: Network, fold: str, seed_number: int) -> Weights:
        """Returns the variables that a model starts from. An output layer for other classes is left out."""
        names = member_names(self._source_fold(fold), self._source.description)
        stored, wanted = self._source.weights[names[seed_number % len(names)]], network.abstract_weights
        ours, theirs = ([task.classes or task.name for task in net.tasks] for net in (network, self._source.network))
        fresh = network.added_paths | self._source.network.added_paths
        fresh |= set() if ours == theirs else network.output_paths()
        weights: dict[str, dict[str, Any]] = {kind: {} for kind in wanted}
        for kind, arrays in wanted.items():
            for path in (arrays.keys() | stored[kind].keys()) - fresh:
                if path not in arrays or path not in stored[kind] or arrays[path].shape != stored[kind][path].shape:
                    raise InputError(f"{self._path}: its network differs at {path}; give the flags that it had")
                weights[kind][path] = stored[kind][path]
        return weights


def _split_by(options: Mapping[str, Any]) -> list[Any]:
    options = {"fold_seed": 0, **options, "protocol": "cv" if options["protocol"] in BY_FOLDS else options["protocol"]}
    return [options[name] for name in _SPLIT_BY]
