"""Reading a segmenter's scores from a run folder, or from a folder of `hsjax fit_segmenter`."""

import collections
import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hsjax.errors import InputError
from hsjax.evaluation import score_files
from hsjax.evaluation.formatting import examples
from hsjax.evaluation.sound_counts import COUNTS, SoundCounts
from hsjax.evaluation.subjects import Subjects, read_columns


@dataclasses.dataclass(frozen=True)
class StoredSounds:
    """As `StoredScores`, for a segmenter. It has one table. If `subjects` has no groups, they are not known."""

    metrics: dict[str, Any]
    tables: list[SoundCounts]
    subjects: Subjects
    flags: Mapping[str, str] = dataclasses.field(default_factory=dict)


Stored = score_files.StoredScores | StoredSounds


def read_any_scores(folder: Path) -> Stored:
    """Reads a folder of either predictions or a segmenter's counts."""
    metrics = score_files.read_metrics(folder)
    return _read(folder, metrics) if score_files.holds_sounds(folder, metrics) else score_files.read_scores(folder)


def _read(folder: Path, metrics: dict[str, Any]) -> StoredSounds:
    path = folder / "counts.csv"
    table = _as_table(path, read_columns(path, ["id", *COUNTS]), metrics.get("n"))
    if (folder / "subjects.csv").exists():
        subjects = Subjects.read(folder / "subjects.csv")
        if unknown := [id_ for id_ in table.ids if id_ not in subjects.groups]:
            raise InputError(f"{folder / 'subjects.csv'}: has no row for {examples(unknown)}, which counts.csv has")
    else:
        subjects = score_files.public_subjects(metrics, table.ids)
    groups = np.array([subjects.groups.get(id_, id_) for id_ in table.ids])
    sources = np.array([subjects.sources.get(id_, "") for id_ in table.ids])
    table = dataclasses.replace(table, groups=groups, sources=sources)
    if seeds := metrics.get("fold_seeds", [])[1:]:
        table = dataclasses.replace(table, repeats=tuple(_repeat(folder / "repeats.csv", s, table) for s in seeds))
    facts = {"headline": "f1", "folds": sorted(set(table.folds.tolist()) - {""})}
    if "context" in metrics:
        facts |= {"system": "fit_segmenter", "protocol": "cv"}
    return StoredSounds(facts | metrics, [table], subjects, score_files.read_flags(folder))


def _repeat(path: Path, seed: int, first: SoundCounts) -> SoundCounts:
    columns, place = read_columns(path, ["fold_seed", "id", "fold", *COUNTS]), f"{path}, fold seed {seed}"
    rows = [row for row, cell in enumerate(columns["fold_seed"]) if cell == str(seed)]
    table = _as_table(place, {name: [cells[row] for row in rows] for name, cells in columns.items()}, len(first.ids))
    if not np.array_equal(table.ids, first.ids) or not np.array_equal(table.labels, first.labels):
        raise InputError(f"{place}: its ids or labelled sounds are not those of the first split")
    return dataclasses.replace(table, groups=first.groups, sources=first.sources)


def _as_table(path: Path | str, columns: Mapping[str, list[str]], n: int | None) -> SoundCounts:
    ids, blank = np.array(columns["id"], str), np.full(len(columns["id"]), "")
    if twice := [id_ for id_, times in collections.Counter(columns["id"]).items() if times > 1]:
        raise InputError(f"{path}: repeats {examples(twice)}")
    if not len(ids) or n not in (None, len(ids)):
        raise InputError(f"{path}: has {len(ids)} rows, but metrics.json counts {n}")
    cells = list(zip(*(columns[name] for name in COUNTS), strict=True))
    if wrong := [i for i, row in zip(ids, cells, strict=True) if not all(x.isdecimal() and len(x) < 10 for x in row)]:
        raise InputError(f"{path}: a count of {examples(wrong)} is not a whole number of sounds")
    return SoundCounts(ids, np.array(columns.get("fold", blank)), ids, blank, np.array(cells).astype(int))
