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
from hsjax.training.inputs import covariates, scales
from hsjax.training.loop.network import Network
from hsjax.training.options import BY_FOLDS, RunConfig
from hsjax.training.runs.description import stored_tasks
from hsjax.training.runs.store import RunStore
from hsjax.training.runs.stored_models import StoredModels
from hsjax.training.splits.leaks import folds_by_name, has_record, seen_by
from hsjax.training.splits.protocols import Split
from hsjax.training.system import System

_SPLIT_BY = "protocol", "fold_seed", "seed", "validation_fraction"
_OF_THE_STUDY = {covariates.WEIGHTS, *scales.paths(scales.TARGETS), *scales.paths(scales.COVARIATES)}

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
        self._run, self._path, self._source = run, run.init_from, StoredModels(run.init_from)
        self._is_same_system = self._source.description["system"] == system.name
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
        runs = [parent, *stored_ancestors(theirs)]
        return runs if self._is_same_system else [run | {"system_options": {}} for run in runs]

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
        is_published &= not has_record(self._source)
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
        if not self._is_same_system:  # Only that system can review what its own weights began from.
            warnings += [
                f"{self._path}, from which it starts: {text}" for text in RunStore(self._source.path).warnings()
            ]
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
        ours, theirs = (
            [task.classes or task.name for task in tasks]
            for tasks in (network.tasks, stored_tasks(self._source.description))
        )
        fresh = _OF_THE_STUDY | (set() if ours == theirs else network.output_paths())
        weights: Weights = {kind: {} for kind in wanted}
        for part in self._run.init_only or [""]:
            here, there = part.split("=", 1) if "=" in part else (part, part)
            targets, sources = _below(wanted, here), _below(stored, there)
            if not (targets and sources):
                owner, name, known = (self._path, there, stored) if targets else ("the network", here, wanted)
                raise InputError(f"--init_only: {owner} has no part {name!r}, only {', '.join(_parts(known))}")
            for kind, rest in sorted(targets.keys() | sources.keys()):
                target, source = targets.get((kind, rest)), sources.get((kind, rest))
                if (here + rest).lstrip(".") in fresh:
                    continue
                if target is None or source is None or target.shape != source.shape:
                    raise InputError(self._mismatch((here + rest).lstrip("."), wanted, stored))
                weights[kind][(here + rest).lstrip(".")] = source
        return weights

    def _mismatch(self, path: str, wanted: Weights, stored: Weights) -> str:
        def shapes(weights: Weights, part: str) -> dict[Any, Any]:
            return {key: value.shape for key, value in _below(weights, part).items()}

        alike = [part for part in _parts(wanted) if shapes(wanted, part) == shapes(stored, part)]
        advice = f", or take only some parts, as in --init_only={','.join(alike) or 'ours=theirs'}"
        return f"{self._path}: its network differs at {path}; give the flags that it had{advice}"


def _below(weights: Weights, part: str) -> dict[tuple[str, str], Any]:
    """Returns the variables of a part, or of all for "", by their kind and the rest of their path."""
    start = f".{part}" if part else ""
    paths = ((kind, f".{path}", value) for kind, arrays in weights.items() for path, value in arrays.items())
    return {(kind, path.removeprefix(start)): x for kind, path, x in paths if f"{path}.".startswith(f"{start}.")}


def _parts(weights: Weights) -> list[str]:
    paths = (path for arrays in weights.values() for path in arrays if path not in _OF_THE_STUDY)
    return sorted({path.partition(".")[0] for path in paths})


def _split_by(options: Mapping[str, Any]) -> list[Any]:
    options = {"fold_seed": 0, **options, "protocol": "cv" if options["protocol"] in BY_FOLDS else options["protocol"]}
    return [options[name] for name in _SPLIT_BY]
