"""Recognising the CirCor recordings that the shipped model was trained on, so that no system leaks through it."""

import re
from collections.abc import Collection, Iterable

from hsjax.data import Dataset, RecordInfo
from hsjax.data.fold_tables import fold_table
from hsjax.data.records import DEVELOPMENT_FOLDS

_CIRCOR_NAME = re.compile(r"(?<!\d)(\d+)_(AV|PV|TV|MV|Phc)(?![a-z])", re.IGNORECASE)


def shipped_fold(info: RecordInfo) -> str | None:
    """Goes by a recording's name. Every ensemble member but the one of this fold was trained on it."""
    found = _CIRCOR_NAME.search(info.name)
    _, fold = fold_table("circor2022").get(found[1] if found else "", ("", ""))
    return fold if fold in DEVELOPMENT_FOLDS else None


def leak_warnings(dataset: Dataset, uses: Iterable[tuple[Iterable[int], Collection[str]]]) -> list[str]:
    """Warns if a member was trained on what it helps to score, given pairs of scored recordings and members."""
    leaks = {
        index
        for scored, members in uses
        for index in scored
        if (fold := shipped_fold(dataset.infos[index])) and set(members) != {fold}
    }
    if not leaks:
        return []
    return [
        f"the shipped model was trained on CirCor, and {len(leaks)} of the scored recordings are named as CirCor's, "
        f"such as {dataset.infos[min(leaks)].name}. Their scores leak, most of all for murmur and outcome; "
        "--dataset=circor2022 with --protocol=cv does not"
    ]
