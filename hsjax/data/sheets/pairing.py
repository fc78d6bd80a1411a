"""Joining a sheet's rows to files: on the name in a cell, or on the patient."""

import collections
import dataclasses
import os
import re
import urllib.parse
from collections.abc import Iterable, Sequence
from pathlib import Path

from hsjax.data.sheets.columns import key_of
from hsjax.data.sheets.patients import PatientIndex, words_of
from hsjax.data.sheets.reading import IN_ROW, Sheet, SheetRow
from hsjax.errors import InputError
from hsjax.io.finding import AUDIO_SUFFIXES
from hsjax.io.tables import tidy

# Annotation tools put a hash or a UUID before the name of an uploaded file.
_UPLOAD_PREFIX = re.compile(r"([0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}|[0-9a-f]{8,})[-_](.+\.\w+)")


def name_of(path: Path, root: Path) -> str:
    """Returns a file's name in its data set: its path below the root, with forward slashes."""
    return os.fsencode(path.relative_to(root).as_posix()).decode(errors="replace")


class FileIndex:
    """Finds files by any tail of their path, in any case, with or without the extension, or by their URL."""

    def __init__(self, root: Path, files: list[Path]) -> None:
        self._exact, self._whole, self._tails, self._uploaded = (
            collections.defaultdict[str, list[Path]](list) for _ in range(4)
        )
        self._found: dict[str, list[Path]] = {}
        for path in files:
            self._exact[name_of(path, root)].append(path)
            self._uploaded[_as_uploaded(path.name)].append(path)
            for form in path, path.with_suffix(""):
                parts = _key(form.relative_to(root).as_posix()).split("/")
                self._whole["/".join(parts)].append(path)
                for start in range(len(parts)):
                    self._tails["/".join(parts[start:])].append(path)
            if path.stem.isdecimal() and path.stem.startswith("0"):  # A spreadsheet drops leading zeros.
                self._tails[str(int(path.stem))].append(path)

    def find(self, name: str) -> list[Path]:
        """Returns the files that a name fits best."""
        if name not in self._found:
            self._found[name] = self._exact.get(name) or self._by_path(name) or self._by_url(name)
        return self._found[name]

    def _by_path(self, name: str) -> list[Path]:
        key = _key(name)
        parts = key.split("/")
        # A longer path may come from another machine, so its leading folders are dropped in turn.
        shortened = (self._whole.get("/".join(parts[start:])) for start in range(1, len(parts)))
        found = self._whole.get(key) or self._tails.get(key) or next(filter(None, shortened), [])
        if not found and key.endswith((*AUDIO_SUFFIXES, ".dat")):  # A WFDB record goes by any of its files.
            return [path for path in self._tails.get(key.rpartition(".")[0], []) if ".hea" in (path.suffix, key[-4:])]
        found = [path for path in found if name in (path.name, path.stem)] or found
        return [path for path in found if path.suffix.lower() in AUDIO_SUFFIXES] or found  # Before its video.

    def _by_url(self, name: str) -> list[Path]:
        served = re.search(r"[?&]d=([^&]+)", name)  # Label Studio's link to a local file.
        path = urllib.parse.unquote(served[1] if served else name.partition("?")[0] if "/" in name else name)
        if path != name and (found := self._by_path(path)):
            return found
        upload = _UPLOAD_PREFIX.fullmatch(path.rpartition("/")[2])
        is_upload = upload and ("upload" in path or not upload[1].isdecimal())  # Digits alone may be a date.
        return self._uploaded.get(_as_uploaded(upload[2]), []) if upload and is_upload else []


def _key(name: str) -> str:
    first, *rest = name.replace("\\", "/").split("/")
    return "/".join(tidy(part) for part in (first, *filter(None, rest)) if part != ".").casefold()


def _as_uploaded(name: str) -> str:
    return re.sub(r"[^-\w.]", "", tidy(name).casefold().replace(" ", "_"))


class Pairing:
    """Gathers what the sheets say about each file.

    Attributes:
        rows: A row per file that any sheet covers, merged from all of them.
        repeats: By sheet, the rows that name a file a second time.
    """

    def __init__(self, root: Path, files: list[Path], patient_pattern: str = "") -> None:
        self.root, self.files, self.index = root, files, FileIndex(root, files)
        self.rows: dict[Path, SheetRow] = {}
        self.repeats: dict[Path, list[SheetRow]] = collections.defaultdict(list)
        try:
            self._pattern = re.compile(patient_pattern) if patient_pattern else None
        except re.error as error:
            raise InputError(f"--patient_pattern is no regular expression ({error})") from error

    def join(self, sheet: Sheet) -> tuple[set[Path], list[SheetRow]]:
        """Adds a sheet. Returns the files that it covers, and its rows that have none."""
        patient_files = {} if sheet.has_files else self._files_by_patient(sheet)
        self._require_clear_ids(sheet)
        firsts: dict[Path, SheetRow] = {}
        without_file = []
        for row in sheet.rows:
            place = f"{sheet.path}, row {row.number}"
            found = self.index.find(row.file) if row.file else patient_files.get(row.patient, [])
            if row.file and len(found) > 1:
                names = " or ".join(str(file.relative_to(self.root)) for file in found[:3])
                raise InputError(f"{place}: {row.file!r} could be {names}; give its folder and extension")
            if not found:
                without_file.append(row)
            for file in found:
                _require_same(sheet, firsts.setdefault(file, row), row)
                if row.file and firsts[file] is not row:
                    self.repeats[sheet.path].append(row)
                self.rows[file] = _merged(self.rows[file], row, place) if file in self.rows else row
        return set(firsts), without_file

    def files_of(self, rows: Sequence[SheetRow]) -> list[list[Path]]:
        """Returns the files that each row names, or that are named after its patient, without joining them."""
        index, by_patient = PatientIndex(row.patient for row in rows if not row.file), collections.defaultdict(list)
        for file in self.files if not all(row.file for row in rows) else ():
            known = _id_of(self.rows.get(file, SheetRow(0)))
            for patient in [known] if known else index.of_file(file.relative_to(self.root)):
                by_patient[words_of(patient)].append(file)
        return [self.index.find(row.file) if row.file else by_patient[words_of(row.patient)] for row in rows]

    def add_patients(self, files: Iterable[Path]) -> None:
        """Gives each of these files that has no patient the one that the pattern finds, if it finds any."""
        for file in files:
            row = self.rows.get(file, SheetRow(0))
            if not row.patient and (found := self._by_pattern(file)):
                self.rows[file] = dataclasses.replace(row, patient=found.casefold(), patient_id=found)

    def _require_clear_ids(self, sheet: Sheet) -> None:
        """Refuses a second sheet whose `id` fits both the numbered files and the numbered patients."""
        headings = [sheet.layout.header[at] for at in sheet.layout.columns("file")]
        if not self.rows or sheet.layout.columns("patient") or list(map(key_of, headings)) != ["id"]:
            return
        owners = {file: words_of(row.patient) for file, row in self.rows.items()}
        named = [
            (words_of(row.file), file) for row in sheet.rows for file in self.index.find(row.file) if file in owners
        ]
        known = set(owners.values())
        if all(words in known for words, _ in named) and any(words != owners[file] for words, file in named):
            raise InputError(
                f"{sheet.path}, row {sheet.layout.header_row}: the column {headings[0]!r} could name the patients "
                "or the files; call it 'patient' or 'file'"
            )

    def _by_pattern(self, file: Path) -> str:
        found = self._pattern and self._pattern.search(file.relative_to(self.root).as_posix())
        return found[min(found.re.groups, 1)] or "" if found else ""

    def _files_by_patient(self, sheet: Sheet) -> dict[str, list[Path]]:
        people = {words_of(row.patient): row.patient for row in sheet.rows}
        index, patient_files = PatientIndex(row.patient for row in sheet.rows), collections.defaultdict(list)
        for file in self.files:
            known = _id_of(self.rows.get(file, SheetRow(0)))
            if not known and not sheet.layout.columns("label"):
                known = self._by_pattern(file)
            if known:
                named = {people[words_of(known)]} if words_of(known) in people else set()
            else:
                named = index.of_file(file.relative_to(self.root))
            if len(named) > 1:
                raise InputError(
                    f"{file}: could be of patient {' or '.join(sorted(named))}; give {sheet.path} a column of files"
                )
            for patient in named:
                patient_files[patient].append(file)
        return patient_files


def files_first(sheets: Sequence[Sheet]) -> list[Sheet]:
    """Puts the sheets of files first, since they may give the patients on which the others join."""
    return sorted(sheets, key=lambda sheet: not sheet.has_files)


def subjects_of(rows: dict[Path, SheetRow]) -> dict[Path, str]:
    """Returns the ID of each file's patient, in one spelling, or an empty text."""
    ids = dict(sorted(((row.patient, row.patient_id) for row in rows.values()), reverse=True))
    return {file: ids[row.patient] for file, row in rows.items()}


def _id_of(row: SheetRow) -> str:
    return "" if row.patient.startswith(IN_ROW) else row.patient


def _require_same(sheet: Sheet, first: SheetRow, row: SheetRow) -> None:
    for role in "label", "patient", "source", "fold":
        if getattr(first, role) != getattr(row, role):
            headings = ", ".join(sheet.layout.header[at] for at in sheet.layout.columns(role)) or role
            raise InputError(
                f"{sheet.path}, row {row.number}: {row.file or row.patient_id!r} is also in row {first.number}, "
                f"which says something else in the column {headings!r}"
            )


def _merged(first: SheetRow, row: SheetRow, place: str) -> SheetRow:
    if _id_of(first) and _id_of(row) and words_of(first.patient) != words_of(row.patient):
        raise InputError(
            f"{place}: {row.file!r} is of patient {row.patient_id}, and in another sheet of {first.patient_id}"
        )
    person = first if _id_of(first) or not row.patient else row
    filled = {name: getattr(first, name) or getattr(row, name) for name in ("label", "source", "fold", "other_id")}
    return dataclasses.replace(
        first, **filled, patient=person.patient, patient_id=person.patient_id, cells=first.cells + row.cells
    )
