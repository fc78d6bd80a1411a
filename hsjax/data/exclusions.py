"""The files and rows that a study leaves out, each with its reason."""

import dataclasses
from collections.abc import Iterable

from hsjax.data.dataset import Dataset
from hsjax.data.sheets.manifest import LeftOut, format_manifest


@dataclasses.dataclass(frozen=True, eq=False)
class DatasetWithExclusions(Dataset):
    """A data set that knows what was left out of it. That is no part of its identity, but its manifest lists it."""

    left_out: tuple[LeftOut, ...] = dataclasses.field(default=(), repr=False, kw_only=True)

    def to_manifest(self) -> str:
        """As a `Dataset`'s, with a row for each file or row that was left out."""
        return format_manifest(self.infos, self.tasks, (*self.covariates, *self.subgroups), self.left_out)


def with_exclusions(dataset: Dataset, left_out: Iterable[LeftOut]) -> Dataset:
    """Records what was left out of a data set, if anything was."""
    if not (listed := tuple(sorted({*exclusions_of(dataset), *left_out}))):
        return dataset
    fields = {field.name: getattr(dataset, field.name) for field in dataclasses.fields(Dataset)}
    return DatasetWithExclusions(**fields, left_out=listed)


def exclusions_of(dataset: Dataset) -> tuple[LeftOut, ...]:
    """Returns what was left out when a data set was read."""
    return dataset.left_out if isinstance(dataset, DatasetWithExclusions) else ()
