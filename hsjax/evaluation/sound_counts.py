"""A table of the heart sounds that a segmenter found in each recording, its summary, and the files that store it."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

from hsjax.data import Dataset, RecordInfo, Task
from hsjax.data.records import PATIENT_PREFIX, STATES, subgroup_values
from hsjax.errors import InputError
from hsjax.evaluation import checking, intervals
from hsjax.evaluation.paired import Estimate
from hsjax.evaluation.segmentation import metrics_of_totals, sound_metrics
from hsjax.evaluation.subjects import Subjects
from hsjax.io.storage import remove, write_text
from hsjax.io.text import format_csv

COUNTS = "found", "false", "missed"
METRICS = "f1", "sensitivity", "precision"
_FACTS = "ids", "folds", "groups", "sources"


class _SoundEstimate(Estimate):
    """Every group has sounds of both kinds, so no rare class limits what is known."""

    @property
    def _group_counts(self) -> list[int]:
        return [len(set(table.groups)) for table in self.tables]

    @property
    def _n_limiting_groups(self) -> int:
        return min(self._group_counts)


@dataclasses.dataclass(frozen=True, eq=False)
class SoundCounts:
    """A segmenter's results, as columns with a row per recording. `counts` has the rows of `match_sounds`.

    After repeated cross-validation the columns are the first split's, and `repeats` has a table of the same rows for
    each further split.
    """

    ids: np.ndarray
    folds: np.ndarray
    groups: np.ndarray
    sources: np.ndarray
    counts: np.ndarray
    repeats: tuple["SoundCounts", ...] = dataclasses.field(default=(), repr=False, kw_only=True)

    @classmethod
    def from_records(
        cls, infos: Sequence[RecordInfo], counts: npt.ArrayLike, *, fold: str | None = None
    ) -> "SoundCounts":
        """Builds a table whose ids, folds, groups and sources come from the recordings' records.

        Args:
            infos: Each recording's record.
            counts: Its found, false and missed sounds, of shape (recordings, 3).
            fold: The fold that held all of these recordings out. The default is the fold of each record.
        """
        rows = checking.counts("counts", counts, ndim=None)
        if (rows.size or len(infos)) and (rows.shape != (len(infos), 3) or (rows % 1).any()):
            raise InputError(f"counts must be whole numbers of shape ({len(infos)}, 3), got shape {rows.shape}")
        facts = [(i.name, i.fold if fold is None else fold, i.group or i.subject or i.name, i.source) for i in infos]
        ids, folds, groups, sources = np.array(facts, str).reshape(-1, 4).T
        return cls(ids, folds, groups, sources, rows.astype(int).reshape(-1, 3))

    def columns(self) -> dict[str, list[Any]]:
        """Returns the columns as JSON would store them."""
        return {name: getattr(self, name).tolist() for name in (*_FACTS, "counts")}

    @classmethod
    def join(cls, parts: Sequence[dict[str, list[Any]]]) -> "SoundCounts":
        """Builds one table from the `columns()` of several, such as a run's folds."""
        ids, folds, groups, sources = (np.array([x for part in parts for x in part[name]], str) for name in _FACTS)
        counts = np.array([row for part in parts for row in part["counts"]], int)
        return cls(ids, folds, groups, sources, counts.reshape(-1, 3))

    @property
    def splits(self) -> tuple["SoundCounts", ...]:
        """A table for each split of the recordings into folds."""
        return dataclasses.replace(self, repeats=()), *self.repeats

    # The paired statistics read a table through these four, as they read `Predictions`.
    @property
    def task(self) -> Task:
        """What was predicted."""
        return STATES

    @property
    def labels(self) -> np.ndarray:
        """The number of labelled sounds in each recording."""
        return self.counts[:, 0] + self.counts[:, 2]

    @property
    def predictions(self) -> np.ndarray:
        """The counts."""
        return self.counts

    @property
    def probabilities(self) -> np.ndarray:
        """An array with no column."""
        return np.zeros((len(self.ids), 0))

    def select(self, rows: np.ndarray) -> "SoundCounts":
        """Returns some rows, given by index or by mask."""
        repeats = tuple(repeat.select(rows) for repeat in self.repeats)
        return SoundCounts(*(getattr(self, name)[rows] for name in (*_FACTS, "counts")), repeats=repeats)

    def ordered(self, ids: np.ndarray) -> "SoundCounts":
        """Returns the rows of these ids, in their order."""
        rows = {id_: row for row, id_ in enumerate(self.ids)}
        return self.select(np.array([rows[id_] for id_ in ids], int))

    def with_groups(self, groups: np.ndarray) -> "SoundCounts":
        """Puts the rows of every split in these groups."""
        return dataclasses.replace(self, groups=groups, repeats=tuple(r.with_groups(groups) for r in self.repeats))

    def with_repeats(self, others: Sequence["SoundCounts"]) -> "SoundCounts":
        """Attaches the counts of further splits, which may hold the same recordings in another order."""
        if any(sorted(other.ids) != sorted(self.ids) for other in others):
            raise InputError("every split must score the same recordings")
        return dataclasses.replace(self, repeats=tuple(other.ordered(self.ids) for other in others))

    def score(self, rows: np.ndarray | slice = slice(None)) -> dict[str, float]:
        """Computes the sensitivity, precision and F1 of some rows, by default all, in the first split."""
        return sound_metrics(self.counts[rows])

    def estimate(self) -> dict[str, Estimate]:
        """Estimates each metric, as a mean over the splits, from resamples of whole groups."""
        checking.same_length(ids=self.ids, groups=self.groups, counts=self.counts)
        counts = np.array([split.counts for split in self.splits], float)

        def scores(weights: np.ndarray) -> dict[str, np.ndarray]:
            return metrics_of_totals((weights @ counts).swapaxes(0, 1))

        values = scores(np.ones((1, len(self.ids))))
        draws = intervals.gather(map(scores, intervals.resample(self.groups)))
        return {name: _SoundEstimate(name, [self], float(values[name].mean()), draws[name].T) for name in values}

    def summarize_briefly(self) -> dict[str, Any]:
        """Returns the numbers of recordings and groups, and the pooled metrics with 95% intervals."""
        estimates = self.estimate()
        return {
            "n": len(self.ids),
            "n_groups": len(set(self.groups)),
            "pooled": {name: estimate.value for name, estimate in estimates.items()},
            "intervals": {name: estimate.interval for name, estimate in estimates.items()},
        }

    def summarize(self) -> dict[str, Any]:
        """Adds the first split's metrics by fold to `summarize_briefly`, and a brief summary of each source."""
        summary = self.summarize_briefly()
        if self.repeats:
            summary["per_split"] = [split.score() for split in self.splits]
        summary["per_fold"] = {str(fold): self.score(self.folds == fold) for fold in np.unique(self.folds)}
        summary["per_source"] = {
            str(source): self.select(self.sources == source).summarize_briefly() for source in np.unique(self.sources)
        }
        return summary

    def rows(self) -> list[list[Any]]:
        """Returns the rows of `counts.csv`, without its headings."""
        return [[id_, fold, *row] for id_, fold, row in zip(self.ids, self.folds, self.counts.tolist(), strict=True)]


def summarize_counts(counts: np.ndarray, infos: Sequence[RecordInfo]) -> dict[str, Any]:
    """Scores a row of `match_sounds` per recording: pooled with intervals, by fold, and by source if there are two."""
    summary = SoundCounts.from_records(infos, counts).summarize()
    return {key: value for key, value in summary.items() if key != "per_source" or len(value) > 1}


def subgroups_by_recording(dataset: Dataset) -> Subjects:
    """Returns each recording's values in the columns by which a data set's scores are broken down."""
    names = [info.name for info in dataset.infos]
    return Subjects(
        subgroups={c: dict(zip(names, subgroup_values(dataset.infos, c), strict=True)) for c in dataset.subgroups}
    )


def write_sound_scores(
    folder: Path, table: SoundCounts, *, dataset: Dataset, splits: Mapping[int, SoundCounts] | None = None
) -> dict[str, Any]:
    """Writes `counts.csv`, `subjects.csv` and any `repeats.csv`. Returns their part of `metrics.json`.

    Args:
        folder: Where to write.
        table: The held-out recordings' counts.
        dataset: The recordings, and the subgroups by which the scores are broken down.
        splits: The table of each split into folds, by its fold seed. The first is `table`.
    """
    seeds, table = list(splits or ()), table.with_repeats(list((splits or {}).values())[1:])
    subjects = subgroups_by_recording(dataset)
    metrics: dict[str, Any] = {"tasks": [STATES.name], "headline": "f1", **table.summarize()}
    metrics["n_patients"] = len({group for group in table.groups if group.startswith(PATIENT_PREFIX)}) or None
    optional = {
        "per_subgroup": subjects.score_subgroups(table),
        "fold_seeds": seeds,
        "spellings": dict(dataset.spellings),
    }
    write_text(folder / "counts.csv", format_csv([["id", "fold", *COUNTS], *table.rows()]))
    write_text(folder / "subjects.csv", subjects.to_csv([table]))
    if table.repeats:
        rows = [[seed, *row] for seed, repeat in zip(seeds[1:], table.repeats, strict=True) for row in repeat.rows()]
        write_text(folder / "repeats.csv", format_csv([["fold_seed", "id", "fold", *COUNTS], *rows]))
    else:
        remove(folder / "repeats.csv")
    return metrics | {key: value for key, value in optional.items() if value}
