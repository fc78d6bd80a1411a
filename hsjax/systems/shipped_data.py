"""Recognising the CirCor recordings that the shipped model was trained on, so that no system leaks through it."""

import base64
import functools
import importlib.resources
import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

import numpy as np

from hsjax.data import Dataset, RecordInfo, Recording
from hsjax.data.copies.landmarks import STORED, marks_of
from hsjax.data.copies.matching import matching_marks
from hsjax.data.datasets.fold_tables import fold_table
from hsjax.data.records import DEVELOPMENT_FOLDS
from hsjax.io.versioned import FORMAT_VERSION

MARKS = Path(str(importlib.resources.files("hsjax.data"))) / "folds" / "circor2022-marks.npz"
_CIRCOR_NAME = re.compile(r"(?<!\d)(\d+)_(AV|PV|TV|MV|Phc)(?![a-z])", re.IGNORECASE)
_ADVICE = "most of all for murmur and outcome; --dataset=circor2022 with --protocol=cv does not"


def shipped_fold(info: RecordInfo) -> str | None:
    """Returns the CirCor fold that a recording's name belongs to, or None if it is not among folds 0-4.

    Every member of the shipped ensemble was trained on that recording, except the one of this fold.
    """
    found = _CIRCOR_NAME.search(info.name)
    _, fold = fold_table("circor2022").get(found[1] if found else "", ("", ""))
    return fold if fold in DEVELOPMENT_FOLDS else None


def shipped_folds(recordings: Sequence[Recording], indices: Sequence[int]) -> dict[int, str]:
    """Returns the CirCor fold of each given recording that has the audio of one in folds 0-4, whatever its name."""
    known, marks = _circor_folds(), marks_of(recordings, indices)
    folds = {index: known[mark] for index, mark in zip(indices, marks, strict=True) if mark in known}
    rest = [at for at, mark in enumerate(marks) if mark not in known]
    theirs = list(known)
    return folds | {indices[rest[a]]: known[theirs[b]] for a, b in matching_marks([marks[at] for at in rest], theirs)}


def leak_warnings(dataset: Dataset, uses: Iterable[tuple[Iterable[int], Collection[str]]]) -> list[str]:
    """Returns warnings if the shipped model was trained on recordings that it helps to score.

    Args:
        dataset: The recordings.
        uses: Pairs of the indices of scored recordings and the folds of the ensemble members that score them.
    """
    members = {int(index): set(scoring) for scored, scoring in uses for index in scored}
    folds = shipped_folds(dataset.recordings, list(members)) if members and dataset.recordings else {}
    named = {index: fold for index in members.keys() - folds.keys() if (fold := shipped_fold(dataset.infos[index]))}
    findings = {
        "have CirCor's audio, such as {}. Their scores leak": folds,
        "are named as CirCor's but sound otherwise, such as {}. If they are processed copies, they leak": named,
    }
    return [
        f"the shipped model was trained on CirCor, and {len(leaks)} of the scored recordings "
        f"{text.format(dataset.infos[min(leaks)].name)}, {_ADVICE}"
        for text, found in findings.items()
        if (leaks := [index for index, fold in found.items() if members[index] != {fold}])
    ]


def write_marks(circor: Dataset, path: Path = MARKS) -> None:
    """Writes the marks of folds 0-4 of CirCor, a column at a time, so that they compress well."""
    indices = [index for index, info in enumerate(circor.infos) if info.fold in DEVELOPMENT_FOLDS]
    digests, texts = zip(*(mark.split(":") for mark in marks_of(circor.recordings, indices)), strict=True)
    peaks = [np.frombuffer(base64.b64decode(text), STORED) for text in texts]
    np.savez_compressed(
        path,
        format_version=FORMAT_VERSION,
        folds=[circor.infos[index].fold for index in indices],
        digests=np.array(digests, "S"),
        counts=list(map(len, peaks)),
        peaks=np.concatenate(peaks).view(np.uint8).reshape(-1, STORED.itemsize).T.copy(),
    )


@functools.cache
def _circor_folds() -> dict[str, str]:
    """Returns the fold of each mark."""
    with np.load(MARKS) as stored:
        peaks = np.split(stored["peaks"].T, np.cumsum(stored["counts"])[:-1])
        rows = zip(stored["digests"], map(np.ndarray.tobytes, peaks), stored["folds"].tolist(), strict=True)
    return {f"{digest.decode()}:{base64.b64encode(raw).decode()}": fold for digest, raw, fold in rows}
