"""Finding the scored recordings that a model, or a model that it started from, was trained on."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePath

import numpy as np

from hsjax.compat.scores import UNRECORDED_START, has_unrecorded_start
from hsjax.config import override
from hsjax.data import Dataset, Recording
from hsjax.data.copies.landmarks import marks_of
from hsjax.data.copies.matching import matching_marks
from hsjax.data.records import DEVELOPMENT_FOLDS
from hsjax.training.runs.description import Description
from hsjax.training.runs.store import RunStore
from hsjax.training.runs.stored_models import StoredModels
from hsjax.training.splits.protocols import Split
from hsjax.training.system import System


def seen_by(classifier: StoredModels, recordings: Sequence[Recording], indices: Sequence[int]) -> dict[str, set[int]]:
    """Returns the given recordings that each fold's models are known to have been trained or validated on."""
    known = sorted(set().union(*classifier.trained_on.values()))
    pairs = matching_marks(marks_of(recordings, indices), known) if known else ()
    return {
        fold: {indices[ours] for ours, theirs in pairs if known[theirs] in marks}
        for fold, marks in classifier.trained_on.items()
    }


def has_record(classifier: StoredModels) -> bool:
    """Tells whether `seen_by` knows of all that a run and its ancestors were trained on."""
    return all(classifier.trained_on.values()) and not has_unrecorded_start(classifier.description)


def folds_by_name(classifier: StoredModels, dataset: Dataset, indices: Sequence[int]) -> dict[int, str]:
    """Returns the fold in which a run scored each of the given recordings, going by its name or its subject's."""
    folds = [fold for variant in RunStore(classifier.path).variants() for fold in variant if fold.is_scored]
    tables = [table for fold in folds for table in fold.predictions().values()]
    scored = {name: fold for table in tables for name, fold in zip(table["ids"], table["folds"], strict=True)}
    names = {i: (info.name, info.subject, PurePath(info.name).stem) for i in indices for info in [dataset.infos[i]]}
    return {index: found[0] for index, tried in names.items() if (found := [scored[n] for n in tried if n in scored])}


def lineage(system: System, description: Description) -> list[System]:
    """Returns a run's system, and those of the runs that it started from."""
    return [system, *(override(system, run["system_options"]) for run in description.get("ancestors", ()))]


def split_warnings(
    system: System, description: Description, dataset: Dataset, splits: Sequence[Split], cache: Path | None = None
) -> list[str]:
    """Returns the warnings about a run's splits: copies across folds, and leaks through the models it builds on."""
    if description["run_options"]["protocol"] == "windows":
        warnings = ["--protocol=windows leaks on purpose: one recording's windows both train and are scored"]
    else:
        warnings = _copy_warnings(dataset, splits, cache)
    reviews = [text for used in lineage(system, description) for text in used.review(dataset, splits)]
    return list(dict.fromkeys(reviews + warnings + [UNRECORDED_START] * has_unrecorded_start(description)))


def with_inherited_folds(dataset: Dataset, description: Description) -> Dataset:
    """Gives each group the fold that `--fold_seed` or the run of `--init_from` gave it, as the run recorded."""
    return with_moved_groups(dataset, description.get("inherited_folds", {}))


def with_moved_groups(dataset: Dataset, moved: Mapping[str, str]) -> Dataset:
    """Puts the named groups' recordings in new folds, except those outside folds 0-4."""
    if not moved:
        return dataset
    infos = [
        dataclasses.replace(info, fold=moved.get(info.group, info.fold)) if info.fold in DEVELOPMENT_FOLDS else info
        for info in dataset.infos
    ]
    return dataclasses.replace(dataset, infos=infos)


def is_data_of(dataset: Dataset, description: Description) -> bool:
    """Tells whether a stored run began with this data set, as it was before the run moved any group."""
    return with_inherited_folds(dataset, description).matches(description["data_fingerprint"])


def _copy_warnings(dataset: Dataset, splits: Sequence[Split], cache: Path | None) -> list[str]:
    parts = [(set(split.held_out.tolist()), set(np.r_[split.train, split.validation].tolist())) for split in splits]
    used = sorted(set().union(*(scored | seen for scored, seen in parts)))
    pairs = sorted((used[a], used[b]) for a, b in matching_marks(marks_of(dataset.recordings, used, cache)))
    if not (leaks := {a: b for a, b in pairs if any(a in scored and b in seen for scored, seen in parts)}):
        return []
    scored, seen = (dataset.infos[index].name for index in min(leaks.items()))
    return [
        f"{len(leaks)} scored recordings share audio with one that their model is trained on, such as {scored} with "
        f"{seen}, so their scores leak; `hsjax audit` lists the copies, and `hsjax unmatched` scores the rest apart"
    ]
