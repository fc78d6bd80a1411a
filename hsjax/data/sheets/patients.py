"""Keeping each patient's recordings together: by a sheet's cells, and by the names of files."""

import collections
import itertools
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path, PurePath

from hsjax.data.sheets.cells import Cell, place_of, value_of
from hsjax.data.sheets.columns import SITES, key_of
from hsjax.io.tables import tidy

Words = tuple[str, ...]

_DITTO = {"", '"', "''", "〃", "„", "same", "ditto", "idem"}
_FEWEST_PATIENTS, _FEWEST_TO_GUESS, _MOST_RECORDINGS_EACH = 3, 5, 20
_UNLIKELY = 0.05


def words_of(name: str) -> Words:
    """Splits an ID or a file's name, without its case and leading zeros.

    Examples:
        >>> words_of("P-007_b2"), words_of("p7AV")
        (('p7', 'b2'), ('p7', 'av'))
    """
    name = re.sub(r"^([^\W\d_]+)[\W_]+(?=\d)", r"\1", tidy(name).casefold())
    name = re.sub(rf"(?<=\d)(?=({SITES})(?![a-z]))", " ", re.sub(r"(?<!\d)0+(?=\d)", "", name))
    return tuple(re.findall(r"[^\W_]+", name))


class PatientIndex:
    """Finds the patients that a file, or a folder above it, is named after."""

    def __init__(self, patients: Iterable[str]) -> None:
        self._by_words = {words_of(patient): patient for patient in sorted(patients, reverse=True) if patient}

    def spelling(self, patient: str) -> str:
        """Returns the one name for all the ways that a patient's ID was written."""
        return self._by_words[words_of(patient)] if words_of(patient) else patient

    def of_file(self, path: PurePath) -> set[str]:
        """Returns the patients whose ID begins a part of the path, the longest ID for each part.

        If there is none, an ID that has a letter may also stand later in a name.
        """
        names = [*path.parent.parts, path.stem]
        opening = {found for name in names if (found := self._opening(name))}
        if path.stem.isdecimal() and len(opening) > 1:  # Such as the second recording of patient 7, in 7/2.wav.
            opening = {found for name in names[:-1] if (found := self._opening(name))}
        later = (name[at.end() :] for name in names for at in re.finditer(r"[\W_]+", name))
        return opening or {found for rest in later if (found := self._opening(rest)) and not found.isdecimal()}

    def _opening(self, name: str) -> str:
        words = words_of(name)
        return next(filter(None, (self._by_words.get(words[:size]) for size in range(len(words), 0, -1))), "")


def continues(cell: str) -> bool:
    """Tells whether a patient's cell stands for the one above it."""
    return cell.casefold() in _DITTO


def fill_patients(cells: Sequence[str], files: Sequence[str]) -> list[str]:
    """Gives an empty cell the patient that its file is named after, or else the one above."""
    index, patients, above = PatientIndex(value_of(cell) for cell in cells if not continues(cell)), [], ""
    for cell, file in zip(cells, files, strict=True):
        if continues(cell):
            named = index.of_file(PurePath(file.replace("\\", "/")))
            patients.append(min(named) if len(named) == 1 and not min(named).isdecimal() else above)
        else:
            patients.append(above := index.spelling(value_of(cell)))
    return patients


def continued_rows(cells: Sequence[str], patients: Sequence[str]) -> set[int]:
    """Returns the positions of the rows that have a patient only because `fill_patients` gave them one."""
    return {row for row, cell in enumerate(cells) if continues(cell) and patients[row]}


def merged_ids(cells: Sequence[Cell], patients: Sequence[str]) -> list[str]:
    """Warns of different IDs that count as one patient, and of long IDs whose last digits a spreadsheet has lost."""
    spellings: dict[str, dict[str, Cell]] = collections.defaultdict(dict)
    for cell, patient in zip(cells, patients, strict=True):
        if patient and not continues(cell.text):
            spellings[patient].setdefault(cell.value.lstrip("'"), cell)
    doubts = []
    if merged := [list(found.values()) for found in spellings.values() if len(found) > 1]:
        first, second, *_ = merged[0]
        doubts.append(
            f"{second.place}: {second.text!r} is taken for the same patient as {first.text!r} in row {first.row}"
            + f", and {len(merged) - 1} more patients have several spellings" * (len(merged) > 1)
            + "; spell one patient's ID alike, and tell two apart by more than zeros or punctuation"
        )
    if rounded := [cell for cell in cells if _is_rounded(cell.text)]:
        doubts.append(
            f"{place_of(rounded)}: a spreadsheet seems to have rounded IDs such as {rounded[0].text!r}, so different "
            "patients may count as one; export the column as text"
        )
    return doubts


def _is_rounded(text: str) -> bool:
    """Excel writes a number of 12 digits or more as 1.23457E+11, which `tidy` has written out."""
    if text.isdecimal():
        return len(text) >= 12 and f"{int(text):d}" == f"{float(f'{float(text):.5e}'):.0f}"
    return bool(re.fullmatch(r"\d(,\d{1,5})?[eE]\+[12]\d", text))


def link_ids(pairs: Collection[tuple[str, str]]) -> dict[str, str]:
    """Given each patient and another ID of theirs, returns the first ID of everyone who is listed under several.

    Examples:
        >>> sorted(link_ids([("7", "03"), ("3", ""), ("4", "99")]).items())
        [('3', '3'), ('7', '3')]
    """
    ids = {words_of(patient): patient for patient, _ in pairs if patient}
    persons: dict[str, set[str]] = {}
    for patient, other in pairs:
        if patient and ids.get(words_of(other), patient) != patient:
            linked: set[str] = set().union(*(persons.get(one, {one}) for one in (patient, ids[words_of(other)])))
            persons.update(dict.fromkeys(linked, linked))
    return {patient: min(linked) for patient, linked in persons.items()}


def may_hold_ids(heading: str, cells: Sequence[str], labels: Sequence[str]) -> bool:
    """Tells whether a column's heading or values look like patients' IDs."""
    is_named_so = bool(re.search(r"pa[tcz]i?ent|subj|particip|(id|no|nr|num|number|code|name)$", key_of(heading)))
    runs = [len(list(run)) for _, run in itertools.groupby(cells)]
    is_listed_so = len(runs) == len(set(cells)) >= _FEWEST_TO_GUESS and 2 * runs.count(1) < len(runs)
    return bool(_shared_by_a_few(cells, labels, must_agree=not is_named_so and not is_listed_so))


def repeats_like_patients(cells: Sequence[str], labels: Sequence[str]) -> bool:
    """Tells whether a column makes many small groups that are mostly of one class, as chance would not."""
    sizes, shares = collections.Counter(cells), [n / len(labels) for n in collections.Counter(labels).values()]
    if "" in sizes or len(sizes) < _FEWEST_TO_GUESS or not _shared_by_a_few(cells, labels, must_agree=True):
        return False
    last = dict(zip(cells, labels, strict=True))
    mixed = {cell for cell, label in zip(cells, labels, strict=True) if label != last[cell]}
    agreeing = [size for cell, size in sizes.items() if size > 1 and cell not in mixed]
    log_chance = sum(math.log(sum(share**size for share in shares) + 1e-300) for size in agreeing)
    return log_chance + math.log(math.comb(len(agreeing) + len(mixed), len(mixed))) < math.log(_UNLIKELY)


def suspect_names(labels: Mapping[Path, str], *, is_sorted: bool = False) -> str:
    """Returns a warning if the files' folders, or their names up to a separator, look like patients' IDs.

    `is_sorted` says that each file's folder is that of its class or its split.
    """
    guesses = r"^(.*)/[^/]*$", r"([^/]*?\d+)[\W_][^/]*\.", r"([^/]*)[_ -][^/_ -]*$", r"([^/]*?\d+)[^/\d][^/]*\."
    names = [path.as_posix() for path in labels]
    for pattern in guesses:
        ids = [found[1] if (found := re.search(pattern, name)) else "" for name in names]
        is_class_folder = pattern == guesses[0] and (is_sorted or len(set(ids)) <= len(set(labels.values())))
        if not is_class_folder and (shared := _shared_by_a_few(ids, list(labels.values()), must_agree=False)):
            first, second, *_ = (name for name, patient in zip(names, ids, strict=True) if patient == shared)
            return (
                f"{first} and {second} look like one patient's, and may land in different folds; give "
                f"--patient_pattern='{pattern}' or a patient column, or --patient_column=none if they are not"
            )
    return ""


def _shared_by_a_few(ids: Sequence[str], labels: Sequence[str], *, must_agree: bool) -> str:
    """Returns a repeated ID, if the IDs make many small groups: with `must_agree`, mostly of one class each."""
    groups = collections.defaultdict(list)
    for patient, label in zip(ids, labels, strict=True):
        groups[patient].append(label)
    groups.pop("", None)
    repeated = {patient: group for patient, group in groups.items() if len(group) > 1}
    is_many = len(groups) >= max(_FEWEST_PATIENTS, len(ids) / _MOST_RECORDINGS_EACH)
    agreeing = sum(len(set(group)) == 1 for group in repeated.values())
    is_telling = len(groups) > len(set(labels)) + 2 and agreeing >= max(0.8 * len(repeated), 2)
    return next(iter(repeated), "") if is_many and (is_telling or not must_agree) else ""
