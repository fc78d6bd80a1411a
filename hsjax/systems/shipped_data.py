"""Recognising the recordings that the shipped models were trained on, so that no system leaks through them."""

import base64
import functools
import importlib.resources
import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

import numpy as np

from hsjax.analysis.model.bundle import FINDINGS_MODEL, MURMUR_MODEL, ShippedName
from hsjax.data import Dataset, RecordInfo, Recording
from hsjax.data.copies.landmarks import STORED, marks_of
from hsjax.data.copies.matching import matching_marks
from hsjax.data.datasets.fold_tables import fold_table
from hsjax.data.records import DEVELOPMENT_FOLDS
from hsjax.io.versioned import FORMAT_VERSION

_MARKS = Path(str(importlib.resources.files("hsjax.data"))) / "folds"
_TRAINED_ON = {MURMUR_MODEL: ("circor2022",), FINDINGS_MODEL: ("circor2022", "cinc2016")}  # Folds 0-4 of each.
# Each data set's title, what finds a key of its fold table in a recording's name, and how to score it fairly.
_DATASETS = {
    "circor2022": (
        "CirCor",
        re.compile(r"(?<!\d)(\d+)_(AV|PV|TV|MV|Phc)(?![a-z])", re.IGNORECASE),
        "most of all for murmur and outcome; --dataset=circor2022 with --protocol=cv and its usual folds does not",
    ),
    "cinc2016": (
        "CinC 2016",
        re.compile(r"(?<![^/\\])([a-df]\d{4}|e\d{5})(?![^.@])"),
        "most of all for the states; the shipped model named murmur was not trained on it",
    ),
}


def shipped_fold(info: RecordInfo, model: ShippedName = MURMUR_MODEL) -> str | None:
    """Returns the fold that a recording's name belongs to, or None if the model was trained on none of that name.

    Every member of the ensemble was trained on that recording, except the one of this fold.
    """
    return next(filter(None, (_named_fold(info, dataset) for dataset in _TRAINED_ON[model])), None)


def shipped_folds(
    recordings: Sequence[Recording], indices: Sequence[int], dataset: str = "circor2022"
) -> dict[int, str]:
    """Returns the fold of each given recording that has the audio of one in a set's folds 0-4, whatever its name."""
    known, marks = _folds_by_mark(dataset), marks_of(recordings, indices)
    folds = {index: known[mark] for index, mark in zip(indices, marks, strict=True) if mark in known}
    rest = [at for at, mark in enumerate(marks) if mark not in known]
    theirs = list(known)
    return folds | {indices[rest[a]]: known[theirs[b]] for a, b in matching_marks([marks[at] for at in rest], theirs)}


def leak_warnings(
    dataset: Dataset, uses: Iterable[tuple[Iterable[int], Collection[str]]], model: ShippedName = MURMUR_MODEL
) -> list[str]:
    """Returns warnings if a shipped model was trained on recordings that it helps to score.

    Args:
        dataset: The recordings.
        uses: Pairs of the indices of scored recordings and the folds of the ensemble members that score them.
        model: Which shipped model.
    """
    members, warnings = {int(index): set(scoring) for scored, scoring in uses for index in scored}, []
    for source in _TRAINED_ON[model]:
        title, _, advice = _DATASETS[source]
        folds = shipped_folds(dataset.recordings, list(members), source) if members and dataset.recordings else {}
        named = {i: fold for i in members.keys() - folds.keys() if (fold := _named_fold(dataset.infos[i], source))}
        kinds = {
            "have {}'s audio, such as {}. Their scores leak": folds,
            "are named as {}'s but sound otherwise, such as {}. If they are processed copies, they leak": named,
        }
        warnings += [
            f"the shipped model was trained on {title}, and {len(leaks)} of the scored recordings "
            f"{text.format(title, dataset.infos[min(leaks)].name)}, {advice}"
            for text, found in kinds.items()
            if (leaks := [index for index, fold in found.items() if members[index] != {fold}])
        ]
    return warnings


def write_marks(dataset: Dataset, folder: Path = _MARKS) -> None:
    """Writes the marks of a published set's folds 0-4, a column at a time, so that they compress well."""
    indices = [index for index, info in enumerate(dataset.infos) if info.fold in DEVELOPMENT_FOLDS]
    digests, texts = zip(*(mark.split(":") for mark in marks_of(dataset.recordings, indices)), strict=True)
    peaks = [np.frombuffer(base64.b64decode(text), STORED) for text in texts]
    np.savez_compressed(
        folder / f"{dataset.name}-marks.npz",
        format_version=FORMAT_VERSION,
        folds=[dataset.infos[index].fold for index in indices],
        digests=np.array(digests, "S"),
        counts=list(map(len, peaks)),
        peaks=np.concatenate(peaks).view(np.uint8).reshape(-1, STORED.itemsize).T.copy(),
    )


def _named_fold(info: RecordInfo, dataset: str) -> str | None:
    found = _DATASETS[dataset][1].search(info.name)
    _, fold = fold_table(dataset).get(found[1] if found else "", ("", ""))
    return fold if fold in DEVELOPMENT_FOLDS else None


@functools.cache
def _folds_by_mark(dataset: str) -> dict[str, str]:
    with np.load(_MARKS / f"{dataset}-marks.npz") as stored:
        peaks = np.split(stored["peaks"].T, np.cumsum(stored["counts"])[:-1])
        rows = zip(stored["digests"], map(np.ndarray.tobytes, peaks), stored["folds"].tolist(), strict=True)
    return {f"{digest.decode()}:{base64.b64encode(raw).decode()}": fold for digest, raw, fold in rows}
